//! Authenticates the datagrams to and from one node, and learns which incarnation is running there.
//!
//! Incarnations are random numbers, so only time can order them. A finished handshake proves that
//! the peer's incarnation was running after our side of the handshake began. When a new incarnation
//! is proved, every unfinished handshake that might be with its predecessor is dropped. Handshakes
//! that begin later cannot be answered by the predecessor, so it can never come back.
//!
//! When both nodes begin a handshake at once, both sessions are kept, and either can receive.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_protocol::{Incarnation, NodeId, Peer, Time};

use crate::envelope::{Envelope, Kind};
use crate::handshake::{HalfOpen, IncomingHello, OutgoingHello};
use crate::key::ClusterKey;
use crate::rejected::Rejected;
use crate::replay::ReplayWindow;
use crate::session::Session;

/// A peer that is quiet for this long may have lost our session.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(500);
/// How many sessions are kept. The older ones decrypt datagrams that are still on their way.
const MAX_SESSIONS: usize = 3;
/// The most incarnations whose hellos are answered at one time.
const MAX_HALF_OPEN: usize = 8;
/// How many replaced incarnations are remembered. Older ones cannot finish a handshake anyway.
const MAX_REPLACED: usize = 32;

/// What a finished handshake proves: the peer's `incarnation` was running at some time after we
/// allocated `session_id`.
#[derive(Clone, Copy)]
pub(crate) struct Proof {
    pub incarnation: Incarnation,
    pub session_id: u64,
}

pub(crate) struct Channel {
    me: Peer,
    node: NodeId,
    next_id: u64,
    /// The number of the next sealed datagram. All sessions share it, because acknowledgements and
    /// the order of heartbeats refer to it, and must stay valid when a new session brings new keys.
    next_counter: u64,
    hello: Option<OutgoingHello>,
    half_open: Vec<HalfOpen>,
    peer: Option<ProvedPeer>,
    replaced: VecDeque<Incarnation>,
}

/// The peer's incarnation that was proved last, and our sessions with it.
struct ProvedPeer {
    incarnation: Incarnation,
    /// The newest session is first, and is the one that we send on.
    sessions: VecDeque<Session>,
    seen: ReplayWindow,
    last_received: Time,
    /// The session id in the peer's latest hello that led to a session.
    last_hello: Option<u64>,
}

impl Channel {
    pub fn new(me: Peer, node: NodeId) -> Self {
        Self {
            me,
            node,
            // The first id is a hash of our incarnation, so it is far from the ids of our earlier
            // ones. Datagrams for those then match no session, and are reported as stale rather
            // than as forged.
            next_id: me.incarnation.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1,
            next_counter: 1,
            hello: None,
            half_open: Vec::new(),
            peer: None,
            replaced: VecDeque::new(),
        }
    }

    /// The id that the next handshake will get. Ids grow, so this serves as a logical clock.
    pub fn next_session_id(&self) -> u64 {
        self.next_id
    }

    /// Whether there is no session, or the newest is due to be replaced.
    pub fn needs_keys(&self) -> bool {
        self.session().is_none_or(Session::needs_rekey)
    }

    pub fn can_seal(&self) -> bool {
        self.session().is_some_and(|session| !session.is_exhausted())
    }

    pub fn is_silent(&self, now: Time) -> bool {
        self.peer.as_ref().is_none_or(|peer| now - peer.last_received >= SILENCE_TIMEOUT)
    }

    pub fn is_replaced(&self, incarnation: Incarnation) -> bool {
        self.replaced.contains(&incarnation)
    }

    /// Refuses all further handshakes with `incarnation`.
    pub fn retire(&mut self, incarnation: Incarnation) {
        self.half_open.retain(|it| it.incarnation != incarnation);
        self.replaced.truncate(MAX_REPLACED - 1);
        self.replaced.push_front(incarnation);
    }

    /// Begins a handshake, or repeats the one under way.
    pub fn write_hello(&mut self, key: &ClusterKey, out: &mut Vec<u8>) {
        let hello = self.hello.take().unwrap_or_else(|| {
            let id = self.take_id();
            OutgoingHello::new(key, self.me, self.node, id)
        });
        out.extend_from_slice(&hello.datagram);
        self.hello = Some(hello);
    }

