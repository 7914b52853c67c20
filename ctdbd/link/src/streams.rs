//! Keeps the streams with one other node. One is with the incarnation that runs there now. The
//! others hold messages for incarnations that no handshake has confirmed yet.

use ctdb_protocol::Incarnation;

use crate::channel::{Channel, Proof};
use crate::receiver::Receiver;
use crate::sender::Sender;

/// The most incarnations of one node whose streams await a handshake. At most one of them can
/// really be running.
const MAX_PENDING: usize = 16;

/// Both directions between our incarnation and one of the peer's.
#[derive(Default)]
pub(crate) struct Stream {
    pub sender: Sender,
    pub receiver: Receiver,
}

struct Slot {
    incarnation: Incarnation,
    /// The value of [`Channel::next_session_id`] when we first knew of the incarnation.
    since: u64,
    /// This is `None` once the stream is closed.
    stream: Option<Stream>,
}

#[derive(Default)]
pub(crate) struct Streams {
    /// The incarnation that the channel has sessions with.
    current: Option<Slot>,
    /// Other incarnations that the link's user has asked for a stream with, latest first. Each may
    /// be older or newer than the current one, and only a handshake can tell.
    pending: Vec<Slot>,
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

    /// The stream with `incarnation`, created if need be. The outer `None` means that the
    /// incarnation has been replaced, and the inner one that its stream is closed.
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
        let index = self.find_pending(incarnation).unwrap_or_else(|| {
            self.pending.insert(0, Slot::new(incarnation, channel.next_session_id()));
            if self.pending.len() > MAX_PENDING {
                channel.retire(self.pending.remove(MAX_PENDING).incarnation);
            }
            0
        });
        Some(&mut self.pending[index].stream)
    }

    /// Applies a finished handshake, and returns whether it was with a new incarnation.
    pub fn handle_proof(&mut self, proof: Proof, channel: &mut Channel) -> bool {
        let is_new = self.incarnation() != Some(proof.incarnation);
        if is_new {
            self.current = Some(match self.find_pending(proof.incarnation) {
                Some(index) => self.pending.remove(index),
                None => Slot::new(proof.incarnation, proof.session_id),
            });
        }
        // An incarnation that was known before the handshake began is older than the one that
        // answered it, and so is dead.
        for slot in self.pending.extract_if(.., |slot| slot.since <= proof.session_id) {
            channel.retire(slot.incarnation);
        }
        is_new
    }

    /// The bytes that are queued for incarnations that await a handshake.
    pub fn pending_bytes(&self) -> usize {
        self.pending.iter().map(Slot::backlog).sum()
    }

    pub fn backlog(&self) -> usize {
        self.current.as_ref().map_or(0, Slot::backlog) + self.pending_bytes()
    }

    fn find_pending(&self, incarnation: Incarnation) -> Option<usize> {
        self.pending.iter().position(|slot| slot.incarnation == incarnation)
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
