//! Targets for the link between daemons.
//!
//! A mutated datagram fails authentication, and so would test little. These targets therefore play
//! a peer that has the cluster key, by `docs/link.md`, and authenticate each input themselves.

use std::time::Duration;

use bytes::BufMut;
use ctdb_link::{ClusterKey, Event, Links, MAX_HEARTBEAT, Rejected, unverified_sender};
use ctdb_protocol::{Incarnation, NodeId, Peer, Time};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

const KEY: ClusterKey = ClusterKey::from_bytes([7; 32]);
const MAX_DATAGRAM: usize = 512;
const ENVELOPE: usize = 24;
/// Where an envelope has its kind, and the kinds.
const KIND: usize = 5;
const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const SEALED: u8 = 3;
/// Ends each step in an input of [`link_contents`]. Unlike a length, it survives an insertion.
const END_OF_STEP: u8 = 0xa5;
/// The sizes of the messages that the node under test is sending.
const MESSAGES: [usize; 4] = [0, 30, 700, 2000];

/// A datagram without the session's keys delivers nothing, and an authentic hello with any envelope
/// gets a welcome. Neither harms the session that exists. The input is one datagram.
pub fn link_envelope(input: &[u8]) -> bool {
    let mut node = Node::connect();
    let sender = unverified_sender(input);
    let result = node.links.handle_datagram(node.now, &mut input.to_vec());
    assert!(result.is_err() || (result == Ok(None) && input[KIND] == HELLO), "{result:?}");

    if sender.is_some() && input[KIND] == HELLO {
        let envelope = &input[..ENVELOPE];
        let mut noise = noise(envelope).build_initiator().unwrap();
        let mut hello = [envelope, &[0; 48]].concat();
        noise.write_message(&[], &mut hello[ENVELOPE..]).unwrap();
        match node.links.handle_datagram(node.now, &mut hello) {
            Ok(None) => {
                let mut welcome = Vec::new();
                assert_eq!(node.links.poll_transmit(node.now, &mut welcome), sender);
                assert_eq!((welcome[KIND], &welcome[8..ENVELOPE]), (WELCOME, &envelope[8..]));
            }
            other => assert!(matches!(other, Err(Rejected::Misdirected { .. })), "{other:?}"),
        }
    }
    assert_eq!(node.links.poll_event(), None);
    assert_eq!(node.receive(1, &[]), Ok(Some(peer(1).node)));
    sender.is_some()
}

/// No authentic contents make a node panic, spin, send an oversized datagram, or deliver more than
/// it received. The input is a series of steps: a pause in milliseconds, a counter, and contents.
pub fn link_contents(input: &[u8]) -> bool {
    let mut node = Node::connect();
    let queued = node.links.backlog(peer(1).node) as u64;
    let (mut delivered, mut accepted, mut malformed) = (0, false, false);
    node.transmit();
    for step in input.split(|&byte| byte == END_OF_STEP) {
        let [pause, counter, contents @ ..] = step else { continue };
        node.wait(*pause);
        match node.receive((*counter).into(), contents) {
            Ok(sender) => accepted |= sender.is_some(),
            Err(Rejected::Malformed(_)) => malformed = true,
            Err(other) => assert!(matches!(other, Rejected::Replay(_)), "{other:?}"),
        }
        while let Some(event) = node.links.poll_event() {
            match event {
                Event::Message { frame, .. } => delivered += 4 + frame.len(),
                Event::Beat { payload, .. } => assert!(payload.len() <= MAX_HEARTBEAT),
                Event::Connected { .. } => panic!("contents cannot change the incarnation"),
            }
        }
        node.transmit();
    }
    assert!(delivered <= input.len());
    // Only malformed contents may close the stream, and so drop what it had queued.
    let accounted = node.links.delivered(peer(1).node) + node.links.backlog(peer(1).node) as u64;
    assert!(accounted == queued || malformed);
    accepted && !malformed
}

/// The datagrams that a real peer sends as an initiator and as a responder.
pub fn envelope_corpus() -> Vec<Vec<u8>> {
    let mut corpus = Vec::new();
    for initiator in [0, 1] {
        let mut ends = [0, 1].map(|end| Links::new(peer(end), &KEY, MAX_DATAGRAM));
        ends[initiator].send_heartbeat(peer(1 - initiator).node, b"heartbeat");
        for from in [initiator, 1 - initiator, initiator] {
            let mut datagram = Vec::new();
            ends[from].poll_transmit(Time::ZERO, &mut datagram).unwrap();
            corpus.extend((from == 1).then(|| datagram.clone()));
            ends[1 - from].handle_datagram(Time::ZERO, &mut datagram).unwrap();
        }
    }
    corpus
}

