//! The front end for libctdb: the Unix socket that speaks the protocol of `docs/protocol.md`.
//!
//! `server` accepts connections and moves their bytes. Each `connection` has an `inbox` and an
//! `outbox`, which stay within the `limits`. `session` decides what each message means.

mod connection;
mod inbox;
mod limits;
mod outbox;
mod server;
mod session;

pub use self::server::Server;
pub use self::session::handle_message;
