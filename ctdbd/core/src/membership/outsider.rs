//! When a node that is not a member may publish a generation.
//!
//! Normally such a node just sends heartbeats until a member publishes a generation with it. It
//! publishes one itself only when every member is provably dead.

use std::time::Duration;

use ctdb_protocol::vnnmap::{Member, Snapshot};
use ctdb_protocol::{NodeSet, Peer, Time};

use super::contacts::Contacts;
use crate::api::Effect;
use crate::error::{Exclusion, Fatal, Trouble};

/// How long an outsider that finds itself in the map waits for a member to confirm that.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(3);

/// What an outsider is to do about the map that it has read.
pub enum Decision {
    TakeOver,
    Wait(Trouble),
    /// End this incarnation with the given effect.
    Stop(Effect),
}

/// Judges `snapshot`, whose map this node first saw at `first_seen`.
pub fn decide(
    me: Peer,
    snapshot: &Snapshot,
    first_seen: Time,
    contacts: &Contacts,
    now: Time,
) -> Decision {
    let (roster, listed) = (&snapshot.map.roster, &snapshot.map.nodes);
    if roster.includes(me) && now >= first_seen + CONFIRMATION_TIMEOUT {
        // The publisher may have died. As a new incarnation, this node is provably no member.
        return Decision::Stop(Effect::Excluded(Exclusion::Unconfirmed));
    }
    // Two incarnations of a node never overlap, so a new one proves the listed one dead.
    let is_dead = |member: &&Member| {
        let node = member.peer.node;
        match contacts.heard(now).find(|contact| contact.peer.node == node) {
            Some(contact) => contact.peer != member.peer && contact.echoed > first_seen,
            None => member.peer != me && !snapshot.running.contains(node),
        }
    };
    let alive = roster.members.iter().filter(|member| !is_dead(member));
    let alive: NodeSet = alive.map(|member| member.peer.node).collect();
    let unheard = alive.without(me.node) - contacts.hears(now);
    let is_listed = listed.contains_key(&me.node);
    let is_in_file = snapshot.edited.as_ref().unwrap_or(listed).contains_key(&me.node);
    if !is_in_file && (alive.is_empty() || !is_listed) {
        Decision::Stop(Effect::Fatal(Fatal::NotListed(me.node)))
    } else if alive.is_empty() {
        Decision::TakeOver
    } else if !is_listed {
        Decision::Wait(Trouble::NotReloaded)
    } else if !unheard.is_empty() {
        Decision::Wait(Trouble::NoContact(unheard))
    } else {
        Decision::Wait(Trouble::AwaitingAdmission(alive))
    }
}
