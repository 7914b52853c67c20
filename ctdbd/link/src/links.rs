//! The crate's interface: routes each call to the link with one node, and schedules their sending.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::BytesMut;
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::{NodeId, NodeSet, Peer, Time};

use crate::envelope::Envelope;
use crate::event::{Event, Stats};
use crate::key::ClusterKey;
use crate::limits::{DATAGRAM_SIZES, MAX_HEARTBEAT};
use crate::link::Link;
use crate::notice;
use crate::rejected::Rejected;
use crate::sender::Sender;

/// The links from one incarnation of this node to all other nodes.
///
/// There is no socket and no clock. After any `&mut` call, drain [`Self::poll_event`] and
/// [`Self::poll_transmit`], and call [`Self::handle_timeout`] when [`Self::poll_timeout`] says.
/// The datagrams that are sent, their sizes and their times depend on those calls alone.
pub struct Links {
    me: Peer,
    key: ClusterKey,
    max_datagram: usize,
    links: [Option<Box<Link>>; MAX_NODES],
    /// The nodes whose link may have something to send.
    dirty: NodeSet,
    /// The nodes whose link had a deadline when it last ran out of things to send.
    timed: NodeSet,
    /// The node that we last sent to. Nodes take turns, so that bulk traffic to one node does not
    /// delay the heartbeats to the others.
    last_served: NodeId,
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
            links: [const { None }; MAX_NODES],
            dirty: NodeSet::EMPTY,
            timed: NodeSet::EMPTY,
            last_served: me.node,
            events: VecDeque::new(),
            stats: Stats::default(),
        }
    }

    /// Sets the largest datagram to send to one node. This may be called at any time.
    ///
    /// # Panics
    /// If the size is outside [`DATAGRAM_SIZES`].
    pub fn set_max_datagram(&mut self, node: NodeId, max_datagram: usize) {
        assert!(DATAGRAM_SIZES.contains(&max_datagram));
        self.link_mut(node).max_datagram = max_datagram;
    }

    /// Queues the one frame, with its length, that `write` appends.
    ///
    /// The frame arrives once and in order, if both incarnations keep running and neither closes
    /// the stream. For a replaced or closed incarnation, `write` is not called. The queue has no
    /// bound of its own, so the caller must watch [`Self::backlog`].
    ///
    /// A frame above the protocol's limit is dropped, since the receiver could not take it. Only a
    /// faulty peer can make a record that large, and it must not be able to stop this node.
    ///
    /// # Panics
    /// If `to` is this node, or `write` appends anything but one whole frame.
    pub fn send(&mut self, to: Peer, write: impl FnOnce(&mut BytesMut)) {
        assert_ne!(to.node, self.me.node, "a node has no link to itself");
        self.link_mut(to.node).send(to.incarnation, write);
    }

    /// Sends `payload` unreliably, ahead of all messages. It replaces any unsent heartbeat.
    ///
    /// If `to` has no session or is silent, this also starts or repeats a handshake. A heartbeat to
    /// this node itself is ignored.
    ///
    /// # Panics
    /// If the payload is longer than [`MAX_HEARTBEAT`].
    pub fn send_heartbeat(&mut self, to: NodeId, payload: &[u8]) {
        assert!(payload.len() <= MAX_HEARTBEAT);
        if to != self.me.node {
            self.link_mut(to).send_heartbeat(payload);
        }
    }

    /// Drops the streams with `peer` for good, and its messages that have not been polled.
    /// Heartbeats still flow.
    pub fn close(&mut self, peer: Peer) {
        self.link_mut(peer.node).close(peer.incarnation);
        self.events.retain(|event| !matches!(event, Event::Message { from, .. } if *from == peer));
    }

    /// The datagram that tells `to` of this incarnation's death. It must not be sent while the
    /// daemon runs, or while anything on its machine relies on its lease.
    pub fn death_notice(&self, to: NodeId) -> Vec<u8> {
        notice::write(&self.key, self.me, to)
    }

    /// The incarnation that has died, if `datagram` is its notice. Such a datagram is not for
    /// [`Self::handle_datagram`].
    pub fn read_death_notice(&self, datagram: &[u8]) -> Option<Peer> {
        notice::read(&self.key, self.me.node, datagram)
    }

    /// Handles a received datagram, which is decrypted in place.
    ///
    /// Returns the sender only if the datagram is authentic and no replay. For the first datagram
    /// of a handshake the latter cannot be known, so the result is `Ok(None)`.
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
        self.link_mut(from);
        let link = self.links[from.index()].as_mut().expect("link_mut has just created the link");
        let fresh = link.handle_datagram(now, &self.key, envelope, datagram, &mut self.events)?;
        Ok(fresh.then_some(from))
    }

    /// Acts on the deadlines that have passed.
    pub fn handle_timeout(&mut self, now: Time) {
        for node in (self.timed | self.dirty).iter() {
            if self.link(node).and_then(Link::deadline).is_some_and(|deadline| deadline <= now) {
                self.link_mut(node).handle_timeout(now);
            }
        }
    }

    /// Takes the next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.stats.messages_received += u64::from(matches!(event, Event::Message { .. }));
        Some(event)
    }

    /// Appends the next datagram to `out`, and returns the node to send it to.
    pub fn poll_transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<NodeId> {
        let start = out.len();
        loop {
            let later = self.dirty & NodeSet(u64::MAX << self.last_served.get() << 1);
            let node = later.first().or(self.dirty.first())?;
            let link = self.links[node.index()].as_mut().expect("a dirty node has a link");
            if link.transmit(now, &self.key, out, &mut self.stats) {
                self.last_served = node;
                self.stats.datagrams_sent += 1;
                self.stats.bytes_sent += (out.len() - start) as u64;
                return Some(node);
            }
            self.dirty.remove(node);
            match link.deadline() {
                Some(_) => self.timed.insert(node),
                None => self.timed.remove(node),
            }
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        (self.timed | self.dirty).iter().filter_map(|node| self.link(node)?.deadline()).min()
    }

    /// The bytes for `node` that are unsent or unacknowledged.
    pub fn backlog(&self, node: NodeId) -> usize {
        self.link(node).map_or(0, |link| link.streams.backlog())
    }

    /// The bytes that the current incarnation of `node` has acknowledged.
    pub fn delivered(&self, node: NodeId) -> u64 {
        self.sender(node).map_or(0, Sender::delivered)
    }

    /// Whether no node has a backlog.
    pub fn is_idle(&self) -> bool {
        self.links.iter().flatten().all(|link| link.streams.backlog() == 0)
    }

    /// The smoothed round trip to `node`, once it has acknowledged a message.
    pub fn round_trip(&self, node: NodeId) -> Option<Duration> {
        self.sender(node)?.round_trip()
    }

    /// The totals since [`Self::new`].
    pub fn stats(&self) -> Stats {
        self.stats
    }

    fn link(&self, node: NodeId) -> Option<&Link> {
        self.links[node.index()].as_deref()
    }

    fn sender(&self, node: NodeId) -> Option<&Sender> {
        Some(&self.link(node)?.streams.current()?.sender)
    }

    /// The link to `node`, created if need be. The caller may give it something to send, so the
    /// node becomes dirty.
    pub(crate) fn link_mut(&mut self, node: NodeId) -> &mut Link {
        self.dirty.insert(node);
        self.links[node.index()]
            .get_or_insert_with(|| Box::new(Link::new(self.me, node, self.max_datagram)))
    }
}
