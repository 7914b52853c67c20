//! Estimates the round-trip time, and limits how much may be in flight.

use std::time::Duration;

/// How long a receiver waits for outgoing traffic before it sends an acknowledgement alone.
/// Such a datagram wakes both daemons, which costs as much as a request does.
pub(crate) const ACK_DELAY: Duration = Duration::from_millis(4);
/// Event loops round their timeouts up to a multiple of this.
const TIMER_GRANULARITY: Duration = Duration::from_millis(1);
pub(crate) const MAX_PROBE_TIMEOUT: Duration = Duration::from_millis(250);
/// The round-trip time that is assumed until one has been measured.
const INITIAL_ROUND_TRIP: Duration = Duration::from_millis(10);
/// The most that our traffic should add to the round trip. Heartbeats wait in the same queues.
const QUEUE_TARGET: Duration = Duration::from_millis(25);

pub(crate) const MIN_WINDOW: usize = 8 << 10;
const INITIAL_WINDOW: usize = 32 << 10;
/// This is just under Linux's default receive buffer.
const MAX_WINDOW: usize = 192 << 10;

/// How much of the window a segment takes: about what it takes of the receiver's socket buffer.
pub(crate) const fn cost(length: usize) -> usize {
    length + 768
}

/// A smoothed estimate of the round trip, with TCP's gains.
#[derive(Default)]
pub(crate) struct RoundTrip {
    pub smoothed: Option<Duration>,
    deviation: Duration,
    latest: Duration,
}

impl RoundTrip {
    pub fn sample(&mut self, sample: Duration) {
        self.latest = sample;
        (self.smoothed, self.deviation) = match self.smoothed {
            None => (Some(sample), sample / 2),
            Some(old) => {
                (Some((old * 7 + sample) / 8), (self.deviation * 3 + old.abs_diff(sample)) / 4)
            }
        };
    }

    /// How long to wait for an acknowledgement after `timeouts` timeouts in a row.
    pub fn probe_timeout(&self, timeouts: u32) -> Duration {
        let first = self.smoothed.unwrap_or(INITIAL_ROUND_TRIP)
            + self.deviation * 4
            + ACK_DELAY
            + TIMER_GRANULARITY * 2;
        (first * (1 << timeouts.min(6))).min(MAX_PROBE_TIMEOUT)
    }

    /// The age at which a datagram counts as lost, if a later one has been acknowledged.
    pub fn loss_delay(&self) -> Duration {
        (self.smoothed.unwrap_or(INITIAL_ROUND_TRIP).max(self.latest) * 5 / 4)
            .min(MAX_PROBE_TIMEOUT)
    }
}

/// The congestion window: the total [`cost`] that may be in flight. It shrinks on loss, and when
/// queues build up on the path.
pub(crate) struct Window {
    size: usize,
    /// Below this size the window doubles with each round trip. Above, it gains one datagram.
    threshold: usize,
    /// The shortest round trip seen, which stands for the path with empty queues.
    base: Duration,
    /// The counter of the last datagram sent.
    pub last_sent: u64,
    /// Datagrams up to this counter were sent before the window last shrank, so their fate must
    /// not change it again.
    shrunk_at: u64,
}

impl Default for Window {
    fn default() -> Self {
        let (size, threshold) = (INITIAL_WINDOW, MAX_WINDOW);
        Self { size, threshold, base: Duration::MAX, last_sent: 0, shrunk_at: 0 }
    }
}

impl Window {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn on_delivered(&mut self, counter: u64, cost: usize) {
        if counter > self.shrunk_at {
            let gain = if self.size < self.threshold { cost } else { cost * cost / self.size };
            self.size = (self.size + gain.min(cost)).min(MAX_WINDOW);
        }
    }

    pub fn on_lost(&mut self, counter: u64) {
        if counter > self.shrunk_at {
            self.shrunk_at = self.last_sent;
            self.size = (self.size * 2 / 3).max(MIN_WINDOW);
            self.threshold = self.size;
        }
    }

    pub fn on_round_trip(&mut self, counter: u64, sample: Duration) {
        self.base = self.base.min(sample);
        if sample - self.base > QUEUE_TARGET && counter > self.shrunk_at {
            if self.size == MIN_WINDOW {
                // So small a window cannot cause the delay, so the path itself has become slower.
                self.base += QUEUE_TARGET / 8;
            }
            self.on_lost(counter);
        }
    }
}
