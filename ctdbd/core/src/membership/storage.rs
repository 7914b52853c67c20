//! The timing of calls to shared storage, of which one is under way at a time.

use std::time::Duration;

use ctdb_protocol::Time;

/// After a gap this long, in its own ticks or in the storage's answers, a node no longer trusts
/// what it has measured of other nodes' silence.
pub const PAUSE_THRESHOLD: Duration = Duration::from_millis(500);
/// Shared storage that takes longer than this to answer is reported.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct StorageCalls {
    /// When the call that is under way was made.
    started: Option<Time>,
    pub last_answer: Time,
    was_slow: bool,
}

impl StorageCalls {
    /// Starts a call, unless one is under way, and returns whether it did.
    pub fn start(&mut self, now: Time) -> bool {
        let is_free = self.started.is_none();
        self.started.get_or_insert(now);
        is_free
    }

    /// Ends the call. Returns when it was made, and whether it is the first slow one in a row.
    pub fn finish(&mut self, now: Time) -> (Time, bool) {
        let started = self.started.take().unwrap_or(now);
        self.last_answer = now;
        let is_slow = now - started > PAUSE_THRESHOLD;
        (started, !std::mem::replace(&mut self.was_slow, is_slow) && is_slow)
    }

    pub fn is_overdue(&self, now: Time) -> bool {
        self.started.is_some_and(|started| now >= started + ANSWER_TIMEOUT)
    }
}
