//! Stands in for `src/shared/sync/primitives.rs`, with loom's atomics and the smallest sizes.
//!
//! The wrappers add two things that loom lacks:
//!
//! - **`SeqCst`.** Loom treats it like `AcqRel`, under which the shard lock is indeed broken. Here a
//!   `SeqCst` load of a word that has had a `SeqCst` write reads the newest value. If either side is
//!   weakened, the load may be stale again.
//! - **Kills.** After [`kill_after`] has counted down, nothing that the thread does has an effect.

use std::cell::Cell;
use std::sync::atomic::Ordering::{self, Acquire, SeqCst};

pub use loom::sync::atomic::fence;
pub use ltdb::shared::now;

pub const HEADER_LEN: usize = 1;
pub const UNDO_BYTES: usize = 1;
pub const GUARD_LEN: usize = 1;
pub const DAEMON_SPINS: usize = 1;

/// Allows one retry.
#[derive(Default)]
pub struct Backoff(bool);

impl Backoff {
    pub fn wait(&mut self) -> bool {
        !std::mem::replace(&mut self.0, true)
    }
}

loom::thread_local! {
    static STEPS_LEFT: Cell<usize> = Cell::new(usize::MAX);
}

/// Kills the calling thread after it has made `steps` more accesses to shared memory.
pub fn kill_after(steps: usize) {
    STEPS_LEFT.with(|left| left.set(steps));
}

pub fn is_killed() -> bool {
    STEPS_LEFT.with(|left| left.get() == 0)
}

/// Makes one access to shared memory, unless the thread has been killed.
fn step<T>(access: impl FnOnce() -> T) -> Option<T> {
    STEPS_LEFT.with(|left| left.get().checked_sub(1).map(|fewer| left.set(fewer)))?;
    Some(access())
}

#[derive(Default)]
pub struct UnsafeCell<T>(loom::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub fn with(&self, read: impl FnOnce(*const T)) {
        step(|| self.0.with(read));
    }

    pub fn with_mut(&self, write: impl FnOnce(*mut T)) {
        step(|| self.0.with_mut(write));
    }
}

macro_rules! atomic {
    ($name:ident, $int:ty) => {
        #[derive(Default)]
        pub struct $name {
            word: loom::sync::atomic::$name,
            /// A plain `Cell` will do, since loom runs all its threads on one.
            had_seq_cst_write: Cell<bool>,
        }

        #[allow(dead_code)]
        impl $name {
            pub fn load(&self, order: Ordering) -> $int {
                let load =
                    || if order == SeqCst { self.load_seq_cst() } else { self.word.load(order) };
                step(load).unwrap_or(0)
            }

            pub fn store(&self, value: $int, order: Ordering) {
                step(|| self.word.store(value, order)).inspect(|()| self.wrote(order));
            }

            pub fn swap(&self, value: $int, order: Ordering) -> $int {
                step(|| self.word.swap(value, order)).inspect(|_| self.wrote(order)).unwrap_or(0)
            }

            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$int, $int> {
                let result = step(|| self.word.compare_exchange(old, new, success, failure));
                result.unwrap_or(Err(0)).inspect(|_| self.wrote(success))
            }

            pub fn fetch_update(
                &self,
                set: Ordering,
                fetch: Ordering,
                update: impl Fn($int) -> Option<$int>,
            ) -> Result<$int, $int> {
                let mut old = self.load(fetch);
                while let Some(new) = update(old) {
                    match self.compare_exchange(old, new, set, fetch) {
                        Ok(old) => return Ok(old),
                        Err(found) => old = found,
                    }
                }
                Err(old)
            }

            fn wrote(&self, order: Ordering) {
                self.had_seq_cst_write.set(self.had_seq_cst_write.get() || order == SeqCst);
            }

            fn load_seq_cst(&self) -> $int {
                // Other threads may run before the load, so the flag is checked again after it.
                let maybe_stale = (!self.had_seq_cst_write.get()).then(|| self.word.load(Acquire));
                maybe_stale.filter(|_| !self.had_seq_cst_write.get()).unwrap_or_else(|| {
                    // In loom a failed exchange reads the newest value, and writes nothing.
                    let unused = <$int>::MAX;
                    self.word.compare_exchange(unused, unused, Acquire, Acquire).unwrap_err()
                })
            }
        }
    };
}

atomic!(AtomicU8, u8);
atomic!(AtomicU32, u32);
atomic!(AtomicU64, u64);
