//! One node's copy of the persistent databases.
//!
//! Three kinds of file survive a crash: the `checkpoint`, the `log` of the entries since then, and
//! the `ledger`, which records the terms that the copy has taken part in. At each start, the
//! `loader` rebuilds the `databases` from them. `replica_store` keeps all these in step, and
//! `catch_up` and `scrub` work on top of it. The `journal` collects changes for a follower,
//! and `recent` for watchers.

pub mod catch_up;
mod checkpoint;
mod databases;
mod frames;
mod journal;
mod ledger;
mod loader;
mod log;
mod recent;
mod replica_store;
mod scrub;
mod snapshot;

pub use self::databases::{Databases, MAX_COLLECTED, Outcome, SnapshotOwner};
pub use self::journal::{Delta, Journal};
pub use self::ledger::read_ledger;
pub use self::replica_store::{Availability, ReplicaStore};
pub use self::scrub::Scrub;
