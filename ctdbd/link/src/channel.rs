//! Authenticated datagrams to and from one node, and the proof of which incarnation is there.
//!
//! Incarnations are random, so only time can order them. A finished handshake proves that the peer
//! lived after our side of it began. Hence, once an incarnation is proved, every unfinished
//! handshake that might be with its predecessor is dropped, and no later one can be.
//!
//! When both nodes begin at once, both sessions stand: either is good for receiving.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use ctdb_protocol::{Incarnation, NodeId, Peer, Time};

use super::envelope::{Envelope, Kind};
use super::handshake::{Greeting, Hello, Offer};
use super::replay::ReplayWindow;
use super::session::Session;
use super::{ClusterKey, Rejected};

/// A peer that is quiet for this long may have lost our session.
const SILENCE: Duration = Duration::from_millis(500);
/// Old sessions are kept for datagrams that are still on their way.
const MAX_SESSIONS: usize = 3;
/// The most incarnations whose hellos are answered at one time.
const MAX_OFFERS: usize = 8;
/// How many replaced incarnations are remembered. Older ones cannot finish a handshake anyway.
const MAX_REPLACED: usize = 32;

/// `incarnation` was alive after [`Channel::moment`] had reached `moment`.
#[derive(Clone, Copy)]
pub(super) struct Proof {
    pub incarnation: Incarnation,
    pub moment: u64,
}

pub(super) struct Channel {
    me: Peer,
    node: NodeId,
    next_id: u64,
    /// One sequence for all sessions, so that acknowledgements and beats need not know of them.
    next_counter: u64,
    hello: Option<Hello>,
    offers: Vec<Offer>,
    contact: Option<Contact>,
    replaced: VecDeque<Incarnation>,
}

/// The incarnation that was proved last.
struct Contact {
    incarnation: Incarnation,
    /// Newest first. We send on the newest.
    sessions: VecDeque<Session>,
    seen: ReplayWindow,
    heard: Time,
    /// The id of its latest hello that led to a session.
    last_hello: Option<u64>,
}

impl Channel {
    pub fn new(me: Peer, node: NodeId) -> Self {
        Self {
            me,
            node,
            // Far from the ids of our other lives, whose traffic is then stale rather than forged.
            next_id: me.incarnation.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1,
            next_counter: 1,
            hello: None,
            offers: Vec::new(),
            contact: None,
            replaced: VecDeque::new(),
        }
    }

    /// A number that is above the `moment` of every handshake begun so far, and of no later one.
    pub fn moment(&self) -> u64 {
        self.next_id
    }

    /// Whether there is no session, or it is time for the next.
    pub fn needs_keys(&self) -> bool {
        self.session().is_none_or(Session::is_worn)
    }

    pub fn can_seal(&self) -> bool {
        self.session().is_some_and(|session| !session.is_spent())
    }

    pub fn is_silent(&self, now: Time) -> bool {
        self.contact.as_ref().is_none_or(|contact| now - contact.heard >= SILENCE)
    }

    pub fn is_replaced(&self, incarnation: Incarnation) -> bool {
        self.replaced.contains(&incarnation)
    }

    /// Refuses all further handshakes with `incarnation`.
    pub fn retire(&mut self, incarnation: Incarnation) {
        self.offers.retain(|offer| offer.incarnation != incarnation);
        self.replaced.truncate(MAX_REPLACED - 1);
        self.replaced.push_front(incarnation);
    }

    /// Begins a handshake, or repeats the one under way.
    pub fn write_hello(&mut self, key: &ClusterKey, out: &mut Vec<u8>) {
        let hello = self.hello.take().unwrap_or_else(|| {
            let id = self.take_id();
            Hello::new(key, self.me, self.node, id)
        });
        out.extend_from_slice(&hello.datagram);
        self.hello = Some(hello);
    }

