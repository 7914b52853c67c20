//! What all clients have in common, whichever front end they connect to.
//!
//! A front end owns its sockets and speaks its own protocol. It gets each client's id from
//! [`Identities`], turns the client's messages into [`Request`]s, and sends the [`Reply`]s that the
//! event loop routes back to it. The parts that serve requests know clients only by these types.

mod identities;
mod processes;
mod request;

pub use self::identities::Identities;
pub use self::processes::Processes;
pub use self::request::{
    AdminRequest, Input, Reply, ReplyTo, Request, Summary, invalid, unavailable,
};
