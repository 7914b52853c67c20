//! The sending half of a stream: keeps bytes until they are acknowledged, and repairs losses.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use ctdb_protocol::Time;
use ctdb_protocol::limits::MAX_MESSAGE;

use crate::congestion::{RoundTrip, Window, cost};
use crate::contents::{Ack, RECEIVE_WINDOW, Segment};
use crate::path_size::{PathSize, SMALLEST};

/// A datagram is lost once one that was sent this many places later has arrived.
const REORDER_THRESHOLD: usize = 3;
/// The most probes in a row that are remembered, so that a long partition takes no memory.
const MAX_PROBES: u32 = 8;
/// From this many timeouts on, a probe is small, in case the path drops large datagrams.
const SMALL_PROBES_FROM: u32 = 2;
/// A queue that grew beyond this is freed when it empties.
const KEPT_CAPACITY: usize = 1 << 20;

/// One transmission of a segment.
struct Sent {
    counter: u64,
    at: Time,
    range: Range<u64>,
    /// The size of the whole datagram.
    size: usize,
    /// A probe repeats bytes that another transmission also carries, so its loss needs no repair.
    probe: bool,
}

#[derive(Default)]
pub(crate) struct Sender {
    /// The stream's bytes from `acked` on.
    queue: BytesMut,
    /// Whether `queue` has grown beyond [`KEPT_CAPACITY`].
    oversized: bool,
    /// Every byte before this offset has arrived.
    acked: u64,
    /// Every byte before this offset has been sent.
    sent: u64,
    /// The ranges beyond `acked` that have arrived.
    received: Vec<Range<u64>>,
    /// The ranges that must be sent again.
    lost: VecDeque<Range<u64>>,
    /// The transmissions that are neither acknowledged nor known to be lost, oldest first.
    flight: VecDeque<Sent>,
    /// The total cost of `flight`.
    in_flight: usize,
    /// The counter of the latest transmission that is known to have arrived.
    echo: u64,
    /// When we last sent, or learned of an arrival.
    last_activity: Time,
    /// How many probe timeouts have passed since the last news of an arrival.
    timeouts: u32,
    probe_due: bool,
    round_trip: RoundTrip,
    window: Window,
    path_size: PathSize,
}

impl Sender {
    pub fn push(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let start = self.queue.len();
        write(&mut self.queue);
        let mut frame = &self.queue[start..];
        let length = frame.get_u32() as usize;
        assert_eq!(length, frame.len(), "not one whole frame");
        if length > MAX_MESSAGE {
            self.queue.truncate(start);
        }
        self.oversized |= self.queue.len() > KEPT_CAPACITY;
    }

    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn delivered(&self) -> u64 {
        self.acked
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.smoothed
    }

    /// Whether there is a segment that may be sent now.
    pub fn is_ready(&self) -> bool {
        let has_work = !self.lost.is_empty() || self.sent < self.limit();
        self.probe_due || (has_work && self.in_flight < self.window.size())
    }

    /// Takes bytes for the datagram `counter`, which may have `max_size` bytes and has `overhead`
    /// besides. Also says if they were sent before.
    pub fn next_segment(
        &mut self,
        now: Time,
        counter: u64,
        max_size: usize,
        overhead: usize,
    ) -> (Segment<'_>, bool) {
        let probe = mem::take(&mut self.probe_due);
        let is_small = probe && self.timeouts >= SMALL_PROBES_FROM;
        let room =
            if is_small { SMALLEST } else { max_size.min(self.path_size.limit(now)) } - overhead;
        let wanted = if probe {
            if self.timeouts > MAX_PROBES && self.flight.back().is_some_and(|last| last.probe) {
                self.in_flight -= self.flight.pop_back().map_or(0, |last| last.cost());
            }
            self.acked..self.sent
        } else {
            self.lost.pop_front().unwrap_or(self.sent..self.limit())
        };
        let range = wanted.start..wanted.end.min(wanted.start + room as u64);
        let repeated = range.start < self.sent;
        if repeated && !probe && range.end < wanted.end {
            self.lost.push_front(range.end..wanted.end);
        }
        self.sent = self.sent.max(range.end);
        self.last_activity = now;
        self.window.last_sent = counter;

        let data = (range.start - self.acked) as usize..(range.end - self.acked) as usize;
        let segment = Segment { offset: range.start, data: &self.queue[data] };
        let sent = Sent { counter, at: now, range, size: overhead + segment.data.len(), probe };
        self.in_flight += sent.cost();
        self.flight.push_back(sent);
        (segment, repeated)
    }

