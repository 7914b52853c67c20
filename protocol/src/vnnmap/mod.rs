//! The VNN map: which nodes there are, and which of them form the current generation.
//!
//! `docs/vnnmap.md` describes its text, which [`VnnMap::parse`] reads and `Display` writes.

mod address;
mod cluster_id;
mod error;
mod line;
mod map;
mod rewrite;
mod roster;
mod survey;

pub use self::address::{Address, AddressError, DEFAULT_PORT};
pub use self::cluster_id::{ClusterId, ClusterIdError};
pub use self::error::MapError;
pub use self::map::{Nodes, Snapshot, VnnMap};
pub use self::rewrite::rewrite;
#[doc(hidden)]
pub use self::roster::VnnRange as Span;
pub use self::roster::{Member, Roster, VnnRange};
pub use self::survey::Survey;
pub use crate::limits::MAX_MAP_BYTES;
