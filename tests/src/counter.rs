//! A counter that is incremented under a lock, and so shows any update that is lost or made twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use libctdb::{Database, Error, Record};

use crate::wait::{DEADLINE, eventually};

/// The number in a record.
pub fn count(record: &Record) -> u64 {
    record.value().map_or(0, |value| u64::from_be_bytes(value.try_into().unwrap()))
}

/// Adds one to the number in a record.
pub fn increment(db: &Database, key: &[u8]) -> libctdb::Result<()> {
    let locked = db.fetch_locked(key)?;
    let next = count(&locked) + 1;
    locked.store(&next.to_be_bytes())
}

/// A thread that increments a record without a pause.
pub struct Incrementer {
    shared: Arc<(AtomicU64, AtomicBool)>,
    thread: Option<JoinHandle<()>>,
}

impl Incrementer {
    /// Starts the thread. The only error that it tolerates is a lock lost with the record's node.
    pub fn start(db: &Database, key: &'static [u8]) -> Self {
        let shared = Arc::<(AtomicU64, AtomicBool)>::default();
        let (db, theirs) = (db.clone(), shared.clone());
        let thread = thread::spawn(move || {
            let (done, is_over) = &*theirs;
            while !is_over.load(Relaxed) {
                match increment(&db, key) {
                    Ok(()) => drop(done.fetch_add(1, Relaxed)),
                    Err(error) => assert_eq!(error, Error::NotLocked),
                }
            }
        });
        Self { shared, thread: Some(thread) }
    }

    /// Waits until the thread has made some more increments.
    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.shared.0.load(Relaxed) + 10;
        eventually(DEADLINE, || {
            assert!(
                !self.thread.as_ref().unwrap().is_finished(),
                "the incrementing thread has failed"
            );
            self.shared.0.load(Relaxed) >= goal
        });
    }

    /// Stops the thread, and returns how many increments succeeded.
    pub fn finish(mut self) -> u64 {
        self.shared.1.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap();
        self.shared.0.load(Relaxed)
    }
}

impl Drop for Incrementer {
    fn drop(&mut self) {
        self.shared.1.store(true, Relaxed);
    }
}