    pub fn handle_ack(&mut self, now: Time, ack: &Ack) {
        let is_current = (self.echo..=self.window.last_sent).contains(&ack.echo)
            && (self.acked..=self.sent).contains(&ack.next);
        if !is_current || self.acked == self.sent {
            return;
        }
        if ack.echo > self.echo {
            (self.echo, self.last_activity, self.timeouts) = (ack.echo, now, 0);
            self.probe_due = false;
            if let Ok(index) = self.flight.binary_search_by_key(&ack.echo, |sent| sent.counter) {
                let sample = (now - self.flight[index].at).saturating_sub(ack.delay);
                self.round_trip.sample(sample);
                self.path_size.on_delivered(self.flight[index].size);
                self.window.on_round_trip(ack.echo, sample);
            }
        }
        self.queue.advance((ack.next - self.acked) as usize);
        self.acked = ack.next;
        self.received.clear();
        self.received.extend(ack.received());
        self.lost.retain_mut(|range| {
            range.start = range.start.max(self.acked);
            !covers(&self.received, range)
        });
        self.detect_losses(now);

        if self.acked == self.sent {
            self.flight.clear();
            (self.in_flight, self.probe_due) = (0, false);
            if self.queue.is_empty() && mem::take(&mut self.oversized) {
                self.queue = BytesMut::new();
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.flight.front() {
            Some(oldest) if oldest.counter <= self.echo => {
                Some(oldest.at + self.round_trip.loss_delay())
            }
            _ if self.acked == self.sent || self.probe_due => None,
            _ => Some(self.last_activity + self.round_trip.probe_timeout(self.timeouts)),
        }
    }

    /// Returns whether the probe timeout has passed. A timeout alone does not prove a loss, so one
    /// probe is then sent, whatever the window, and its acknowledgement shows what was lost.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        self.detect_losses(now);
        let expired = self.deadline().is_some_and(|deadline| deadline <= now);
        if expired {
            self.timeouts = self.timeouts.saturating_add(1);
            self.probe_due = true;
        }
        expired
    }

    /// Classifies the transmissions up to `echo` as delivered or lost, as far as that is known yet.
    fn detect_losses(&mut self, now: Time) {
        // A window that is not used proves nothing about the path, so it does not grow.
        let window_in_use = self.in_flight >= self.window.size() / 2;
        while let Some(oldest) = self.flight.front().filter(|sent| sent.counter <= self.echo) {
            let missing = oldest.range.start.max(self.acked)..oldest.range.end;
            if !covers(&self.received, &missing) {
                let later = self.flight.get(REORDER_THRESHOLD);
                let overtaken = later.is_some_and(|later| later.counter <= self.echo);
                if !overtaken && now - oldest.at < self.round_trip.loss_delay() {
                    break;
                }
                self.window.on_lost(oldest.counter);
                self.path_size.on_lost(now, oldest.size, oldest.counter, self.window.last_sent);
                if !oldest.probe {
                    self.lost.push_back(missing);
                }
            } else if window_in_use {
                self.window.on_delivered(oldest.counter, oldest.cost());
            }
            self.in_flight -= oldest.cost();
            self.flight.pop_front();
        }
    }

    /// The end of what is queued, or of the receiver's window if that comes first.
    fn limit(&self) -> u64 {
        self.acked + RECEIVE_WINDOW.min(self.queue.len() as u64)
    }
}

impl Sent {
    fn cost(&self) -> usize {
        cost((self.range.end - self.range.start) as usize)
    }
}

fn covers(received: &[Range<u64>], range: &Range<u64>) -> bool {
    range.is_empty()
        || received
            .iter()
            .any(|received| received.start <= range.start && range.end <= received.end)
}
