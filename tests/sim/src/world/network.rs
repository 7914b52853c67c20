//! The network: it decides when each datagram arrives, and how often.

use std::time::Duration;

use fastrand::Rng;

use crate::random::up_to;
use crate::time::{ms, us};

/// A path with a limited rate drops a datagram that would queue for longer than this.
const MAX_QUEUE: Duration = ms(100);

/// How the network treats every datagram.
#[derive(Clone, Copy, Debug)]
pub struct Network {
    /// The least time that a datagram takes.
    pub latency: Duration,
    /// The most that a datagram takes beyond that. Jitter is what reorders datagrams.
    pub jitter: Duration,
    /// The percentage of datagrams that are lost.
    pub loss: u8,
    /// The percentage that arrive twice. Some of the copies are seconds late.
    pub duplication: u8,
}

impl Default for Network {
    fn default() -> Self {
        Self { latency: us(50), jitter: us(20), loss: 0, duplication: 0 }
    }
}

/// One direction of the connection between two nodes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    /// Whether the path drops every datagram.
    pub cut: bool,
    /// The path holds every datagram back until this time.
    pub clogged_until: Duration,
    /// How long the path takes to send a byte.
    pub per_byte: Duration,
    busy_until: Duration,
}

impl Path {
    /// Draws when a datagram that is sent now arrives, and when its duplicate does.
    pub(super) fn arrivals(
        &mut self,
        network: &Network,
        bytes: usize,
        now: Duration,
        random: &mut Rng,
    ) -> [Option<Duration>; 2] {
        if self.cut || self.busy_until > now + MAX_QUEUE || random.u8(..100) < network.loss {
            return [None, None];
        }
        self.busy_until = self.busy_until.max(now) + self.per_byte * bytes as u32;
        let earliest = self.busy_until.max(self.clogged_until) + network.latency;
        let copy = (random.u8(..100) < network.duplication).then(|| {
            let delay = if random.u8(..20) == 0 { ms(4000) } else { network.jitter * 4 };
            earliest + up_to(random, delay)
        });
        [Some(earliest + up_to(random, network.jitter)), copy]
    }
}
