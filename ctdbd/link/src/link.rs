//! The link with one node: joins its channel and its streams, and chooses what to send next.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::{Incarnation, NodeId, Peer, Time};

use crate::channel::{Channel, Proof};
use crate::congestion::MAX_PROBE_TIMEOUT;
use crate::contents::{Contents, SEGMENT_HEADER, put_heartbeat, put_segment};
use crate::envelope::{Envelope, Kind};
use crate::event::{Event, Stats};
use crate::handshake::IncomingHello;
use crate::key::ClusterKey;
use crate::rejected::Rejected;
use crate::session::TAG;
use crate::streams::{Stream, Streams};

/// The wait before a hello is first repeated. It doubles with each repeat.
const FIRST_HELLO_TIMEOUT: Duration = Duration::from_millis(10);
/// After this many hellos, only heartbeats and queued messages cause further ones.
const QUICK_HELLOS: u32 = 5;

pub(crate) struct Link {
    node: NodeId,
    pub max_datagram: usize,
    pub channel: Channel,
    pub streams: Streams,
    /// The payload of our newest heartbeat.
    heartbeat: Vec<u8>,
    heartbeat_due: bool,
    /// The counter of the datagram that brought the peer's newest heartbeat.
    heartbeat_counter: u64,
    /// A sealed datagram must be sent, even an empty one, to finish the responder's handshake.
    confirmation_due: bool,
    /// The next transmission is to be a hello, if the channel needs one.
    hello_check_due: bool,
    /// How many hellos the current handshake has sent, up to [`QUICK_HELLOS`].
    hellos: u32,
    /// When the hello is to be repeated.
    retry_at: Option<Time>,
}

impl Link {
    pub fn new(me: Peer, node: NodeId, max_datagram: usize) -> Self {
        Self {
            node,
            max_datagram,
            channel: Channel::new(me, node),
            streams: Streams::default(),
            heartbeat: Vec::new(),
            heartbeat_due: false,
            heartbeat_counter: 0,
            confirmation_due: false,
            hello_check_due: false,
            hellos: 0,
            retry_at: None,
        }
    }

    pub fn send(&mut self, to: Incarnation, write: impl FnOnce(&mut BytesMut)) {
        if let Some(Some(stream)) = self.streams.entry(to, &mut self.channel) {
            stream.sender.push(write);
        }
    }

    pub fn send_heartbeat(&mut self, payload: &[u8]) {
        payload.clone_into(&mut self.heartbeat);
        (self.heartbeat_due, self.hello_check_due) = (true, true);
    }

    pub fn close(&mut self, incarnation: Incarnation) {
        if let Some(stream) = self.streams.entry(incarnation, &mut self.channel) {
            *stream = None;
        }
    }

