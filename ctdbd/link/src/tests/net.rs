//! The network that the tests run on.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use ctdb_protocol::{Incarnation, NodeId, Peer, Time};

use crate::event::Event;
use crate::key::ClusterKey;
use crate::limits::DEFAULT_DATAGRAM;
use crate::links::Links;
use crate::rejected::Rejected;

pub const A: usize = 0;
pub const B: usize = 1;
pub const KEY: ClusterKey = ClusterKey::from_bytes([7; 32]);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn node(end: usize) -> NodeId {
    NodeId::new(end).unwrap()
}

/// What happens to the datagrams that one end sends.
#[derive(Clone, Copy, Default)]
pub struct Path {
    pub loss: f64,
    pub duplication: f64,
    pub delay: Duration,
    /// The most extra delay. Each datagram gets a random share of it, which reorders them.
    pub jitter: Duration,
    /// The time that a byte takes on the wire. Datagrams queue for it without limit.
    pub per_byte: Duration,
    /// Datagrams above this size are dropped.
    pub max_size: Option<usize>,
}

impl Path {
    pub fn clean() -> Self {
        Self { delay: Duration::from_micros(100), ..Self::default() }
    }

    pub fn hostile() -> Self {
        Self { loss: 0.3, duplication: 0.5, jitter: ms(3), ..Self::clean() }
    }

    pub fn cut() -> Self {
        Self { loss: 1.0, ..Self::clean() }
    }
}

pub struct End {
    pub me: Peer,
    pub links: Links,
    pub path: Path,
    pub connected: Vec<Peer>,
    pub messages: Vec<(Peer, Bytes)>,
    /// When each heartbeat that arrived was sent, and when it arrived.
    pub heartbeats: Vec<(Time, Time)>,
    pub rejected: Vec<Rejected>,
    wire_free: Time,
}

impl End {
    pub fn new(end: usize, incarnation: u64, path: Path) -> Self {
        let me = Peer { node: node(end), incarnation: Incarnation(incarnation) };
        let links = Links::new(me, &KEY, DEFAULT_DATAGRAM);
        let (connected, messages, heartbeats, rejected, wire_free) = Default::default();
        Self { me, links, path, connected, messages, heartbeats, rejected, wire_free }
    }

    /// Handles a datagram, and records the events or the rejection that it causes.
    pub fn receive(&mut self, now: Time, datagram: &[u8]) -> Result<Option<NodeId>, Rejected> {
        let result = self.links.handle_datagram(now, &mut datagram.to_vec());
        self.rejected.extend(result.err());
        while let Some(event) = self.links.poll_event() {
            match event {
                Event::Connected { peer } => self.connected.push(peer),
                Event::Message { from, frame } => {
                    assert_eq!(Some(&from), self.connected.last());
                    self.messages.push((from, frame));
                }
                Event::Beat { from, payload } => {
                    assert_eq!(Some(&from), self.connected.last());
                    let sent = u64::from_be_bytes(payload[..].try_into().unwrap_or_default());
                    self.heartbeats.push((Time(sent), now));
                }
            }
        }
        result
    }

    pub fn transmit(&mut self, now: Time) -> Option<Vec<u8>> {
        let mut out = vec![0xaa];
        self.links.poll_transmit(now, &mut out)?;
        assert_eq!(out.remove(0), 0xaa, "what was in the buffer stays");
        Some(out)
    }

    pub fn send(&mut self, to: Peer, frame: &[u8]) {
        self.links.send(to, |out| {
            out.put_u32(frame.len() as u32);
            out.put_slice(frame);
        });
    }

    pub fn frames(&self) -> Vec<&[u8]> {
        self.messages.iter().map(|(_, frame)| &frame[..]).collect()
    }

    pub fn event_count(&self) -> usize {
        self.connected.len() + self.messages.len() + self.heartbeats.len()
    }
}

