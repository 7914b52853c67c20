//! Runs the replica of [`ctdb_replica`], which serves the persistent databases.
//!
//! The replica waits for the `disk`, so it has its own `thread`. The event loop talks to it through
//! the `handle`, and never waits for it. `pending` lists the requests that it has yet to answer,
//! `mirroring` connects it to mirrors, and `follower` to a thread that keeps caches.

mod disk;
mod follower;
mod handle;
mod mirroring;
mod pending;
mod thread;

pub use self::disk::Directory;
pub use self::follower::Updates;
pub use self::handle::{Effect, ReplicaHandle};
