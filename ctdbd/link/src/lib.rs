//! The link layer: encrypted, ordered, exactly-once messages between daemons, over datagrams.
//!
//! [`Links`] is the whole interface, and `docs/link.md` has the byte layouts and the rules. Inside,
//! each other node has a `link`, which joins two parts:
//!
//! - `channel` authenticates datagrams, refuses replays, and learns which incarnation of the peer
//!   is running. It uses `handshake`, `session` and `replay`.
//! - `streams` makes delivery reliable, with a `sender` and a `receiver` for each incarnation.
//!
//! `envelope` and `contents` are the clear and the encrypted part of a datagram, and a `notice`
//! tells of a daemon's death.

#![forbid(unsafe_code)]

mod channel;
mod congestion;
mod contents;
mod envelope;
mod event;
mod handshake;
mod key;
mod limits;
mod link;
mod links;
mod notice;
mod path_size;
mod receiver;
mod rejected;
mod released;
mod replay;
mod sender;
mod session;
mod streams;
#[cfg(test)]
mod tests;

pub use envelope::unverified_sender;
pub use event::{Event, Stats};
pub use key::{ClusterKey, KeyError};
pub use limits::{DATAGRAM_SIZES, DEFAULT_DATAGRAM, MAX_HEARTBEAT};
pub use links::Links;
pub use rejected::Rejected;
