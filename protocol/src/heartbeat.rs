//! The heartbeat that each daemon sends to every other, ten times a second.

use bytes::{BufMut, Bytes};

use crate::ids::{Incarnation, NodeSet};
use crate::time::Time;
use crate::wire::{DecodeError, Reader};

/// A heartbeat. It is sent unreliably, since only the newest one matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// The sender's clock when it sent this heartbeat.
    pub stamp: Time,
    /// The newest `stamp` that the sender has received from the receiver.
    pub echo: Time,
    /// The incarnation of the receiver that sent the echoed stamp.
    pub echo_of: Incarnation,
    /// The newest generation that the sender knows.
    pub generation: u64,
    /// That generation's random number from the VNN map. It tells apart two generations that have
    /// the same number because they come from different maps.
    pub nonce: u64,
    /// The nodes that the sender can both send to and receive from.
    pub hears: NodeSet,
    /// Counts the sender's steps in recoveries, to tell a slow recovery from a stuck one.
    pub progress: u32,
    /// How many members serve in the sender's generation.
    pub size: u8,
    /// The sender is a member of that generation.
    pub member: bool,
    /// The sender renews the receiver's lease: it promises not to serve without the receiver for
    /// the length of a lease, counted from when the echoed stamp arrived.
    pub vouches: bool,
    /// The sender is working on a recovery, and is not waiting for any other node.
    pub busy: bool,
}

impl Heartbeat {
    /// The size of a heartbeat, without what later versions add to it.
    pub const LEN: usize = 54;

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
