//! Decides when the daemon has been silent for too long.
//!
//! The time since a request was submitted says little. The request may have waited to be sent, its
//! answer may be behind others that nobody has read, and this process may have been stopped. So
//! the timeout is cut into slices, and each ends in a look at the socket. A slice counts if nothing
//! has moved, and counts once however late the look is.

use std::time::Duration;

use crate::sys::Instant;

/// How many silent slices make up a timeout.
const SLICES: u32 = 10;
/// This many slices in which something moved count as one silent slice. That bounds the wait for a
/// daemon that answers every request but this one.
const BUSY_PER_SILENT: u32 = 100;

/// How far a request has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The packets that have been received, plus the bytes sent up to the request's end.
    pub moved: u64,
    pub is_sent: bool,
}

/// What is left of the wait for one answer.
pub struct Patience {
    /// When the current slice ends.
    pub look_at: Instant,
    slice: Duration,
    hold: Duration,
    /// The slices that are left, counted in busy ones.
    left: u32,
    seen: Option<Progress>,
}

impl Patience {
    /// The daemon may rightly `hold` the request for a time, and then be silent for `timeout`.
    pub fn new(now: Instant, hold: Duration, timeout: Duration) -> Self {
        let slice = timeout / SLICES;
        Self { look_at: now + slice, slice, hold, left: SLICES * BUSY_PER_SILENT, seen: None }
    }

    /// The wait for a connection, which is tried once in each `interval`. A short `timeout` has
    /// fewer slices, since each takes an attempt.
    pub fn for_connecting(now: Instant, timeout: Duration, interval: Duration) -> Self {
        let slices = (timeout.div_duration_f32(interval) as u32).clamp(1, SLICES);
        let (slice, left) = (timeout / slices, slices * BUSY_PER_SILENT);
        let seen = Some(Progress::default());
        Self { look_at: now + slice, slice, hold: Duration::ZERO, left, seen }
    }

    /// Takes the result of a look at the socket, and returns whether it is time to give up.
    pub fn is_over(&mut self, now: Instant, progress: Progress) -> bool {
        if now < self.look_at {
            return false;
        }
        let seen = self.seen.replace(progress);
        let is_busy = seen.is_some_and(|seen| seen.moved != progress.moved);
        self.left = self.left.saturating_sub(if is_busy { 1 } else { BUSY_PER_SILENT });
        // The daemon's own timeouts start when it gets the request, which may be only now.
        let is_new = seen.is_none_or(|seen| progress.is_sent && !seen.is_sent);
        self.look_at = now + self.slice + if is_new { self.hold } else { Duration::ZERO };
        self.left == 0 && !is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// How many seconds a wait with a hold of 60 s and a timeout of 10 s lasts, if each look is
    /// `late`. `progress` is given the look's number.
    fn lasts(late: Duration, progress: impl Fn(u64) -> (u64, bool)) -> u64 {
        let start = Instant::now();
        let mut patience = Patience::new(start, 60 * SECOND, 10 * SECOND);
        let end = (0..).map(progress).find_map(|(moved, is_sent)| {
            let now = patience.look_at + late;
            patience.is_over(now, Progress { moved, is_sent }).then_some(now)
        });
        (end.unwrap() - start).as_secs()
    }

    #[test]
    fn only_silence_that_was_seen_counts_and_every_wait_ends() {
        assert_eq!(lasts(Duration::ZERO, |_| (0, true)), 70);
        assert_eq!(lasts(Duration::ZERO, |_| (0, false)), 70);
        assert_eq!(lasts(Duration::ZERO, |look| (0, look > 3)), 130);
        assert_eq!(lasts(1000 * SECOND, |_| (0, true)), 10_070);
        assert_eq!(lasts(Duration::ZERO, |look| (look, true)), 961);
    }
}