    pub fn handle_hello(&mut self, greeting: Greeting) -> Result<(), Rejected> {
        let (incarnation, remote_id) = (greeting.incarnation(), greeting.remote_id());
        if self.is_replaced(incarnation) {
            return Err(Rejected::Stale(self.node));
        }
        let contact = self.contact.as_ref().filter(|contact| contact.incarnation == incarnation);
        if contact.is_some_and(|contact| Some(remote_id) <= contact.last_hello) {
            return Err(Rejected::Replay(self.node));
        }
        match self.offers.iter_mut().find(|offer| offer.incarnation == incarnation) {
            Some(offer) if remote_id < offer.session.remote_id => {
                return Err(Rejected::Replay(self.node));
            }
            Some(offer) if remote_id == offer.session.remote_id => offer.due = true,
            _ => {
                self.offers.retain(|offer| offer.incarnation != incarnation);
                self.offers.truncate(MAX_OFFERS - 1);
                let offer = greeting.answer(self.me.incarnation, self.take_id());
                self.offers.insert(0, offer);
            }
        }
        Ok(())
    }

    /// Writes a welcome, if one is due.
    pub fn write_welcome(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(offer) = self.offers.iter_mut().find(|offer| offer.due) else { return false };
        offer.due = false;
        out.extend_from_slice(&offer.datagram);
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
        let proof = Proof { incarnation, moment: session.id };
        self.establish(now, incarnation, session);
        Ok(proof)
    }

    /// Writes a sealed datagram. `fill` gets its counter, and appends its contents.
    pub fn seal(&mut self, out: &mut Vec<u8>, fill: impl FnOnce(u64, &mut Vec<u8>)) {
        let session = &mut self.contact.as_mut().expect("the caller checked can_seal").sessions[0];
        let (start, number) = (out.len(), self.next_counter);
        self.next_counter += 1;
        let (from, to) = (self.me.node, self.node);
        let envelope =
            Envelope { kind: Kind::Sealed, from, to, session: session.remote_id, number };
        out.extend_from_slice(&envelope.encode());
        fill(number, out);
        session.seal(number, out, start);
    }

    /// Decrypts a sealed datagram. The first one of a session that we offered brings a proof.
    pub fn open<'a>(
        &mut self,
        now: Time,
        envelope: &Envelope,
        datagram: &'a mut [u8],
    ) -> Result<(&'a [u8], Option<Proof>), Rejected> {
        let Envelope { from, session: id, number: counter, .. } = *envelope;
        if let Some(contact) = &mut self.contact
            && let Some(session) = contact.sessions.iter().find(|session| session.id == id)
        {
            if contact.seen.has_seen(counter) {
                return Err(Rejected::Replay(from));
            }
            let contents = session.open(counter, datagram).ok_or(Rejected::Forged(from))?;
            contact.seen.insert(counter);
            contact.heard = now;
            return Ok((contents, None));
        }

        let index = self.offers.iter().position(|offer| offer.session.id == id);
        let index = index.ok_or(Rejected::Stale(from))?;
        let offer = &self.offers[index];
        let known = self.contact.as_ref().filter(|known| known.incarnation == offer.incarnation);
        if known.is_some_and(|contact| contact.seen.has_seen(counter)) {
            return Err(Rejected::Replay(from));
        }
        let contents = offer.session.open(counter, datagram).ok_or(Rejected::Forged(from))?;
        let Offer { incarnation, session, .. } = self.offers.remove(index);
        let remote_id = session.remote_id;
        let contact = self.establish(now, incarnation, session);
        contact.last_hello = Some(remote_id);
        contact.seen.insert(counter);
        Ok((contents, Some(Proof { incarnation, moment: id })))
    }

    fn establish(&mut self, now: Time, incarnation: Incarnation, session: Session) -> &mut Contact {
        if let Some(old) = self.contact.take_if(|contact| contact.incarnation != incarnation) {
            self.retire(old.incarnation);
        }
        let contact = self.contact.get_or_insert_with(|| {
            self.hello = None;
            self.offers.retain(|offer| offer.incarnation == incarnation);
            let (sessions, seen) = Default::default();
            Contact { incarnation, sessions, seen, heard: now, last_hello: None }
        });
        contact.sessions.truncate(MAX_SESSIONS - 1);
        contact.sessions.push_front(session);
        contact.heard = now;
        contact
    }

    fn session(&self) -> Option<&Session> {
        self.contact.as_ref()?.sessions.front()
    }

    fn take_id(&mut self) -> u64 {
        let next = self.next_id + 1;
        mem::replace(&mut self.next_id, next)
    }

    /// Makes the session as old as if it had sealed `datagrams` more.
    #[cfg(test)]
    pub fn wear(&mut self, datagrams: u64) {
        self.contact.as_mut().unwrap().sessions[0].sealed += datagrams;
    }
}
