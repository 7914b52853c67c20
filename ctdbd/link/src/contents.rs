//! The plain text of a sealed datagram: a heartbeat, an acknowledgement and a segment of a stream.
//! Each of the three is optional.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::limits::MAX_HEARTBEAT;

/// The most ranges in an acknowledgement. With this many and a heartbeat, the smallest datagram
/// still has room for a segment.
pub(crate) const MAX_RANGES: usize = 32;
/// How far a segment may end beyond the first byte that is not acknowledged.
pub(crate) const RECEIVE_WINDOW: u64 = 256 << 10;
/// The bytes in front of a segment's data.
pub(crate) const SEGMENT_HEADER: usize = 9;

const HEARTBEAT: u8 = 1;
const ACK: u8 = 2;
const SEGMENT: u8 = 3;

#[derive(Default)]
pub(crate) struct Contents<'a> {
    pub heartbeat: Option<&'a [u8]>,
    pub ack: Option<Ack<'a>>,
    pub segment: Option<Segment<'a>>,
}

/// An acknowledgement. It describes everything that the receiver has of a stream.
pub(crate) struct Ack<'a> {
    /// The highest counter of a datagram that brought a segment.
    pub echo: u64,
    /// How long ago that datagram arrived.
    pub delay: Duration,
    /// The offset of the first byte that is missing.
    pub next: u64,
    ranges: &'a [u8],
}

/// A run of a stream's bytes.
pub(crate) struct Segment<'a> {
    pub offset: u64,
    pub data: &'a [u8],
}

impl<'a> Contents<'a> {
    pub fn decode(mut rest: &'a [u8]) -> Option<Self> {
        let mut contents = Self::default();
        while let Ok(part) = rest.try_get_u8() {
            match part {
                HEARTBEAT => {
                    let length =
                        Some(rest.try_get_u8().ok()?.into()).filter(|&n| n <= MAX_HEARTBEAT)?;
                    contents.heartbeat = Some(rest.split_off(..length)?);
                }
                ACK => contents.ack = Some(Ack::decode(&mut rest)?),
                SEGMENT => {
                    let offset = rest.try_get_u64().ok()?;
                    offset.checked_add(rest.len() as u64)?;
                    contents.segment = Some(Segment { offset, data: rest });
                    break;
                }
                _ => return None,
            }
        }
        Some(contents)
    }
}

impl<'a> Ack<'a> {
    fn decode(rest: &mut &'a [u8]) -> Option<Self> {
        let echo = rest.try_get_u64().ok()?;
        let delay = Duration::from_micros(rest.try_get_u32().ok()?.into());
        let next = rest.try_get_u64().ok()?;
        let count = Some(usize::from(rest.try_get_u8().ok()?)).filter(|&n| n <= MAX_RANGES)?;
        Some(Self { echo, delay, next, ranges: rest.split_off(..8 * count)? })
    }

    /// The ranges beyond `next` that have arrived.
    pub fn received(&self) -> impl Iterator<Item = Range<u64>> {
        let at = |distance: u32| self.next.saturating_add(distance.into());
        self.ranges.chunks_exact(8).map(move |mut pair| at(pair.get_u32())..at(pair.get_u32()))
    }
}

pub(crate) fn put_heartbeat(out: &mut Vec<u8>, payload: &[u8]) {
    out.put_slice(&[HEARTBEAT, payload.len() as u8]);
    out.put_slice(payload);
}

pub(crate) fn put_ack(
    out: &mut Vec<u8>,
    echo: u64,
    delay: Duration,
    next: u64,
    received: &[Range<u64>],
) {
    out.put_u8(ACK);
    out.put_u64(echo);
    out.put_u32(delay.as_micros().try_into().unwrap_or(u32::MAX));
    out.put_u64(next);
    out.put_u8(received.len() as u8);
    for range in received {
        out.put_u32((range.start - next) as u32);
        out.put_u32((range.end - next) as u32);
    }
}

/// Writes a segment, which must come last.
pub(crate) fn put_segment(out: &mut Vec<u8>, segment: &Segment) {
    out.put_u8(SEGMENT);
    out.put_u64(segment.offset);
    out.put_slice(segment.data);
}
