//! The link layer: encrypted, ordered, exactly-once messages between daemons, over datagrams.
//!
//! `docs/link.md` has the byte layouts and the rules. [`Links`] holds a `neighbour` for each node.
//! That joins a `channel`, which makes datagrams authentic and fresh, with `streams`, whose
//! `sender` and `receiver` make them reliable.

mod channel;
mod congestion;
mod contents;
mod envelope;
mod handshake;
mod key;
mod neighbour;
mod receiver;
mod rejected;
mod replay;
mod sender;
mod session;
mod streams;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::{NodeId, NodeSet, Peer, Time};
use envelope::Envelope;
pub use key::{ClusterKey, KeyError};
use neighbour::Neighbour;
pub use rejected::Rejected;

/// The largest UDP payload that fits an MTU of 1500 over both IPv4 and IPv6.
pub const DEFAULT_DATAGRAM: usize = 1452;
/// The limits that may be set on the datagrams sent. Any size is received.
pub const DATAGRAM_SIZES: RangeInclusive<usize> = 512..=65000;
/// The longest payload of a beat.
pub const MAX_BEAT: usize = 128;

/// What a peer has told us.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The next message of a stream.
    Message {
        /// The sender.
        from: Peer,
        /// The message, without its length field.
        frame: Bytes,
    },
    /// A beat that is newer than all before it from that incarnation.
    Beat {
        /// The sender.
        from: Peer,
        /// What it passed to [`Links::beat`].
        payload: Bytes,
    },
    /// A handshake has proved a new incarnation. This comes once, before its other events, and
    /// nothing follows from the one that it replaces.
    Connected {
        /// The new incarnation.
        peer: Peer,
    },
}

/// Totals over all peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Stats {
    /// Datagrams sent, of every kind.
    pub datagrams_sent: u64,
    /// Their size.
    pub bytes_sent: u64,
    /// Datagrams received and not rejected.
    pub datagrams_received: u64,
    /// Their size.
    pub bytes_received: u64,
    /// Messages received. Beats do not count.
    pub messages_received: u64,
    /// Datagrams that repeated a part of a stream.
    pub retransmissions: u64,
    /// Datagrams rejected, duplicates included.
    pub rejected: u64,
}

/// The node that a datagram says it is from. Only [`Links::handle_datagram`] can vouch for that.
pub fn claimed_sender(datagram: &[u8]) -> Option<NodeId> {
    Envelope::decode(datagram).ok().map(|envelope| envelope.from)
}

/// The links from one incarnation of this node to all other nodes.
///
/// It has no socket and no clock. After any call that changes it, drain [`Self::poll_event`] and
/// [`Self::poll_transmit`], and call [`Self::handle_timeout`] when [`Self::poll_timeout`] says.
/// Which datagrams it sends, their sizes and their times depend on those calls alone.
pub struct Links {
    me: Peer,
    key: ClusterKey,
    max_datagram: usize,
    neighbours: [Option<Box<Neighbour>>; MAX_NODES],
    /// The neighbours that may have something to send.
    dirty: NodeSet,
    /// The others that have a deadline.
    timed: NodeSet,
    /// The node that we last sent to. Nodes take turns, so that bulk delays nobody's beats.
    served: NodeId,
    events: VecDeque<Event>,
    stats: Stats,
}

impl Links {
    /// Links that send datagrams of up to `max_datagram` bytes.
    ///
    /// # Panics
    /// If the size is outside [`DATAGRAM_SIZES`].
    pub fn new(me: Peer, key: &ClusterKey, max_datagram: usize) -> Self {
        assert!(DATAGRAM_SIZES.contains(&max_datagram));
        Self {
            me,
            key: key.clone(),
            max_datagram,
            neighbours: [const { None }; MAX_NODES],
            dirty: NodeSet::EMPTY,
            timed: NodeSet::EMPTY,
            served: me.node,
            events: VecDeque::new(),
            stats: Stats::default(),
        }
    }

    /// Sets the size of the datagrams to one node. It may change at any time.
    ///
    /// # Panics
    /// If the size is outside [`DATAGRAM_SIZES`].
    pub fn set_max_datagram(&mut self, node: NodeId, max_datagram: usize) {
        assert!(DATAGRAM_SIZES.contains(&max_datagram));
        self.touch(node).max_datagram = max_datagram;
    }

    /// Queues the one frame, with its length, that `write` appends.
    ///
    /// It arrives once and in order, if both incarnations live and neither closes the stream. For
    /// a replaced or closed incarnation, `write` is not called. The caller bounds the queue, by
    /// [`Self::backlog`].
    ///
    /// # Panics
    /// If `to` is this node, or `write` appends anything but one frame of a legal size.
    pub fn send(&mut self, to: Peer, write: impl FnOnce(&mut BytesMut)) {
        assert_ne!(to.node, self.me.node, "a node has no link to itself");
        self.touch(to.node).send(to.incarnation, write);
    }

