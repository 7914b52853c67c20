//! The front end for libctdb: the Unix socket that speaks the protocol of `docs/protocol.md`.
//!
//! `server` accepts connections and moves their bytes. Each `connection` has an `inbox` and an
//! `outbox`, which stay within the `limits`: outboxes share their large `answers`, and reads are
//! `deferred` while memory is short. `session` decides what each message means. A connection's
//! `transport` is a socket of its own with its trays, or the `datagram` socket.

mod answers;
mod connection;
mod datagram;
mod deferred;
mod header;
mod inbox;
mod limits;
mod outbox;
mod server;
mod session;
mod transport;

pub use self::answers::data_len;
pub use self::datagram::Datagrams;
pub use self::limits::OUTPUT_FULL;
pub use self::server::Server;
pub use self::session::handle_message;
