//! The timers of the core as a whole. The links, `origin` and `owner` keep their own deadlines.

use ctdb_protocol::Time;

#[derive(Clone, Copy)]
pub enum Timer {
    /// Send heartbeats, and look at everything that has no deadline of its own.
    Tick,
    /// Fail the requests that have waited too long.
    Expiry,
    /// Do the next slice of a recovery, a cleanup or a collection.
    Background,
}

/// When each [`Timer`] goes off.
pub struct Timers([Time; 3]);

impl Timers {
    pub const NEVER: Time = Time(u64::MAX);

    pub fn new(now: Time) -> Self {
        Self([now, now, Self::NEVER])
    }

    pub fn set(&mut self, timer: Timer, at: Time) {
        self.0[timer as usize] = at;
    }

    pub fn is_due(&self, timer: Timer, now: Time) -> bool {
        self.0[timer as usize] <= now
    }

    /// When to wake up. Expiry is not urgent, so it waits for the tick that follows it.
    pub fn next(&self) -> Time {
        self.0[Timer::Tick as usize].min(self.0[Timer::Background as usize])
    }
}
