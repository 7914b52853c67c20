//! The network: it decides when each datagram arrives, and how often.

use std::time::Duration;

use fastrand::Rng;

use crate::{ms, up_to, us};

/// A path with a limited rate drops a datagram that would queue for longer than this.
const MAX_QUEUE: Duration = ms(100);

/// How the network treats every datagram.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// The least time that one takes.
    pub latency: Duration,
    /// The most that it takes beyond that. This is what reorders them.
    pub jitter: Duration,
    /// The percentage that is lost.
    pub loss: u8,
    /// The percentage that comes twice. Some of the copies are seconds late.
    pub duplication: u8,
}

impl Default for Weather {
    fn default() -> Self {
        Self { latency: us(50), jitter: us(20), loss: 0, duplication: 0 }
    }
}

/// The way from one node to another.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    /// Whether it drops everything.
    pub cut: bool,
    /// It holds everything back until then.
    pub clogged_until: Duration,
    /// How long it takes to send a byte.
    pub per_byte: Duration,
    busy_until: Duration,
}

impl Path {
    /// When a datagram that is sent now arrives.
    pub(super) fn arrivals(
        &mut self,
        weather: &Weather,
        bytes: usize,
        now: Duration,
        random: &mut Rng,
    ) -> [Option<Duration>; 2] {
        if self.cut || self.busy_until > now + MAX_QUEUE || random.u8(..100) < weather.loss {
            return [None, None];
        }
        self.busy_until = self.busy_until.max(now) + self.per_byte * bytes as u32;
        let earliest = self.busy_until.max(self.clogged_until) + weather.latency;
        let copy = (random.u8(..100) < weather.duplication).then(|| {
            let delay = if random.u8(..20) == 0 { ms(4000) } else { weather.jitter * 4 };
            earliest + up_to(random, delay)
        });
        [Some(earliest + up_to(random, weather.jitter)), copy]
    }
}
