//! When a node that is not a member may publish a generation.
//!
//! Normally such a node just sends heartbeats until a member publishes a generation with it. It
//! publishes one itself only when every member is provably dead, or when the members have left its
//! challenge unanswered: see [`super::storage_lease`].

use std::time::Duration;

use ctdb_protocol::vnnmap::{Member, Survey};
use ctdb_protocol::{NodeSet, Peer, Time};

use super::contacts::{Contact, Contacts};
use crate::api::Effect;
use crate::error::{Exclusion, Fatal, Trouble};

/// How long an outsider that finds itself in the map waits for a member to confirm that.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(3);
/// How long an outsider listens for the members before it challenges them.
const LISTEN_TIMEOUT: Duration = Duration::from_secs(1);

/// How long it listens for the other nodes before it takes over from dead members. If its map is
/// only a copy, this is how it learns that they serve.
const START_TIMEOUT: Duration = Duration::from_millis(500);

/// What an outsider is to do about the map that it has read.
pub enum Decision {
    TakeOver,
    /// These members are silent, and nothing proves them dead.
    Challenge(NodeSet),
    Wait(Trouble),
    /// End this incarnation with the given effect.
    Stop(Effect),
}

/// Judges `survey`, whose map this node first saw at `first_seen`.
pub fn decide(
    me: Peer,
    survey: &Survey,
    first_seen: Time,
    contacts: &Contacts,
    now: Time,
) -> Decision {
    let (roster, listed) = (&survey.snapshot.map.roster, &survey.snapshot.map.nodes);
    if roster.includes(me) && now >= first_seen + CONFIRMATION_TIMEOUT {
        // The publisher may have died. As a new incarnation, this node is provably no member.
        return Decision::Stop(Effect::Excluded(Exclusion::Unconfirmed));
    }
    let edited = survey.snapshot.edited.as_ref().unwrap_or(listed);
    // Only one daemon can listen on an address, so a new incarnation there proves the old one dead.
    let is_unmoved = |node| edited.get(&node).is_none_or(|now| listed.get(&node) == Some(now));
    let is_dead = |member: &&Member| {
        let node = member.peer.node;
        match contacts.heard(now).find(|contact| contact.peer.node == node) {
            _ if member.peer == me => false,
            Some(contact) if contact.peer == member.peer => false,
            _ if survey.dead.contains(node) => true,
            Some(contact) => contact.echoed > first_seen && is_unmoved(node),
            None => node == me.node && is_unmoved(node),
        }
    };
    let alive = roster.members.iter().filter(|member| !is_dead(member));
    let alive: NodeSet = alive.map(|member| member.peer.node).collect();
    let unheard = alive.without(me.node) - contacts.hears(now);
    let (is_listed, is_in_file) = (listed.contains_key(&me.node), edited.contains_key(&me.node));
    // A node that serves in a generation that this map does not show may use another map.
    let serves = |contact: &&Contact| contact.heartbeat.member && contact.heartbeat.size > 0;
    let serving: NodeSet = contacts.heard(now).filter(serves).map(|it| it.peer.node).collect();
    let hears_member = contacts.heard(now).any(|contact| roster.includes(contact.peer));
    // The generation before the newest may still serve, if its successor's publisher is stalled.
    // Both must therefore expect this node's challenge.
    let previous = survey.previous_nodes.as_ref().and_then(|nodes| nodes.get(&me.node));
    let may_challenge = is_unmoved(me.node) && previous == listed.get(&me.node);

    if !is_in_file && (alive.is_empty() || !is_listed) {
        Decision::Stop(Effect::Fatal(Fatal::NotListed(me.node)))
    } else if alive.is_empty() && serving.is_empty() {
        let others = edited.keys().copied().collect::<NodeSet>().without(me.node);
        match contacts.hears(now).covers(others) || now >= first_seen + START_TIMEOUT {
            true => Decision::TakeOver,
            false => Decision::Wait(Trouble::Listening),
        }
    } else if !is_listed {
        Decision::Wait(Trouble::NotReloaded)
    } else if hears_member || !serving.is_empty() || roster.includes(me) {
        match unheard.is_empty() {
            true => Decision::Wait(Trouble::AwaitingAdmission(alive | serving)),
            false => Decision::Wait(Trouble::NoContact(unheard)),
        }
    } else if now < first_seen + LISTEN_TIMEOUT {
        Decision::Wait(Trouble::NoContact(alive))
    } else if may_challenge && alive - survey.old == alive {
        Decision::Challenge(alive)
    } else {
        Decision::Wait(Trouble::NoProof(alive))
    }
}
