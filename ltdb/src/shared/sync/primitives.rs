//! All that the protocols need from outside. `tests/loom` has a replacement for this file.

pub use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};
use std::{cell, hint, thread};

pub use crate::clock::now;
pub use crate::shared::cell::{GUARD_LEN, HEADER_LEN};

/// How often the daemon looks again for a client to leave a shard: a microsecond or two in all.
pub const DAEMON_SPINS: usize = 64;
/// The most bytes of a record's contents that a client's change in place may overwrite.
pub const UNDO_BYTES: usize = 8000;

/// The standard `UnsafeCell` with the interface of loom's, which must see when an access ends.
#[repr(transparent)]
pub struct UnsafeCell<T>(cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline(always)]
    pub fn with(&self, read: impl FnOnce(*const T)) {
        read(self.0.get());
    }

    #[inline(always)]
    pub fn with_mut(&self, write: impl FnOnce(*mut T)) {
        write(self.0.get());
    }
}

/// A client's bounded wait: some microseconds of spinning, then a few yields to other threads.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 8;
    const YIELDS: u32 = 24;

    /// Waits a little. Returns false once it is time to give up.
    #[cold]
    pub fn wait(&mut self) -> bool {
        if self.0 < Self::SPINS {
            (0..1 << self.0).for_each(|_| hint::spin_loop());
        } else {
            thread::yield_now();
        }
        self.0 += 1;
        self.0 < Self::SPINS + Self::YIELDS
    }
}
