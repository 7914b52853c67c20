//! Who this node hears, and the leases that heartbeats carry.
//!
//! Each heartbeat echoes the newest stamp from its receiver. When it also *vouches*, its sender
//! promises not to serve without the receiver for a lease's length after it got that stamp. The
//! receiver counts the same length from when it made the stamp, which was earlier. So its lease
//! ends before the promise does, and no two clocks are ever compared.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{Heartbeat, NodeId, NodeSet, Peer, Time};

/// How long a vouching heartbeat lets its receiver serve.
pub const LEASE: Duration = Duration::from_millis(1500);
/// How long its sender keeps the promise: longer, so that clock rates may differ by 2%.
pub const PROMISE: Duration = Duration::from_millis(1530);
/// A node counts as heard for this long after the stamp that it echoed.
const HEARING: Duration = Duration::from_secs(1);

pub struct Contacts {
    me: Peer,
    /// The latest life of each node that a heartbeat has come from.
    contacts: BTreeMap<NodeId, Contact>,
    /// What this node and each member of its generation owe each other.
    bonds: BTreeMap<Peer, Bond>,
}

pub struct Contact {
    pub peer: Peer,
    /// Its newest heartbeat.
    pub beat: Heartbeat,
    received: Time,
    /// It was alive, and heard this node, after this time.
    pub echoed: Time,
    /// When this life was first heard.
    pub met: Time,
    /// Whether this life has been a member of any generation.
    pub was_member: bool,
}

#[derive(Clone, Copy, Default)]
struct Bond {
    /// When it began.
    since: Time,
    /// Until when the member has vouched for this node.
    lease: Time,
    /// Until when this node has vouched for the member.
    promise: Time,
}

impl Contact {
    /// Whether it has said that it is stopping.
    pub fn has_gone(&self) -> bool {
        self.was_member && !self.beat.member
    }

    fn is_heard(&self, now: Time) -> bool {
        self.echoed != Time::ZERO && now < self.echoed + HEARING && !self.has_gone()
    }
}

impl Contacts {
    pub fn new(me: Peer) -> Self {
        Self { me, contacts: BTreeMap::new(), bonds: BTreeMap::new() }
    }

    /// Takes a heartbeat, and says whether it is news that the sender would want answered at once.
    pub fn hear(&mut self, peer: Peer, beat: Heartbeat, roster: &Roster, now: Time) -> bool {
        let old = self.contacts.get(&peer.node).filter(|contact| contact.peer == peer);
        if old.is_some_and(|old| old.beat.stamp > beat.stamp) {
            return false;
        }
        let echo =
            if beat.echo_of == self.me.incarnation { beat.echo.min(now) } else { Time::ZERO };
        let contact = Contact {
            peer,
            beat,
            received: now,
            echoed: old.map_or(echo, |old| old.echoed.max(echo)),
            met: old.map_or(now, |old| old.met),
            was_member: beat.member || old.is_some_and(|old| old.was_member),
        };
        let news = old.is_none_or(|old| old.is_heard(now) != contact.is_heard(now));
        self.contacts.insert(peer.node, contact);
        self.collect_vouch(peer, roster);
        news
    }

    /// Fills in the part of a heartbeat that is for `node` alone, and makes its promise.
    pub fn address(&mut self, node: NodeId, beat: &mut Heartbeat, roster: &Roster) {
        let Some(contact) = self.contacts.get(&node) else { return };
        (beat.echo, beat.echo_of) = (contact.beat.stamp, contact.peer.incarnation);
        if let Some(bond) = self.bonds.get_mut(&contact.peer)
            && beat.member
            && roster.staying().contains(node)
        {
            beat.vouches = true;
            bond.promise = bond.promise.max(contact.received + PROMISE);
        }
    }

    /// Binds this node to a new generation. Returns until when it has vouched for those who are out.
    pub fn rebind(&mut self, roster: &Roster, now: Time) -> Time {
        let (me, mut old) = (self.me, std::mem::take(&mut self.bonds));
        for peer in roster.members.iter().map(|member| member.peer).filter(|&peer| peer != me) {
            let bond = old.remove(&peer).unwrap_or(Bond { since: now, ..Bond::default() });
            self.bonds.insert(peer, bond);
            self.collect_vouch(peer, roster);
        }
        old.values().map(|bond| bond.promise).max().unwrap_or_default()
    }

    /// A member that is leaving has stopped serving for good, so nobody need wait for its lease.
    pub fn discharge(&mut self, peer: Peer) {
        if let Some(bond) = self.bonds.get_mut(&peer) {
            bond.promise = Time::ZERO;
        }
    }

    /// Until when this node may serve. It takes every other member's word, since any one of them
    /// could be the last survivor.
    pub fn lease(&self, roster: &Roster, now: Time) -> Time {
        let staying = roster.staying();
        let bonds = self.bonds.iter().filter(|(peer, _)| staying.contains(peer.node));
        bonds.map(|(_, bond)| bond.lease).min().unwrap_or(now + LEASE)
    }

    /// Since when a member has been silent. One that is known to be gone always has been.
    pub fn silent_since(&self, member: Peer) -> Time {
        let since = self.bonds.get(&member).map_or(Time::ZERO, |bond| bond.since);
        match self.contacts.get(&member.node) {
            Some(contact) if contact.peer != member && contact.echoed > since => Time::ZERO,
            Some(contact) if contact.peer != member => since,
            Some(contact) if contact.has_gone() => Time::ZERO,
            Some(contact) => contact.echoed.max(since),
            None => since,
        }
    }

    /// The nodes that this one has contact with, both ways.
    pub fn heard(&self, now: Time) -> impl Iterator<Item = &Contact> {
        self.contacts.values().filter(move |contact| contact.is_heard(now))
    }

    pub fn hears(&self, now: Time) -> NodeSet {
        self.heard(now).map(|contact| contact.peer.node).collect()
    }

    /// The contact with this very life of a node.
    pub fn get(&self, peer: Peer) -> Option<&Contact> {
        self.contacts.get(&peer.node).filter(|contact| contact.peer == peer)
    }

    /// The nodes that a heartbeat has come from lately, whether or not they hear this one.
    pub fn calling(&self, now: Time) -> NodeSet {
        let recent = self.contacts.values().filter(|contact| now < contact.received + HEARING);
        recent.map(|contact| contact.peer.node).collect()
    }

    /// A vouch counts only within one generation: a node that has missed a newer one must not serve
    /// on the word of those who are in it, since its newcomers have promised nothing.
    fn collect_vouch(&mut self, peer: Peer, roster: &Roster) {
        let Some(&Contact { beat, received, .. }) = self.get(peer) else { return };
        if let Some(bond) = self.bonds.get_mut(&peer)
            && beat.vouches
            && beat.echo_of == self.me.incarnation
            && (beat.generation, beat.nonce) == (roster.generation, roster.nonce)
        {
            bond.lease = bond.lease.max(beat.echo.min(received) + LEASE);
        }
    }
}
