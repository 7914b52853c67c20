//! The two messages of the Noise handshake: the initiator's hello and the responder's welcome.

use bytes::{Buf, BufMut};
use ctdb_protocol::{Incarnation, NodeId, Peer};
use snow::{Builder, HandshakeState};

use crate::envelope::{Envelope, Kind};
use crate::key::ClusterKey;
use crate::rejected::Rejected;
use crate::session::{Session, TAG};

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PUBLIC_KEY: usize = 32;
/// A welcome carries the responder's incarnation, and its id for the session.
const WELCOME_PAYLOAD: usize = 16;
const HELLO: usize = Envelope::LENGTH + PUBLIC_KEY + TAG;
const WELCOME: usize = HELLO + WELCOME_PAYLOAD;

/// A handshake that we began.
pub(crate) struct OutgoingHello {
    id: u64,
    noise: HandshakeState,
    /// Every repeat has the same bytes, so that an answer to any of them will do.
    pub datagram: [u8; HELLO],
}

/// An authentic hello from a peer. It may still be a replay.
pub(crate) struct IncomingHello {
    pub envelope: Envelope,
    noise: HandshakeState,
}

/// A handshake that we have answered. The hello may have been a replay, so the session is not
/// trusted until the peer sends a sealed datagram on it.
pub(crate) struct HalfOpen {
    pub incarnation: Incarnation,
    pub session: Session,
    pub datagram: [u8; WELCOME],
    /// Whether the welcome in `datagram` is waiting to be sent, or sent again.
    pub due: bool,
}

impl OutgoingHello {
    pub fn new(key: &ClusterKey, me: Peer, to: NodeId, id: u64) -> Self {
        let number = me.incarnation.0;
        let envelope = Envelope { kind: Kind::Hello, from: me.node, to, session: id, number };
        let mut noise = start(key, &envelope, |builder| builder.build_initiator());
        let datagram = write(&mut noise, &envelope, &[]);
        Self { id, noise, datagram }
    }

    /// Reads a welcome. After an error, the handshake can still finish with the genuine welcome.
    pub fn finish(
        &mut self,
        envelope: &Envelope,
        welcome: &[u8],
    ) -> Result<(Incarnation, Session), Rejected> {
        if Envelope::decode(&self.datagram).map(|hello| answer_to(&hello)) != Ok(*envelope) {
            return Err(Rejected::Stale(envelope.from));
        }
        let mut payload = [0; WELCOME_PAYLOAD];
        if welcome.len() != WELCOME
            || self.noise.read_message(&welcome[Envelope::LENGTH..], &mut payload).is_err()
        {
            return Err(Rejected::Forged(envelope.from));
        }
        let mut payload = &payload[..];
        let (incarnation, remote_id) = (Incarnation(payload.get_u64()), payload.get_u64());
        let (sealing, opening) = self.noise.dangerously_get_raw_split();
        Ok((incarnation, Session::new(self.id, remote_id, &sealing, &opening)))
    }
}

impl IncomingHello {
    /// Checks a hello. This takes no public-key operation, so a flood without the key costs little.
    pub fn read(key: &ClusterKey, envelope: Envelope, hello: &[u8]) -> Result<Self, Rejected> {
        if hello.len() != HELLO {
            return Err(Rejected::NotOurs);
        }
        let mut noise = start(key, &envelope, |builder| builder.build_responder());
        match noise.read_message(&hello[Envelope::LENGTH..], &mut []) {
            Ok(_) => Ok(Self { envelope, noise }),
            Err(_) => Err(Rejected::WrongKey(envelope.from)),
        }
    }

    pub fn answer(mut self, me: Incarnation, id: u64) -> HalfOpen {
        let mut payload = [0; WELCOME_PAYLOAD];
        let mut out = &mut payload[..];
        out.put_u64(me.0);
        out.put_u64(id);
        let datagram = write(&mut self.noise, &answer_to(&self.envelope), &payload);
        let (opening, sealing) = self.noise.dangerously_get_raw_split();
        let session = Session::new(id, self.envelope.session, &sealing, &opening);
        HalfOpen { incarnation: Incarnation(self.envelope.number), session, datagram, due: true }
    }
}

/// A welcome's envelope follows from the hello's, so the prologue authenticates both.
fn answer_to(hello: &Envelope) -> Envelope {
    Envelope { kind: Kind::Welcome, from: hello.to, to: hello.from, ..*hello }
}

fn start(
    key: &ClusterKey,
    hello: &Envelope,
    build: impl FnOnce(Builder) -> Result<HandshakeState, snow::Error>,
) -> HandshakeState {
    let prologue = hello.encode();
    PROTOCOL
        .parse()
        .and_then(|protocol| Builder::new(protocol).psk(0, key.bytes())?.prologue(&prologue))
        .and_then(build)
        .expect("snow is built with this protocol's primitives")
}

fn write<const N: usize>(
    noise: &mut HandshakeState,
    envelope: &Envelope,
    payload: &[u8],
) -> [u8; N] {
    let mut datagram = [0; N];
    let (front, message) = datagram.split_at_mut(Envelope::LENGTH);
    front.copy_from_slice(&envelope.encode());
    noise
        .write_message(payload, message)
        .expect("the handshake is at a step that writes, and it fits");
    datagram
}
