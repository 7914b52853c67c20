//! What every part of CTDB agrees on: identifiers, limits, messages and the VNN map.
//!
//! This crate does no I/O. It is internal to the project: programs use `libctdb`, and the stable
//! contract is the bytes that `docs/protocol.md` describes, not these Rust types.

#![forbid(unsafe_code)]

mod hash;
mod ids;
pub mod limits;
mod time;
pub mod vnnmap;

pub use hash::{FastMap, FastSet, KeyHash};
pub use ids::{ClientId, ConditionId, DbId, Incarnation, NodeId, NodeSet, Peer, Rsn, Vnn};
pub use time::Time;
