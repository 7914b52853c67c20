//! Runs the replica of [`ctdb_replica`], which serves the persistent databases.
//!
//! The replica waits for the `disk`, so it has its own `thread`. The event loop talks to it through
//! the `handle`, and never waits for it. `pending` lists the requests that it has yet to answer,
//! and `follower` connects it to a thread that keeps caches. `mirroring` connects it to mirrors and
//! `linking` to other sites, both by a `channel`.

mod channel;
mod disk;
mod follower;
mod handle;
mod job;
mod link_keys;
mod linking;
mod mirroring;
mod pending;
mod thread;

pub use self::disk::Directory;
pub use self::follower::Updates;
pub use self::handle::{Effect, ReplicaHandle};
