//! The LTDB in shared memory: LMDB environments on a ramdisk, which a daemon and its clients map.
//!
//! The daemon holds a [`SharedStore`], and each client a [`Bypass`]. `docs/ltdb.md` explains how
//! they share a shard, and what happens when one of them is killed or stopped inside it. A process
//! is *inside* a shard while it holds the shard's lock, shared or exclusively.
//!
//! | Layer | Modules |
//! |---|---|
//! | Definitions | `limits`, `error`, `report` |
//! | Bytes | `cell` (a record), `entry` (a cell under its key), `env` (LMDB), `tree`, `files` |
//! | Lock-free protocols | `sync`: the shard lock, the record latch and the undo log |
//! | Shared state | `node` (the view and the client slots), `offset_index`, `epoch` |
//! | The client | `mapped_shard`, `client` |
//! | The daemon | `shard_file`, `shard_records`, `retirement`, `shard`, `daemon` |

mod cell;
mod client;
mod daemon;
mod entry;
mod env;
mod epoch;
mod error;
mod files;
mod limits;
mod mapped_shard;
mod node;
mod offset_index;
mod report;
mod retirement;
mod shard;
mod shard_file;
mod shard_records;
mod sync;
mod tree;

pub use client::Bypass;
pub use daemon::SharedStore;
pub use error::Error;
pub(crate) use files::allocate;
pub use files::free_bytes;
pub use limits::{CLIENT_SLOTS, Geometry, LAYOUT, STALL_TIMEOUT};
pub use report::{Cause, Incident, Usage};

#[doc(hidden)]
pub use self::{CLIENT_SLOTS as SEATS, STALL_TIMEOUT as PATIENCE};
pub use crate::clock::now;
