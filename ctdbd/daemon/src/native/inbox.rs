//! Buffers one client's input, and counts it from its arrival until its request is answered.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::Message;
use ctdb_protocol::wire::{DecodeError, Frames};

use super::header;

/// Requests up to this size do not count against the memory limits, since their number is bounded.
/// A buffer up to this size is kept for the next requests.
const SMALL: usize = 1 << 10;

#[derive(Default)]
pub struct Inbox {
    frames: Frames,
    /// The buffer in `frames` has grown large.
    grown: bool,
    /// How many bytes of a refused message have yet to arrive. They are dropped.
    skip: usize,
    /// The large requests that have no answer yet, by REQID and order of arrival.
    held: BTreeMap<(u32, u64), Held>,
    arrivals: u64,
    held_bytes: usize,
    /// The part of `held_bytes` that releases take up.
    held_releases: usize,
    /// The room that is reserved for the release that is arriving.
    pub reserved: usize,
}

struct Held {
    size: usize,
    releases: bool,
}

impl Inbox {
    /// The memory that this client's input takes up, in bytes.
    pub fn size(&self) -> usize {
        self.frames.pending().len() + self.held_bytes
    }

    /// The bytes of large releases that are unanswered, or for which room is reserved.
    pub fn releases(&self) -> usize {
        self.held_releases + self.reserved
    }

    /// The size of the long message that has partly arrived, if it can be a release.
    pub fn arriving_release(&self) -> Option<usize> {
        let (length, start) = self.frames.pending().split_first_chunk()?;
        let wanted = start.len() > MAX_PACKET && header::may_release(self.frames.pending());
        wanted.then(|| u32::from_be_bytes(*length) as usize)
    }

    pub fn is_drained(&self) -> bool {
        self.frames.pending().is_empty()
    }

    pub fn push(&mut self, packet: &[u8]) {
        let skipped = self.skip.min(packet.len());
        self.skip -= skipped;
        self.frames.push(&packet[skipped..]);
        self.grown |= self.frames.pending().len() > SMALL;
    }

    pub fn pop(&mut self) -> Result<Option<Bytes>, DecodeError> {
        let frame = self.frames.pop()?;
        if frame.is_some() {
            self.reserved = 0;
        }
        if self.grown && self.is_drained() {
            (self.frames, self.grown) = (Frames::default(), false);
        }
        Ok(frame)
    }

    /// Gives up on a long message that has partly arrived, and returns its REQID. Later messages
    /// are unharmed. Call this only after `pop` has found no whole message.
    pub fn abandon(&mut self) -> Option<u32> {
        let (length, start) = self.frames.pending().split_first_chunk()?;
        let reqid = Message::reqid_of(start).filter(|_| start.len() > MAX_PACKET)?;
        self.skip = u32::from_be_bytes(*length) as usize - start.len();
        self.frames = Frames::default();
        Some(reqid)
    }

    /// Whether a request of this size counts against the limits until it is answered.
    pub fn is_large(size: usize) -> bool {
        size > SMALL
    }

    pub fn hold(&mut self, reqid: u32, size: usize, releases: bool) {
        self.arrivals += 1;
        self.held.insert((reqid, self.arrivals), Held { size, releases });
        self.held_bytes += size;
        self.held_releases += if releases { size } else { 0 };
    }

    #[inline]
    pub fn release(&mut self, reqid: u32) {
        if self.held_bytes > 0
            && let Some((&key, _)) = self.held.range((reqid, 0)..=(reqid, u64::MAX)).next()
            && let Some(Held { size, releases }) = self.held.remove(&key)
        {
            self.held_bytes -= size;
            self.held_releases -= if releases { size } else { 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use ctdb_protocol::DbId;
    use ctdb_protocol::message::{Body, Session};

    use super::*;

    #[test]
    fn the_message_after_an_abandoned_one_arrives_whole() {
        let admin = |reqid, size| {
            Message::local(DbId(0), reqid, Body::Session(Session::Admin(vec![7; size].into())))
        };
        let mut stream = BytesMut::new();
        admin(1, 5 * MAX_PACKET).encode(&mut stream);
        admin(2, 9).encode(&mut stream);

        let (mut inbox, mut abandoned, mut arrived) = (Inbox::default(), vec![], vec![]);
        for packet in stream.chunks(MAX_PACKET) {
            inbox.push(packet);
            match inbox.pop().unwrap() {
                Some(frame) => arrived.push(Message::decode(frame).unwrap()),
                None => abandoned.extend(inbox.abandon()),
            }
        }
        assert_eq!((abandoned, arrived, inbox.size()), (vec![1], vec![admin(2, 9)], 0));
    }
}
