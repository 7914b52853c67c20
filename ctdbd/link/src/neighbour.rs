//! The link with one node: joins its channel and its streams, and chooses what to send next.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::{Incarnation, NodeId, Peer, Time};

use super::channel::{Channel, Proof};
use super::congestion::MAX_TIMEOUT;
use super::contents::{Contents, SEGMENT_HEADER, put_beat, put_segment};
use super::envelope::{Envelope, Kind};
use super::handshake::Greeting;
use super::session::TAG;
use super::streams::{Stream, Streams};
use super::{ClusterKey, Event, Rejected, Stats};

const FIRST_RETRY: Duration = Duration::from_millis(10);
/// After this many hellos, only beats and waiting messages cause more.
const QUICK_HELLOS: u32 = 5;

pub(super) struct Neighbour {
    node: NodeId,
    pub max_datagram: usize,
    pub channel: Channel,
    streams: Streams,
    /// Our newest beat, and whether it has yet to go.
    beat: Vec<u8>,
    beat_due: bool,
    /// The counter of the peer's newest beat.
    beat_heard: u64,
    /// The responder learns that a handshake is fresh from our first sealed datagram.
    confirmation_due: bool,
    /// Whether to send a hello now, should the channel need one.
    check_channel: bool,
    hellos: u32,
    retry_at: Option<Time>,
}

impl Neighbour {
    pub fn new(me: Peer, node: NodeId, max_datagram: usize) -> Self {
        Self {
            node,
            max_datagram,
            channel: Channel::new(me, node),
            streams: Streams::default(),
            beat: Vec::new(),
            beat_due: false,
            beat_heard: 0,
            confirmation_due: false,
            check_channel: false,
            hellos: 0,
            retry_at: None,
        }
    }

    pub fn send(&mut self, to: Incarnation, write: impl FnOnce(&mut BytesMut)) {
        if let Some(Some(stream)) = self.streams.entry(to, &mut self.channel) {
            stream.sender.push(write);
        }
    }

    pub fn beat(&mut self, payload: &[u8]) {
        payload.clone_into(&mut self.beat);
        (self.beat_due, self.check_channel) = (true, true);
    }

    pub fn close(&mut self, incarnation: Incarnation) {
        if let Some(stream) = self.streams.entry(incarnation, &mut self.channel) {
            *stream = None;
        }
    }

    pub fn backlog(&self) -> usize {
        self.streams.backlog()
    }

    pub fn delivered(&self) -> u64 {
        self.streams.current().map_or(0, |stream| stream.sender.delivered())
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.streams.current()?.sender.round_trip()
    }

    /// Returns whether the datagram is known to be fresh.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        key: &ClusterKey,
        envelope: Envelope,
        datagram: &mut [u8],
        events: &mut VecDeque<Event>,
    ) -> Result<bool, Rejected> {
        match envelope.kind {
            Kind::Hello => self.channel.handle_hello(Greeting::read(key, envelope, datagram)?)?,
            Kind::Welcome => {
                let proof = self.channel.handle_welcome(now, &envelope, datagram)?;
                self.handle_proof(proof, events);
                self.confirmation_due = true;
            }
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
            self.beat_heard = 0;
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
        let incarnation = self.streams.incarnation().expect("a session comes with a proof");
        let from = Peer { node: self.node, incarnation };
        if let Some(payload) = contents.beat
            && counter > self.beat_heard
        {
            self.beat_heard = counter;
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
        // After a false length, the stream cannot be cut into messages again.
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
        let needed = self.channel.needs_keys() || self.streams.awaiting() > 0;
        let unattended = needed && self.retry_at.is_none() && self.backlog() > 0;
        if !mem::take(&mut self.check_channel) && !unattended {
            return false;
        }
        if !needed && !self.channel.is_silent(now) {
            (self.hellos, self.retry_at) = (0, None);
            return false;
        }
        self.channel.write_hello(key, out);
        let wait = (FIRST_RETRY * (1 << self.hellos)).min(MAX_TIMEOUT);
        self.hellos = (self.hellos + 1).min(QUICK_HELLOS);
        let retry = self.hellos < QUICK_HELLOS || (needed && self.backlog() > 0);
        self.retry_at = retry.then_some(now + wait);
        true
    }

    fn write_sealed(&mut self, now: Time, out: &mut Vec<u8>, stats: &mut Stats) -> bool {
        let stream = self.streams.current_mut();
        let ready = stream.as_ref().is_some_and(|s| s.sender.is_ready() || s.receiver.is_ready());
        if !(ready || self.beat_due || self.confirmation_due) || !self.channel.can_seal() {
            return false;
        }
        self.confirmation_due = false;
        let end = out.len() + self.max_datagram - TAG;
        self.channel.seal(out, |counter, out| {
            if mem::take(&mut self.beat_due) {
                put_beat(out, &self.beat);
            }
            let Some(Stream { sender, receiver }) = stream else { return };
            receiver.write_ack(now, out);
            if sender.is_ready() {
                let room = end - out.len() - SEGMENT_HEADER;
                let (segment, repeated) = sender.next_segment(now, counter, room);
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
        self.check_channel |= self.retry_at.take_if(|deadline| *deadline <= now).is_some();
        if let Some(Stream { sender, receiver }) = self.streams.current_mut() {
            receiver.handle_timeout(now);
            self.check_channel |= sender.handle_timeout(now);
        }
    }
}
