//! Tracks which nodes this one is in contact with, and the leases that their heartbeats grant.
//!
//! Each heartbeat echoes the newest time stamp from its receiver. When it also *grants a lease*,
//! its sender promises not to serve without the receiver for a lease's length after that stamp
//! arrived. The receiver counts the same length from when it made the stamp, which was earlier. So
//! the lease ends before the promise does, and no two clocks are ever compared.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{Generation, Heartbeat, NodeId, NodeSet, Peer, Time};

/// How long a heartbeat that grants a lease lets its receiver serve.
pub const LEASE: Duration = Duration::from_millis(1500);
/// How long a node that grants a lease keeps its promise not to serve without the receiver. It is
/// longer than the lease, so that clock rates may differ by 2%.
pub const PROMISE: Duration = Duration::from_millis(1530);
/// Another node counts as heard for this long after this node made the stamp that it last echoed.
const CONTACT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Contacts {
    me: Peer,
    /// The latest incarnation of each node that a heartbeat has come from.
    contacts: BTreeMap<NodeId, Contact>,
    /// The leases between this node and each other member of its generation.
    leases: BTreeMap<Peer, Leases>,
    /// When this node's promises end to the nodes that a generation has left out.
    excluded: Vec<(Peer, Time)>,
}

/// What this node knows of another from its heartbeats.
pub struct Contact {
    pub peer: Peer,
    /// The newest heartbeat, and when it arrived.
    pub heartbeat: Heartbeat,
    received: Time,
    /// The newest of this node's stamps that the other node has echoed. So the other node was
    /// alive, and heard this one, after this time.
    pub echoed: Time,
    /// Whether this incarnation has been a member of any generation.
    pub was_member: bool,
    /// Whether its death notice has come.
    is_dead: bool,
}

#[derive(Clone, Copy, Default)]
struct Leases {
    /// The time since which both nodes have been in every generation together.
    since: Time,
    /// The end of the lease that the member has granted this node.
    held: Time,
    /// When this node's promise to the member ends.
    promise: Time,
}

impl Contact {
    /// Whether the node has said that it is stopping, or has died.
    pub fn has_stopped(&self) -> bool {
        self.is_dead || self.was_member && !self.heartbeat.member
    }

    /// The newest generation that the node knows.
    pub fn generation(&self) -> Generation {
        Generation(self.heartbeat.generation)
    }

    fn is_heard(&self, now: Time) -> bool {
        self.echoed != Time::ZERO && now < self.echoed + CONTACT_TIMEOUT && !self.has_stopped()
    }
}

impl Contacts {
    pub fn new(me: Peer) -> Self {
        Self { me, contacts: BTreeMap::new(), leases: BTreeMap::new(), excluded: Vec::new() }
    }

    /// Takes a heartbeat. Returns whether contact was made or lost, which calls for a prompt
    /// answer.
    pub fn receive(&mut self, peer: Peer, beat: Heartbeat, roster: &Roster, now: Time) -> bool {
        let old = self.get(peer);
        if old.is_some_and(|old| old.heartbeat.stamp > beat.stamp) {
            return false;
        }
        let echo =
            if beat.echo_of == self.me.incarnation { beat.echo.min(now) } else { Time::ZERO };
        let contact = Contact {
            peer,
            heartbeat: beat,
            received: now,
            echoed: old.map_or(echo, |old| old.echoed.max(echo)),
            was_member: beat.member || old.is_some_and(|old| old.was_member),
            is_dead: old.is_some_and(|old| old.is_dead),
        };
        let has_changed = old.is_none_or(|old| old.is_heard(now) != contact.is_heard(now));
        self.contacts.insert(peer.node, contact);
        self.accept_lease(peer, roster);
        has_changed
    }

    /// Fills in the fields of `beat` that differ for each receiver: the echo of `node`'s newest
    /// stamp, and a lease if `beat` offers one and `node` is a member that stays.
    pub fn address(&mut self, node: NodeId, mut beat: Heartbeat, roster: &Roster) -> Heartbeat {
        let may_grant = std::mem::take(&mut beat.vouches);
        let Some(contact) = self.contacts.get(&node) else { return beat };
        (beat.echo, beat.echo_of) = (contact.heartbeat.stamp, contact.peer.incarnation);
        if let Some(leases) = self.leases.get_mut(&contact.peer)
            && may_grant
            && !contact.is_dead
            && roster.staying().contains(node)
        {
            beat.vouches = true;
            leases.promise = leases.promise.max(contact.received + PROMISE);
        }
        beat
    }

