//! Tracks for how long a process has kept a lock that the daemon needs.

use std::time::Duration;

use ctdb_protocol::KeyHash;
use ctdb_protocol::{DbId, FastMap, Time};
use ltdb::Key;

/// The shortest and the longest pause between two tries for one lock.
const FIRST_RETRY: Duration = Duration::from_micros(50);
const LAST_RETRY: Duration = Duration::from_millis(100);
/// Two tries that are further apart than this do not show that the lock was kept in between.
const GAP: Duration = Duration::from_millis(500);

/// A lock that every try since some time has found in the hands of one process.
#[derive(Debug)]
pub struct Stall {
    /// The database in whose file the lock is.
    pub db: DbId,
    /// The id of the thread that has the lock. For a main thread, that is the process id.
    pub holder: u32,
    /// When the first of those tries was.
    pub since: Time,
    /// Since when the holder has not been seen to wait for the daemon itself.
    pub unexcused_since: Time,
    /// Whether the operator has been told.
    pub is_reported: bool,
    last_try: Time,
}

#[derive(Default)]
pub struct Stalls(FastMap<KeyHash, Stall>);

impl Stalls {
    /// Records a try that `holder` was in the way of, and returns when to try again.
    pub fn failed(&mut self, key: &Key, holder: u32, now: Time) -> Time {
        let new = || Stall {
            db: key.db,
            holder,
            since: now,
            unexcused_since: now,
            is_reported: false,
            last_try: now,
        };
        let stall = self.0.entry(key.hash).or_insert_with(new);
        if stall.holder != holder || now - stall.last_try > GAP {
            *stall = new();
        }
        stall.last_try = now;
        now + ((now - stall.since) / 2).clamp(FIRST_RETRY, LAST_RETRY)
    }

    pub fn succeeded(&mut self, key: &Key) {
        self.0.remove(&key.hash);
    }

    /// The stalls that are known to last.
    pub fn current(&mut self, now: Time) -> impl Iterator<Item = &mut Stall> {
        self.0.retain(|_, stall| now - stall.last_try <= GAP);
        self.0.values_mut()
    }
}
