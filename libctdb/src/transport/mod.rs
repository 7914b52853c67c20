//! The socket to the daemon: opening it, and sharing it between threads and queues.

mod connection;
mod handshake;
mod mailbox;
mod releases;
mod socket;

pub use connection::{Connection, Recipient};
pub use handshake::{Established, Handshake};
pub use mailbox::Mailbox;
pub use socket::wait_ready;