    pub fn handle_hello(&mut self, hello: IncomingHello) -> Result<(), Rejected> {
        let (incarnation, remote_id) = (Incarnation(hello.envelope.number), hello.envelope.session);
        if self.is_replaced(incarnation) {
            return Err(Rejected::Stale(self.node));
        }
        let peer = self.peer.as_ref().filter(|peer| peer.incarnation == incarnation);
        if peer.is_some_and(|peer| Some(remote_id) <= peer.last_hello) {
            return Err(Rejected::Replay(self.node));
        }
        match self.half_open.iter_mut().find(|it| it.incarnation == incarnation) {
            Some(answered) if remote_id < answered.session.remote_id => {
                return Err(Rejected::Replay(self.node));
            }
            Some(answered) if remote_id == answered.session.remote_id => answered.due = true,
            _ => {
                self.half_open.retain(|it| it.incarnation != incarnation);
                self.half_open.truncate(MAX_HALF_OPEN - 1);
                let answered = hello.answer(self.me.incarnation, self.take_id());
                self.half_open.insert(0, answered);
            }
        }
        Ok(())
    }

    /// Writes a welcome, if one is due.
    pub fn write_welcome(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(answered) = self.half_open.iter_mut().find(|it| it.due) else { return false };
        answered.due = false;
        out.extend_from_slice(&answered.datagram);
        true
    }

    pub fn handle_welcome(
        &mut self,
        now: Time,
        envelope: &Envelope,
        datagram: &[u8],
    ) -> Result<Proof, Rejected> {
        let hello = self.hello.as_mut().ok_or(Rejected::Stale(self.node))?;
        let (incarnation, session) = hello.finish(envelope, datagram)?;
        self.hello = None;
        if self.is_replaced(incarnation) {
            return Err(Rejected::Stale(self.node));
        }
        let proof = Proof { incarnation, session_id: session.id };
        self.establish(now, incarnation, session);
        Ok(proof)
    }

    /// Writes a sealed datagram. `fill` gets its counter, and appends its contents.
    pub fn seal(&mut self, out: &mut Vec<u8>, fill: impl FnOnce(u64, &mut Vec<u8>)) {
        let session = &mut self.peer.as_mut().expect("the caller checked can_seal").sessions[0];
        let (start, number) = (out.len(), self.next_counter);
        self.next_counter += 1;
        let (from, to) = (self.me.node, self.node);
        let envelope =
            Envelope { kind: Kind::Sealed, from, to, session: session.remote_id, number };
        out.extend_from_slice(&envelope.encode());
        fill(number, out);
        session.seal(number, out, start);
    }

    /// Decrypts a sealed datagram. The first one on a half-open session finishes its handshake, and
    /// so comes with a [`Proof`].
    pub fn open<'a>(
        &mut self,
        now: Time,
        envelope: &Envelope,
        datagram: &'a mut [u8],
    ) -> Result<(&'a [u8], Option<Proof>), Rejected> {
        let Envelope { from, session: id, number: counter, .. } = *envelope;
        if let Some(peer) = &mut self.peer
            && let Some(session) = peer.sessions.iter().find(|session| session.id == id)
        {
            if peer.seen.has_seen(counter) {
                return Err(Rejected::Replay(from));
            }
            let contents = session.open(counter, datagram).ok_or(Rejected::Forged(from))?;
            peer.seen.insert(counter);
            peer.last_received = now;
            return Ok((contents, None));
        }

        let index = self.half_open.iter().position(|it| it.session.id == id);
        let index = index.ok_or(Rejected::Stale(from))?;
        let answered = &self.half_open[index];
        let known = self.peer.as_ref().filter(|known| known.incarnation == answered.incarnation);
        if known.is_some_and(|peer| peer.seen.has_seen(counter)) {
            return Err(Rejected::Replay(from));
        }
        let contents = answered.session.open(counter, datagram).ok_or(Rejected::Forged(from))?;
        let HalfOpen { incarnation, session, .. } = self.half_open.remove(index);
        let remote_id = session.remote_id;
        let peer = self.establish(now, incarnation, session);
        peer.last_hello = Some(remote_id);
        peer.seen.insert(counter);
        Ok((contents, Some(Proof { incarnation, session_id: id })))
    }

    fn establish(
        &mut self,
        now: Time,
        incarnation: Incarnation,
        session: Session,
    ) -> &mut ProvedPeer {
        if let Some(old) = self.peer.take_if(|peer| peer.incarnation != incarnation) {
            self.retire(old.incarnation);
        }
        let peer = self.peer.get_or_insert_with(|| {
            self.hello = None;
            self.half_open.retain(|it| it.incarnation == incarnation);
            let (sessions, seen) = Default::default();
            ProvedPeer { incarnation, sessions, seen, last_received: now, last_hello: None }
        });
        peer.sessions.truncate(MAX_SESSIONS - 1);
        peer.sessions.push_front(session);
        peer.last_received = now;
        peer
    }

    fn session(&self) -> Option<&Session> {
        self.peer.as_ref()?.sessions.front()
    }

    fn take_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    /// Ages the newest session as if it had sealed `datagrams` more.
    #[cfg(test)]
    pub fn age(&mut self, datagrams: u64) {
        self.peer.as_mut().unwrap().sessions[0].sealed += datagrams;
    }
}
