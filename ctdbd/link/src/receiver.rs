//! The receiving half of a stream: puts segments in order, and acknowledges them.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use ctdb_protocol::Time;
use ctdb_protocol::wire::{DecodeError, Frames};

use crate::congestion::{ACK_DELAY, MIN_WINDOW, cost};
use crate::contents::{MAX_RANGES, RECEIVE_WINDOW, Segment, put_ack};

/// Segments of this total cost are acknowledged at once, so that even a sender with the smallest
/// window never waits for [`ACK_DELAY`].
const ACK_EVERY: usize = MIN_WINDOW * 3 / 4;

#[derive(Default)]
enum AckDue {
    #[default]
    Never,
    At(Time),
    Now,
}

#[derive(Default)]
pub(crate) struct Receiver {
    /// What has arrived in order, and is not yet a whole message.
    frames: Frames,
    /// The offset of the first byte that is missing.
    next: u64,
    /// The stream's bytes from `next` on, with zeros in the gaps.
    ahead: BytesMut,
    /// The parts of `ahead` that have arrived, as sorted stream offsets. No two ranges touch.
    received: Vec<Range<u64>>,
    /// The highest counter among the datagrams that carried a segment, and when that one arrived.
    /// Acknowledgements repeat it to the sender.
    echo: Option<(u64, Time)>,
    /// The cost of the segments since the last acknowledgement.
    unacknowledged: usize,
    ack_due: AckDue,
}

impl Receiver {
    pub fn handle_segment(&mut self, now: Time, counter: u64, segment: &Segment) {
        self.echo = self.echo.max(Some((counter, now)));
        self.unacknowledged += cost(segment.data.len());
        let in_order = segment.offset == self.next && self.received.is_empty();
        if in_order {
            self.frames.push(segment.data);
            self.next += segment.data.len() as u64;
        } else {
            self.buffer(segment);
        }
        if !in_order || self.unacknowledged >= ACK_EVERY {
            self.ack_due = AckDue::Now;
        } else if let AckDue::Never = self.ack_due {
            self.ack_due = AckDue::At(now + ACK_DELAY);
        }
    }

    /// Takes the next whole message. After an error, the stream must be closed.
    pub fn pop(&mut self) -> Result<Option<Bytes>, DecodeError> {
        self.frames.pop()
    }

    /// Whether an acknowledgement is worth a datagram of its own.
    pub fn is_ready(&self) -> bool {
        matches!(self.ack_due, AckDue::Now)
    }

    /// Appends an acknowledgement. Every datagram carries one, so that losing one seldom matters.
    pub fn write_ack(&mut self, now: Time, out: &mut Vec<u8>) {
        if let Some((echo, arrived)) = self.echo {
            put_ack(out, echo, now - arrived, self.next, &self.received);
            (self.unacknowledged, self.ack_due) = (0, AckDue::Never);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.ack_due {
            AckDue::At(deadline) => Some(deadline),
            AckDue::Never | AckDue::Now => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.ack_due = AckDue::Now;
        }
    }

    /// Stores a segment that is out of order, or drops it if that would exceed a limit.
    fn buffer(&mut self, segment: &Segment) {
        let start = segment.offset.max(self.next);
        let end = segment.offset + segment.data.len() as u64;
        if end <= start || end - self.next > RECEIVE_WINDOW {
            return;
        }
        let first = self.received.partition_point(|range| range.end < start);
        let last = self.received.partition_point(|range| range.start <= end);
        let touched = &self.received[first..last];
        if touched.is_empty() && start > self.next && self.received.len() == MAX_RANGES {
            return;
        }
        let merged = touched.iter().fold(start..end, |a, b| a.start.min(b.start)..a.end.max(b.end));
        self.received.splice(first..last, [merged]);

        let place = (start - self.next) as usize..(end - self.next) as usize;
        self.ahead.resize(self.ahead.len().max(place.end), 0);
        self.ahead[place].copy_from_slice(&segment.data[(start - segment.offset) as usize..]);

        if self.received[0].start == self.next {
            let length = (self.received.remove(0).end - self.next) as usize;
            self.frames.push(&self.ahead[..length]);
            self.ahead.advance(length);
            self.next += length as u64;
        }
    }
}
