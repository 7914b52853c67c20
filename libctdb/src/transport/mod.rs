//! The socket to the daemon: opening it, and sharing it between threads and queues.

mod connection;
mod handshake;
mod mailbox;
mod releases;
mod stream;

pub use connection::{Connection, Recipient};
pub use handshake::{Established, Handshake};
pub use mailbox::Mailbox;