    /// Sends `payload` once, ahead of all messages, in place of any beat that has not gone yet.
    ///
    /// If the node has no session or is silent, this also starts or repeats a handshake. A beat to
    /// this node itself is ignored.
    ///
    /// # Panics
    /// If the payload is longer than [`MAX_BEAT`].
    pub fn beat(&mut self, to: NodeId, payload: &[u8]) {
        assert!(payload.len() <= MAX_BEAT);
        if to != self.me.node {
            self.touch(to).beat(payload);
        }
    }

    /// Drops the streams with `peer` for good, and its messages that have not been polled.
    /// Beats still flow.
    pub fn close(&mut self, peer: Peer) {
        self.touch(peer.node).close(peer.incarnation);
        self.events.retain(|event| !matches!(event, Event::Message { from, .. } if *from == peer));
    }

    /// Takes in a datagram, and may overwrite it.
    ///
    /// Returns its sender only if it is both authentic and fresh, which cannot be known of the
    /// first datagram of a handshake.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        datagram: &mut [u8],
    ) -> Result<Option<NodeId>, Rejected> {
        let sender = self.accept(now, datagram).inspect_err(|_| self.stats.rejected += 1)?;
        self.stats.datagrams_received += 1;
        self.stats.bytes_received += datagram.len() as u64;
        Ok(sender)
    }

    fn accept(&mut self, now: Time, datagram: &mut [u8]) -> Result<Option<NodeId>, Rejected> {
        let envelope @ Envelope { from, to, .. } = Envelope::decode(datagram)?;
        if to != self.me.node || from == to {
            return Err(Rejected::Misdirected { from, to });
        }
        self.touch(from);
        let neighbour = self.neighbours[from.index()].as_mut().expect("it was just touched");
        let fresh =
            neighbour.handle_datagram(now, &self.key, envelope, datagram, &mut self.events)?;
        Ok(fresh.then_some(from))
    }

    /// Acts on the deadlines that have passed.
    pub fn handle_timeout(&mut self, now: Time) {
        for node in (self.timed | self.dirty).iter() {
            if self.deadline(node).is_some_and(|deadline| deadline <= now) {
                self.touch(node).handle_timeout(now);
            }
        }
    }

    /// Takes the next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.stats.messages_received += u64::from(matches!(event, Event::Message { .. }));
        Some(event)
    }

    /// Appends the next datagram to `out`, and says whom it is for.
    pub fn poll_transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<NodeId> {
        let start = out.len();
        loop {
            let later = self.dirty & NodeSet(u64::MAX << self.served.get() << 1);
            let node = later.first().or(self.dirty.first())?;
            let neighbour = self.neighbours[node.index()].as_mut().expect("it was touched");
            if neighbour.transmit(now, &self.key, out, &mut self.stats) {
                self.served = node;
                self.stats.datagrams_sent += 1;
                self.stats.bytes_sent += (out.len() - start) as u64;
                return Some(node);
            }
            self.dirty.remove(node);
            match neighbour.deadline() {
                Some(_) => self.timed.insert(node),
                None => self.timed.remove(node),
            }
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        (self.timed | self.dirty).iter().filter_map(|node| self.deadline(node)).min()
    }

    /// The bytes for `node` that are unsent or unacknowledged.
    pub fn backlog(&self, node: NodeId) -> usize {
        self.neighbour(node).map_or(0, Neighbour::backlog)
    }

    /// The bytes that the current incarnation of `node` has acknowledged.
    pub fn delivered(&self, node: NodeId) -> u64 {
        self.neighbour(node).map_or(0, Neighbour::delivered)
    }

    /// Whether no node has a backlog.
    pub fn is_idle(&self) -> bool {
        self.neighbours.iter().flatten().all(|neighbour| neighbour.backlog() == 0)
    }

    /// The smoothed round trip to `node`, once it has acknowledged a message.
    pub fn round_trip(&self, node: NodeId) -> Option<Duration> {
        self.neighbour(node)?.round_trip()
    }

    /// The totals since this was made.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    fn neighbour(&self, node: NodeId) -> Option<&Neighbour> {
        self.neighbours[node.index()].as_deref()
    }

    fn deadline(&self, node: NodeId) -> Option<Time> {
        self.neighbour(node)?.deadline()
    }

    /// The neighbour, for a change that may give it something to send.
    fn touch(&mut self, node: NodeId) -> &mut Neighbour {
        self.dirty.insert(node);
        self.neighbours[node.index()]
            .get_or_insert_with(|| Box::new(Neighbour::new(self.me, node, self.max_datagram)))
    }
}
