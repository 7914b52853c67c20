//! How long a path takes, and how much it can hold.

use std::time::Duration;

/// How long a receiver waits for traffic that an acknowledgement can ride on.
pub(super) const ACK_DELAY: Duration = Duration::from_millis(1);
/// Event loops round their timeouts up to this.
const TICK: Duration = Duration::from_millis(1);
const MIN_TIMEOUT: Duration = Duration::from_millis(5);
pub(super) const MAX_TIMEOUT: Duration = Duration::from_millis(250);
/// Stands in for the round trip until one is measured.
const FIRST_GUESS: Duration = Duration::from_millis(10);
/// The most that our traffic should add to the round trip. Beats wait in the same queues.
const QUEUE_TARGET: Duration = Duration::from_millis(25);

pub(super) const MIN_WINDOW: usize = 8 << 10;
const FIRST_WINDOW: usize = 32 << 10;
/// Just under Linux's default receive buffer.
const MAX_WINDOW: usize = 192 << 10;

/// How much of the window a segment takes: about what it takes of the receiver's socket buffer.
pub(super) const fn cost(length: usize) -> usize {
    length + 768
}

/// A smoothed estimate of the round trip, with TCP's gains.
#[derive(Default)]
pub(super) struct RoundTrip {
    smoothed: Option<Duration>,
    deviation: Duration,
    latest: Duration,
}

impl RoundTrip {
    pub fn get(&self) -> Option<Duration> {
        self.smoothed
    }

    pub fn sample(&mut self, sample: Duration) {
        self.latest = sample;
        (self.smoothed, self.deviation) = match self.smoothed {
            None => (Some(sample), sample / 2),
            Some(old) => {
                (Some((old * 7 + sample) / 8), (self.deviation * 3 + old.abs_diff(sample)) / 4)
            }
        };
    }

    /// How long to wait for an acknowledgement after `timeouts` waits in vain.
    pub fn timeout(&self, timeouts: u32) -> Duration {
        let first = self.smoothed.unwrap_or(FIRST_GUESS) + self.deviation * 4 + ACK_DELAY + TICK;
        (first.max(MIN_TIMEOUT) * (1 << timeouts.min(6))).min(MAX_TIMEOUT)
    }

    /// The age at which a datagram that another has overtaken counts as lost.
    pub fn patience(&self) -> Duration {
        (self.smoothed.unwrap_or(FIRST_GUESS).max(self.latest) * 5 / 4).min(MAX_TIMEOUT)
    }
}

/// The [`cost`] that may be in flight. It shrinks on loss, and when queues build up on the path.
pub(super) struct Window {
    size: usize,
    /// Below this the window doubles with each round trip. Above, it gains one datagram.
    threshold: usize,
    /// The shortest round trip: that of the empty path.
    base: Duration,
    /// The counter of the last datagram sent.
    last_sent: u64,
    /// Datagrams up to this one were sent before the last cut, and say nothing about its effect.
    cut_at: u64,
}

impl Default for Window {
    fn default() -> Self {
        let (size, threshold) = (FIRST_WINDOW, MAX_WINDOW);
        Self { size, threshold, base: Duration::MAX, last_sent: 0, cut_at: 0 }
    }
}

impl Window {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn last_sent(&self) -> u64 {
        self.last_sent
    }

    pub fn on_sent(&mut self, counter: u64) {
        self.last_sent = counter;
    }

    pub fn on_delivered(&mut self, counter: u64, cost: usize) {
        if counter > self.cut_at {
            let gain = if self.size < self.threshold { cost } else { cost * cost / self.size };
            self.size = (self.size + gain.min(cost)).min(MAX_WINDOW);
        }
    }

    pub fn on_lost(&mut self, counter: u64) {
        if counter > self.cut_at {
            self.cut_at = self.last_sent;
            self.size = (self.size * 2 / 3).max(MIN_WINDOW);
            self.threshold = self.size;
        }
    }

    pub fn on_round_trip(&mut self, counter: u64, sample: Duration) {
        self.base = self.base.min(sample);
        if sample - self.base > QUEUE_TARGET && counter > self.cut_at {
            if self.size == MIN_WINDOW {
                // The delay is not of our making: the path has become longer.
                self.base += QUEUE_TARGET / 8;
            }
            self.on_lost(counter);
        }
    }
}