pub struct Net {
    pub now: Time,
    pub ends: [End; 2],
    pub rng: fastrand::Rng,
    /// When both ends send their next heartbeat. `None` turns heartbeats off.
    pub next_heartbeat: Option<Time>,
    /// Every datagram sent: when, to which end, and its bytes.
    pub log: Vec<(Time, usize, Vec<u8>)>,
    /// The datagrams on their way, as indices into `log`, by time of arrival and a serial number.
    in_transit: BTreeMap<(Time, u64), usize>,
    serial: u64,
}

impl Net {
    pub fn new(seed: u64, path: Path) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let ends = [A, B].map(|end| End::new(end, rng.u64(..), path));
        let (now, log, in_transit, serial) = Default::default();
        Self { now, ends, rng, next_heartbeat: Some(now), log, in_transit, serial }
    }

    /// Two ends that have finished their handshakes, and now have `path` between them.
    pub fn connected(seed: u64, path: Path) -> Self {
        let mut net = Self::new(seed, Path::clean());
        net.run_for(ms(10));
        assert!(net.is_connected());
        net.set_paths(path);
        net
    }

    pub fn set_paths(&mut self, path: Path) {
        self.ends.iter_mut().for_each(|end| end.path = path);
    }

    pub fn restart(&mut self, end: usize) {
        self.ends[end] = End::new(end, self.rng.u64(..), self.ends[end].path);
    }

    /// Sends to the other end's present incarnation.
    pub fn send(&mut self, from: usize, frame: &[u8]) {
        let to = self.ends[1 - from].me;
        self.ends[from].send(to, frame);
    }

    pub fn random_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// Hands one datagram straight to the other end, and returns it.
    pub fn pass(&mut self, from: usize) -> Vec<u8> {
        let datagram = self.ends[from].transmit(self.now).unwrap();
        self.ends[1 - from].receive(self.now, &datagram).unwrap();
        datagram
    }

    pub fn is_connected(&self) -> bool {
        [A, B].iter().all(|&end| self.ends[end].connected.last() == Some(&self.ends[1 - end].me))
    }

    pub fn is_idle(&self) -> bool {
        self.ends.iter().all(|end| end.links.is_idle())
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
    }

    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) {
        let end = self.now + limit;
        while !done(self) {
            assert!(self.step(end), "not done after {limit:?}");
        }
    }

    /// Runs the next thing that happens, unless that is after `limit`.
    fn step(&mut self, limit: Time) -> bool {
        self.transmit(A);
        self.transmit(B);
        let arrival = self.in_transit.first_key_value().map(|((at, _), _)| *at);
        let timeouts = self.ends.each_ref().map(|end| end.links.poll_timeout());
        let next = [arrival, self.next_heartbeat].into_iter().chain(timeouts).flatten().min();
        let Some(next) = next.filter(|next| *next <= limit) else {
            self.now = limit;
            return false;
        };
        self.now = self.now.max(next);
        if arrival == Some(next) {
            let (_, to, datagram) = &self.log[self.in_transit.pop_first().unwrap().1];
            let _ = self.ends[*to].receive(self.now, datagram);
        } else if self.next_heartbeat == Some(next) {
            self.next_heartbeat = Some(self.now + ms(100));
            for end in [A, B] {
                self.ends[end].links.send_heartbeat(node(1 - end), &self.now.0.to_be_bytes());
            }
        } else {
            self.ends.iter_mut().for_each(|end| end.links.handle_timeout(self.now));
        }
        true
    }

    fn transmit(&mut self, from: usize) {
        let end = &mut self.ends[from];
        while let Some(datagram) = end.transmit(self.now) {
            let path = end.path;
            end.wire_free = end.wire_free.max(self.now) + path.per_byte * datagram.len() as u32;
            let lost =
                self.rng.f64() < path.loss || path.max_size.is_some_and(|it| datagram.len() > it);
            let copies = if lost { 0 } else { 1 + u8::from(self.rng.f64() < path.duplication) };
            for _ in 0..copies {
                let arrival = end.wire_free + path.delay + path.jitter.mul_f64(self.rng.f64());
                self.serial += 1;
                self.in_transit.insert((arrival, self.serial), self.log.len());
            }
            self.log.push((self.now, 1 - from, datagram));
            assert!(self.log.len() < 200_000, "a busy loop");
        }
    }
}
