//! What every part of CTDB agrees on: identifiers, limits, messages and the VNN map.
//!
//! This crate does no I/O. It is internal to the project: programs use `libctdb`, and the stable
//! contract is the bytes that `docs/protocol.md` describes, not these Rust types.

#![forbid(unsafe_code)]

#[cfg(feature = "admin")]
pub mod admin;
#[doc(hidden)]
pub mod data;
mod hash;
mod heartbeat;
mod ids;
#[cfg(feature = "admin")]
pub mod inquiry;
pub mod limits;
pub mod message;
mod mix;
pub mod persistent;
mod record;
mod released;
pub mod text;
mod time;
pub mod vnnmap;
pub mod wire;

pub use hash::KeyHash;
pub use heartbeat::Heartbeat;
pub use ids::{
    ClientId, ConditionId, DbId, Generation, Incarnation, NodeId, NodeSet, Peer, Rsn, Vnn,
};
pub use mix::{FastMap, FastSet};
pub use record::{Image, Piece, Pieces};
pub use time::Time;