    /// Keeps leases with the members of `roster` only.
    pub fn change_generation(&mut self, roster: &Roster, now: Time) {
        let (me, mut old) = (self.me, std::mem::take(&mut self.leases));
        for peer in roster.members.iter().map(|member| member.peer).filter(|&peer| peer != me) {
            let leases = old.remove(&peer).unwrap_or(Leases { since: now, ..Leases::default() });
            self.leases.insert(peer, leases);
            self.accept_lease(peer, roster);
        }
        self.excluded.extend(old.into_iter().map(|(peer, leases)| (peer, leases.promise)));
        self.excluded.retain(|&(_, promise)| now < promise);
    }

    /// The time by which all of this node's promises to the nodes that are left out have ended.
    pub fn promised_to_excluded(&self) -> Time {
        self.excluded.iter().map(|&(_, promise)| promise).max().unwrap_or_default()
    }

    /// Drops every promise to an incarnation whose lease has been ended after its death.
    pub fn handle_death(&mut self, dead: Peer) {
        if let Some(contact) = self.contacts.get_mut(&dead.node).filter(|it| it.peer == dead) {
            contact.is_dead = true;
        }
        self.cancel_promise(dead);
        self.excluded.retain(|&(peer, _)| peer != dead);
    }

    /// Drops the promise to a member that is leaving. That member has stopped serving for good, so
    /// nobody need wait for its lease.
    pub fn cancel_promise(&mut self, peer: Peer) {
        if let Some(leases) = self.leases.get_mut(&peer) {
            leases.promise = Time::ZERO;
        }
    }

    /// Until when this node may serve. It needs a lease from every other member, since any one of
    /// them could be the last survivor.
    pub fn lease(&self, roster: &Roster, now: Time) -> Time {
        let staying = roster.staying();
        let granted = self.leases.iter().filter(|(peer, _)| staying.contains(peer.node));
        granted.map(|(_, leases)| leases.held).min().unwrap_or(now + LEASE)
    }

    /// Since when a member has been silent. That is [`Time::ZERO`] if it is known to have stopped.
    pub fn silent_since(&self, member: Peer) -> Time {
        let since = self.leases.get(&member).map_or(Time::ZERO, |leases| leases.since);
        match self.contacts.get(&member.node) {
            Some(contact) if contact.peer != member && contact.echoed > since => Time::ZERO,
            Some(contact) if contact.peer != member => since,
            Some(contact) if contact.has_stopped() => Time::ZERO,
            Some(contact) => contact.echoed.max(since),
            None => since,
        }
    }

    /// The nodes that this one has contact with, both ways.
    pub fn heard(&self, now: Time) -> impl Iterator<Item = &Contact> {
        self.contacts.values().filter(move |contact| contact.is_heard(now))
    }

    /// The same nodes as [`Self::heard`], by number.
    pub fn hears(&self, now: Time) -> NodeSet {
        self.heard(now).map(|contact| contact.peer.node).collect()
    }

    /// The contact with this very incarnation of a node.
    pub fn get(&self, peer: Peer) -> Option<&Contact> {
        self.contacts.get(&peer.node).filter(|contact| contact.peer == peer)
    }

    /// The nodes that a heartbeat has come from lately, whether or not they hear this one.
    pub fn recent_senders(&self, now: Time) -> NodeSet {
        let recent = self.contacts.values().filter(|it| now < it.received + CONTACT_TIMEOUT);
        recent.map(|contact| contact.peer.node).collect()
    }

    /// Takes the lease from `peer`'s newest heartbeat, if both nodes are in the same generation. A
    /// node that has missed a newer generation must not serve on leases from that generation's
    /// members, because the nodes that joined in it have promised this node nothing.
    fn accept_lease(&mut self, peer: Peer, roster: &Roster) {
        let Some(&Contact { heartbeat: beat, received, .. }) = self.get(peer) else { return };
        if let Some(leases) = self.leases.get_mut(&peer)
            && beat.vouches
            && beat.echo_of == self.me.incarnation
            && (beat.generation, beat.nonce) == (roster.generation, roster.nonce)
        {
            leases.held = leases.held.max(beat.echo.min(received) + LEASE);
        }
    }
}
