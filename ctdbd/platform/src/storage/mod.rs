//! The VNN map on shared storage: reading it, and publishing a generation by compare-and-swap.
//!
//! Administrators edit the *map file* at `PATH`. The directory `PATH.d` holds a *generation file*
//! for each recent generation, a lock file for each node, and *markers* about persistent databases.
//! `docs/vnnmap.md` describes them all.
//!
//! Every call blocks for as long as the storage does, so the daemon makes them on a worker thread.
//! The filesystem needs hard and symbolic links, an atomic rename, and fcntl locks.

mod cephfs;
mod deaths;
mod edit;
mod error;
mod files;
mod fresh_start;
mod generations;
mod handle;
mod holder;
#[cfg(test)]
mod hook;
mod identity;
mod lock;
mod map_file;
mod markers;
mod snapshot;
#[cfg(test)]
mod tests;
mod tidy;

pub use ctdb_protocol::vnnmap::Snapshot;

pub use self::deaths::declare_dead;
pub use self::edit::edit_map;
pub use self::error::StorageError;
pub use self::fresh_start::start_afresh;
pub use self::handle::{Published, Storage};
pub use self::identity::{Identity, set_identity};
pub use self::markers::Markers;
pub use self::snapshot::read_map;
