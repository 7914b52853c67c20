//! Which incarnations of one node we have streams with.

use ctdb_protocol::Incarnation;

use super::channel::{Channel, Proof};
use super::receiver::Receiver;
use super::sender::Sender;

/// The most unproved incarnations of one node that we wait for. At most one of them is alive.
const MAX_AWAITED: usize = 16;

/// Both directions between our incarnation and one of the peer's.
#[derive(Default)]
pub(super) struct Stream {
    pub sender: Sender,
    pub receiver: Receiver,
}

struct Slot {
    incarnation: Incarnation,
    /// The [`Channel::moment`] when we first knew of the incarnation.
    since: u64,
    /// Nothing, once it is closed.
    stream: Option<Stream>,
}

#[derive(Default)]
pub(super) struct Streams {
    /// The incarnation that the channel leads to.
    current: Option<Slot>,
    /// Those that our caller has named, and that may be older or newer. Latest first.
    awaited: Vec<Slot>,
}

impl Streams {
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.current.as_ref().map(|slot| slot.incarnation)
    }

    pub fn current(&self) -> Option<&Stream> {
        self.current.as_ref()?.stream.as_ref()
    }

    pub fn current_mut(&mut self) -> Option<&mut Stream> {
        self.current.as_mut()?.stream.as_mut()
    }

    /// The place of the stream with `incarnation`, unless that is known to have been replaced.
    pub fn entry(
        &mut self,
        incarnation: Incarnation,
        channel: &mut Channel,
    ) -> Option<&mut Option<Stream>> {
        if self.incarnation() == Some(incarnation) {
            return self.current.as_mut().map(|slot| &mut slot.stream);
        }
        if channel.is_replaced(incarnation) {
            return None;
        }
        let index = self.find_awaited(incarnation).unwrap_or_else(|| {
            self.awaited.insert(0, Slot::new(incarnation, channel.moment()));
            if self.awaited.len() > MAX_AWAITED {
                channel.retire(self.awaited.remove(MAX_AWAITED).incarnation);
            }
            0
        });
        Some(&mut self.awaited[index].stream)
    }

    /// Follows a finished handshake, and returns whether it was with a new incarnation.
    pub fn handle_proof(&mut self, proof: Proof, channel: &mut Channel) -> bool {
        let is_new = self.incarnation() != Some(proof.incarnation);
        if is_new {
            self.current = Some(match self.find_awaited(proof.incarnation) {
                Some(index) => self.awaited.remove(index),
                None => Slot::new(proof.incarnation, proof.moment),
            });
        }
        // Whatever existed before the handshake began is older than what answered it.
        for slot in self.awaited.extract_if(.., |slot| slot.since <= proof.moment) {
            channel.retire(slot.incarnation);
        }
        is_new
    }

    /// The bytes that wait for a handshake.
    pub fn awaiting(&self) -> usize {
        self.awaited.iter().map(Slot::backlog).sum()
    }

    pub fn backlog(&self) -> usize {
        self.current.as_ref().map_or(0, Slot::backlog) + self.awaiting()
    }

    fn find_awaited(&self, incarnation: Incarnation) -> Option<usize> {
        self.awaited.iter().position(|slot| slot.incarnation == incarnation)
    }
}

impl Slot {
    fn new(incarnation: Incarnation, since: u64) -> Self {
        Self { incarnation, since, stream: Some(Stream::default()) }
    }

    fn backlog(&self) -> usize {
        self.stream.as_ref().map_or(0, |stream| stream.sender.backlog())
    }
}
