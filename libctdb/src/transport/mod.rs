//! The socket to the daemon: opening it, and sharing it between threads and queues.

mod connection;
mod handshake;
mod mailbox;
mod socket;

pub use connection::{Connection, Recipient};
pub use handshake::{Greeted, Handshake};
pub use mailbox::Mailbox;
pub use socket::sleep_on;

use ctdb_protocol::message::Body;

/// How a request ends.
pub type Answer = Result<Body, NoAnswer>;

/// Why a request got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoAnswer {
    /// It was not sent, since too much is in flight.
    Full,
    /// The connection ended before all of it was sent.
    Unsent,
    /// The connection ended, and the daemon may have seen it.
    Cut,
    /// Its deadline passed.
    Silent,
}
