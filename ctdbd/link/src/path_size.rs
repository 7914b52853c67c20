//! Notices a path that drops large datagrams while it carries small ones, and sends smaller ones.

use std::time::Duration;

use ctdb_protocol::Time;

use crate::limits::DATAGRAM_SIZES;

/// The size that is assumed to pass everywhere.
pub(crate) const SMALLEST: usize = *DATAGRAM_SIZES.start();
/// The largest UDP payload that fits the least MTU of IPv6, and so nearly every tunnel.
const TUNNEL: usize = 1232;
/// After this many round trips in a row in which only smaller datagrams arrived, the size is to blame.
const MAX_STRIKES: u32 = 5;
/// How long a lower size stays in force before the full one is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct PathSize {
    /// A lower size, and until when it holds.
    lowered: Option<(usize, Time)>,
    /// The least size of the datagrams lost since one that large arrived.
    suspect: Option<usize>,
    strikes: u32,
    /// The loss of a datagram with a counter up to this belongs to the last strike.
    struck_until: u64,
}

impl PathSize {
    pub fn limit(&self, now: Time) -> usize {
        self.lowered.filter(|&(_, until)| now < until).map_or(usize::MAX, |(size, _)| size)
    }

    pub fn on_delivered(&mut self, size: usize) {
        if self.suspect.take_if(|suspect| size >= *suspect).is_some() {
            self.strikes = 0;
        }
    }

    /// The datagram `counter` is lost, though a later one has arrived.
    pub fn on_lost(&mut self, now: Time, size: usize, counter: u64, last_sent: u64) {
        if size <= SMALLEST || size > self.limit(now) || counter <= self.struck_until {
            return;
        }
        let suspect = self.suspect.map_or(size, |suspect| suspect.min(size));
        (self.suspect, self.strikes, self.struck_until) =
            (Some(suspect), self.strikes + 1, last_sent);
        if self.strikes == MAX_STRIKES {
            let lower = if suspect > TUNNEL { TUNNEL } else { SMALLEST };
            (self.lowered, self.suspect, self.strikes) =
                (Some((lower, now + RETRY_AFTER)), None, 0);
        }
    }
}