/// What one real node sends to another over paths that lose every third datagram, fourth, or none.
pub fn contents_corpus() -> Vec<Vec<u8>> {
    let record = |loss_interval: u64| {
        let (mut tested, mut other, mut steps) = (Node::connect(), Node::connect(), Vec::new());
        let arrives = |(counter, _): &(u64, Vec<u8>)| counter % loss_interval != 0;
        for _ in 0..6 {
            for (counter, contents) in tested.transmit().into_iter().filter(arrives) {
                other.receive(counter, &contents).unwrap();
            }
            other.wait(2);
            for (counter, contents) in other.transmit().into_iter().filter(arrives) {
                tested.wait(1);
                tested.receive(counter, &contents).unwrap();
                let step = [&[1, counter as u8], &contents[..]].concat();
                steps.extend((!step.contains(&END_OF_STEP)).then_some(step));
            }
        }
        steps.join(&END_OF_STEP)
    };
    [3, 4, u64::MAX].map(record).into()
}

fn peer(number: usize) -> Peer {
    Peer { node: NodeId::new(number).unwrap(), incarnation: Incarnation(number as u64 + 1) }
}

fn noise(hello_envelope: &[u8]) -> snow::Builder<'_> {
    let builder = snow::Builder::new("Noise_NNpsk0_25519_AESGCM_SHA256".parse().unwrap());
    builder.psk(0, KEY.bytes()).unwrap().prologue(hello_envelope).unwrap()
}

fn nonce(counter: u64) -> Nonce {
    Nonce::try_assume_unique_for_key(&u128::from(counter).to_be_bytes()[4..]).unwrap()
}

/// A real node 0, and the keys of node 1's side of a session with it.
struct Node {
    links: Links,
    now: Time,
    /// The first 16 bytes of the envelope of node 1's sealed datagrams.
    envelope: Vec<u8>,
    sealing: LessSafeKey,
    opening: LessSafeKey,
}

impl Node {
    /// A node that has finished a handshake, and has a heartbeat and [`MESSAGES`] to send.
    fn connect() -> Self {
        let (mut links, now) = (Links::new(peer(0), &KEY, MAX_DATAGRAM), Time::ZERO);
        links.send_heartbeat(peer(1).node, b"heartbeat");
        let mut hello = Vec::new();
        links.poll_transmit(now, &mut hello).unwrap();
        let mut noise = noise(&hello[..ENVELOPE]).build_responder().unwrap();
        noise.read_message(&hello[ENVELOPE..], &mut []).unwrap();

        let envelope = |kind| [&hello[..KIND], &[kind, 1, 0], &hello[8..16]].concat();
        let mut welcome = [&envelope(WELCOME), &hello[16..ENVELOPE], &[0; 64]].concat();
        let payload = [peer(1).incarnation.0.to_be_bytes(), [0; 8]].concat();
        noise.write_message(&payload, &mut welcome[ENVELOPE..]).unwrap();
        links.handle_datagram(now, &mut welcome).unwrap();
        assert_eq!(links.poll_event(), Some(Event::Connected { peer: peer(1) }));

        for size in MESSAGES {
            links.send(peer(1), |out| {
                out.put_u32(size as u32);
                out.put_bytes(0, size);
            });
        }
        let key =
            |bytes: [u8; 32]| LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &bytes).unwrap());
        let (opening, sealing) = noise.dangerously_get_raw_split();
        Self {
            links,
            now,
            envelope: envelope(SEALED),
            sealing: key(sealing),
            opening: key(opening),
        }
    }

    /// Seals `contents`, and hands the datagram to the node.
    fn receive(&mut self, counter: u64, contents: &[u8]) -> Result<Option<NodeId>, Rejected> {
        let envelope = [&self.envelope[..], &counter.to_be_bytes()].concat();
        let (aad, mut sealed) = (Aad::from(&envelope), contents.to_vec());
        self.sealing.seal_in_place_append_tag(nonce(counter), aad, &mut sealed).unwrap();
        self.links.handle_datagram(self.now, &mut [envelope, sealed].concat())
    }

    /// Takes all that the node has to send. Returns each sealed datagram's counter and contents.
    fn transmit(&mut self) -> Vec<(u64, Vec<u8>)> {
        let (mut datagram, mut sent) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            datagram.clear();
            if self.links.poll_transmit(self.now, &mut datagram).is_none() {
                return sent;
            }
            assert!(datagram.len() <= MAX_DATAGRAM);
            let (envelope, sealed) = datagram.split_at_mut(ENVELOPE);
            if envelope[KIND] == SEALED {
                let counter = u64::from_be_bytes(*envelope.last_chunk().unwrap());
                let opened =
                    self.opening.open_in_place(nonce(counter), Aad::from(envelope), sealed);
                sent.push((counter, opened.unwrap().to_vec()));
            }
        }
        panic!("the node does not stop sending");
    }

    fn wait(&mut self, milliseconds: u8) {
        self.now += Duration::from_millis(milliseconds.into());
        self.links.handle_timeout(self.now);
        let next = self.links.poll_timeout();
        assert!(next.is_none_or(|next| next > self.now), "the event loop would spin");
    }
}
