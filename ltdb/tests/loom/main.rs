//! Checks the shard lock, the record latch and the undo log under loom, which tries the orders in
//! which threads can run and the stale values that they can read.
//!
//! The three protocol files are the product's own, compiled against another `primitives` module.
//! The library keeps the real atomics, because loom's cannot lie in a mapped file.
//! `docs/ltdb.md` has the command.

#![cfg(loom)]

#[path = "../../src/shared/sync/latch.rs"]
mod latch;
mod models;
mod primitives;
#[path = "../../src/shared/sync/shard_lock.rs"]
#[allow(dead_code)]
mod shard_lock;
#[path = "../../src/shared/sync/undo.rs"]
mod undo;
