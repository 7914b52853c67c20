//! The lock-free protocols by which the daemon and its clients share a shard.
//!
//! Nobody waits on a word here without a bound, and each word says who set it. So the daemon can
//! clean up after a client that is killed or stopped at any instruction.
//!
//! `tests/loom` compiles these same files against loom's atomics. For that to work, they take
//! everything of the platform and of this crate from `primitives`, and never touch a mapping.

pub mod latch;
pub mod primitives;
pub mod shard_lock;
pub mod undo;
