//! What each daemon tells every other, ten times a second.

use bytes::{BufMut, Bytes};

use crate::wire::{DecodeError, Reader};
use crate::{Incarnation, NodeSet, Time};

/// A heartbeat. It is sent unreliably, since only the newest one matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// The sender's clock.
    pub stamp: Time,
    /// The newest stamp that the sender has had from the receiver.
    pub echo: Time,
    /// The life of the receiver that the echo is from.
    pub echo_of: Incarnation,
    /// The newest generation that the sender knows.
    pub generation: u64,
    /// That generation's nonce.
    pub nonce: u64,
    /// The nodes that the sender has contact with, both ways.
    pub hears: NodeSet,
    /// Counts the sender's steps in recoveries, to tell a slow recovery from a stuck one.
    pub progress: u32,
    /// How many members the sender's generation has.
    pub size: u8,
    /// The sender is a member of that generation.
    pub member: bool,
    /// The sender will not serve without the receiver until a lease after it got the echoed stamp.
    pub vouches: bool,
    /// The sender has work of its own left in a recovery, and waits for nobody to do it.
    pub busy: bool,
}

impl Heartbeat {
    /// Appends the heartbeat's bytes to `out`.
    pub fn encode(&self, out: &mut impl BufMut) {
        let Self { stamp, echo, echo_of, generation, nonce, hears, .. } = *self;
        for word in [stamp.0, echo.0, echo_of.0, generation, nonce, hears.0] {
            out.put_u64(word);
        }
        out.put_u32(self.progress);
        out.put_u8(self.size);
        out.put_u8(u8::from(self.member) | u8::from(self.vouches) << 1 | u8::from(self.busy) << 2);
    }

    /// Reads a heartbeat, and skips what later versions add to it.
    pub fn decode(payload: Bytes) -> Result<Self, DecodeError> {
        let mut from = Reader::new(payload);
        let (stamp, echo, echo_of) = (from.u64()?, from.u64()?, from.u64()?);
        let (generation, nonce, hears) = (from.u64()?, from.u64()?, from.u64()?);
        let (progress, size, flags) = (from.u32()?, from.u8()?, from.u8()?);
        Ok(Self {
            stamp: Time(stamp),
            echo: Time(echo),
            echo_of: Incarnation(echo_of),
            generation,
            nonce,
            hears: NodeSet(hears),
            progress,
            size,
            member: flags & 1 != 0,
            vouches: flags & 2 != 0,
            busy: flags & 4 != 0,
        })
    }
}
