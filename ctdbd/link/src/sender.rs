//! The sending half of a stream: keeps bytes until they are acknowledged, and repairs losses.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use ctdb_protocol::Time;
use ctdb_protocol::limits::MAX_MESSAGE;

use super::congestion::{RoundTrip, Window, cost};
use super::contents::{Ack, REACH, Segment};

/// A datagram is lost once one that was sent this many places later has arrived.
const REORDERING: usize = 3;
/// The most probes in a row that are remembered, so that a long partition takes no memory.
const MAX_PROBES: u32 = 8;
/// A queue that grew beyond this is freed when it empties.
const KEPT_CAPACITY: usize = 1 << 20;

/// One transmission of a segment.
struct Sent {
    counter: u64,
    at: Time,
    range: Range<u64>,
    /// A probe only copies bytes that another transmission answers for.
    probe: bool,
}

#[derive(Default)]
pub(super) struct Sender {
    /// The stream from `acked` on.
    queue: BytesMut,
    oversized: bool,
    /// Every byte before this offset has arrived.
    acked: u64,
    /// Every byte before this offset has been sent.
    sent: u64,
    /// What else has arrived.
    held: Vec<Range<u64>>,
    /// What is to be sent again.
    lost: VecDeque<Range<u64>>,
    /// Transmissions whose fate is open, oldest first, and their total cost.
    flight: VecDeque<Sent>,
    in_flight: usize,
    /// The latest transmission known to have arrived.
    echo: u64,
    /// When we last sent, or learned of an arrival.
    active: Time,
    timeouts: u32,
    probe_due: bool,
    round_trip: RoundTrip,
    window: Window,
}

impl Sender {
    pub fn push(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let start = self.queue.len();
        write(&mut self.queue);
        let mut frame = &self.queue[start..];
        let length = frame.get_u32() as usize;
        assert!(length == frame.len() && length <= MAX_MESSAGE, "not one frame of a legal size");
        self.oversized |= self.queue.len() > KEPT_CAPACITY;
    }

    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn delivered(&self) -> u64 {
        self.acked
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.get()
    }

    /// Whether there is a segment that may go now.
    pub fn is_ready(&self) -> bool {
        let has_work = !self.lost.is_empty() || self.sent < self.limit();
        self.probe_due || (has_work && self.in_flight < self.window.size())
    }

    /// Takes up to `room` bytes for the datagram `counter`, and tells if they were sent before.
    pub fn next_segment(&mut self, now: Time, counter: u64, room: usize) -> (Segment<'_>, bool) {
        let probe = mem::take(&mut self.probe_due);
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
        self.active = now;
        self.window.on_sent(counter);

        let data = (range.start - self.acked) as usize..(range.end - self.acked) as usize;
        let segment = Segment { offset: range.start, data: &self.queue[data] };
        let sent = Sent { counter, at: now, range, probe };
        self.in_flight += sent.cost();
        self.flight.push_back(sent);
        (segment, repeated)
    }

    pub fn handle_ack(&mut self, now: Time, ack: &Ack) {
        let is_current = (self.echo..=self.window.last_sent()).contains(&ack.echo)
            && (self.acked..=self.sent).contains(&ack.next);
        if !is_current || self.acked == self.sent {
            return;
        }
        if ack.echo > self.echo {
            (self.echo, self.active, self.timeouts) = (ack.echo, now, 0);
            self.probe_due = false;
            if let Ok(index) = self.flight.binary_search_by_key(&ack.echo, |sent| sent.counter) {
                let sample = (now - self.flight[index].at).saturating_sub(ack.delay);
                self.round_trip.sample(sample);
                self.window.on_round_trip(ack.echo, sample);
            }
        }
        self.queue.advance((ack.next - self.acked) as usize);
        self.acked = ack.next;
        self.held.clear();
        self.held.extend(ack.held());
        self.lost.retain_mut(|range| {
            range.start = range.start.max(self.acked);
            !covers(&self.held, range)
        });
        self.settle(now);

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
                Some(oldest.at + self.round_trip.patience())
            }
            _ if self.acked == self.sent || self.probe_due => None,
            _ => Some(self.active + self.round_trip.timeout(self.timeouts)),
        }
    }

    /// Returns whether the peer has been silent for too long. One probe then goes, past the window,
    /// and its acknowledgement tells what was lost: a timeout alone proves nothing.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        self.settle(now);
        let expired = self.deadline().is_some_and(|deadline| deadline <= now);
        if expired {
            self.timeouts = self.timeouts.saturating_add(1);
            self.probe_due = true;
        }
        expired
    }

    /// Decides the fate of the transmissions up to the latest that has arrived.
    fn settle(&mut self, now: Time) {
        // A window that is not used proves nothing about the path, so it does not grow.
        let window_in_use = self.in_flight >= self.window.size() / 2;
        while let Some(oldest) = self.flight.front().filter(|sent| sent.counter <= self.echo) {
            let missing = oldest.range.start.max(self.acked)..oldest.range.end;
            if !covers(&self.held, &missing) {
                let later = self.flight.get(REORDERING);
                let overtaken = later.is_some_and(|later| later.counter <= self.echo);
                if !overtaken && now - oldest.at < self.round_trip.patience() {
                    break;
                }
                self.window.on_lost(oldest.counter);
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

    /// The end of what is queued, as far as the receiver will take it.
    fn limit(&self) -> u64 {
        self.acked + REACH.min(self.queue.len() as u64)
    }
}

impl Sent {
    fn cost(&self) -> usize {
        cost((self.range.end - self.range.start) as usize)
    }
}

fn covers(held: &[Range<u64>], range: &Range<u64>) -> bool {
    range.is_empty() || held.iter().any(|held| held.start <= range.start && range.end <= held.end)
}