    /// Returns whether the datagram is known to be no replay.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        key: &ClusterKey,
        envelope: Envelope,
        datagram: &mut [u8],
        events: &mut VecDeque<Event>,
    ) -> Result<bool, Rejected> {
        match envelope.kind {
            Kind::Hello => {
                self.channel.handle_hello(IncomingHello::read(key, envelope, datagram)?)?
            }
            Kind::Welcome => {
                let proof = self.channel.handle_welcome(now, &envelope, datagram)?;
                self.handle_proof(proof, events);
                self.confirmation_due = true;
            }
            // The caller has taken an authentic notice already.
            Kind::Notice => return Err(Rejected::Forged(self.node)),
            Kind::Sealed => {
                let (contents, proof) = self.channel.open(now, &envelope, datagram)?;
                if let Some(proof) = proof {
                    self.handle_proof(proof, events);
                }
                let contents = Contents::decode(contents).ok_or(Rejected::Malformed(self.node))?;
                self.handle_contents(now, envelope.number, contents, events)?;
            }
        }
        Ok(envelope.kind != Kind::Hello)
    }

    fn handle_proof(&mut self, proof: Proof, events: &mut VecDeque<Event>) {
        (self.hellos, self.retry_at) = (0, None);
        if self.streams.handle_proof(proof, &mut self.channel) {
            self.heartbeat_counter = 0;
            let peer = Peer { node: self.node, incarnation: proof.incarnation };
            events.push_back(Event::Connected { peer });
        }
    }

    fn handle_contents(
        &mut self,
        now: Time,
        counter: u64,
        contents: Contents,
        events: &mut VecDeque<Event>,
    ) -> Result<(), Rejected> {
        let incarnation = self.streams.incarnation().ok_or(Rejected::Stale(self.node))?;
        let from = Peer { node: self.node, incarnation };
        if let Some(payload) = contents.heartbeat
            && counter > self.heartbeat_counter
        {
            self.heartbeat_counter = counter;
            events.push_back(Event::Beat { from, payload: Bytes::copy_from_slice(payload) });
        }
        let Some(Stream { sender, receiver }) = self.streams.current_mut() else { return Ok(()) };
        if let Some(ack) = &contents.ack {
            sender.handle_ack(now, ack);
        }
        let Some(segment) = &contents.segment else { return Ok(()) };
        receiver.handle_segment(now, counter, segment);
        while let Ok(popped) = receiver.pop() {
            let Some(frame) = popped else { return Ok(()) };
            events.push_back(Event::Message { from, frame });
        }
        // After a length above the limit, the start of the next message cannot be found.
        self.close(incarnation);
        Err(Rejected::Malformed(self.node))
    }

    /// Appends a datagram, if there is one to send.
    pub fn transmit(
        &mut self,
        now: Time,
        key: &ClusterKey,
        out: &mut Vec<u8>,
        stats: &mut Stats,
    ) -> bool {
        self.channel.write_welcome(out)
            || self.write_hello(now, key, out)
            || self.write_sealed(now, out, stats)
    }

    fn write_hello(&mut self, now: Time, key: &ClusterKey, out: &mut Vec<u8>) -> bool {
        let needed = self.channel.needs_keys() || self.streams.pending_bytes() > 0;
        let blocks_messages = needed && self.retry_at.is_none() && self.streams.backlog() > 0;
        if !mem::take(&mut self.hello_check_due) && !blocks_messages {
            return false;
        }
        if !needed && !self.channel.is_silent(now) {
            (self.hellos, self.retry_at) = (0, None);
            return false;
        }
        self.channel.write_hello(key, out);
        let wait = (FIRST_HELLO_TIMEOUT * (1 << self.hellos)).min(MAX_PROBE_TIMEOUT);
        self.hellos = (self.hellos + 1).min(QUICK_HELLOS);
        let retry = self.hellos < QUICK_HELLOS || (needed && self.streams.backlog() > 0);
        self.retry_at = retry.then_some(now + wait);
        true
    }

    fn write_sealed(&mut self, now: Time, out: &mut Vec<u8>, stats: &mut Stats) -> bool {
        let stream = self.streams.current_mut();
        let ready = stream.as_ref().is_some_and(|s| s.sender.is_ready() || s.receiver.is_ready());
        if !(ready || self.heartbeat_due || self.confirmation_due) || !self.channel.can_seal() {
            return false;
        }
        self.confirmation_due = false;
        let start = out.len();
        self.channel.seal(out, |counter, out| {
            if mem::take(&mut self.heartbeat_due) {
                put_heartbeat(out, &self.heartbeat);
            }
            let Some(Stream { sender, receiver }) = stream else { return };
            receiver.write_ack(now, out);
            if sender.is_ready() {
                let overhead = out.len() - start + SEGMENT_HEADER + TAG;
                let (segment, repeated) =
                    sender.next_segment(now, counter, self.max_datagram, overhead);
                put_segment(out, &segment);
                stats.retransmissions += u64::from(repeated);
            }
        });
        true
    }

    pub fn deadline(&self) -> Option<Time> {
        let stream = self.streams.current();
        let sender = stream.and_then(|stream| stream.sender.deadline());
        let receiver = stream.and_then(|stream| stream.receiver.deadline());
        [self.retry_at, sender, receiver].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.hello_check_due |= self.retry_at.take_if(|deadline| *deadline <= now).is_some();
        if let Some(Stream { sender, receiver }) = self.streams.current_mut() {
            receiver.handle_timeout(now);
            self.hello_check_due |= sender.handle_timeout(now);
        }
    }
}
