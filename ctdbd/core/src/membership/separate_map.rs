//! Finds a node that uses another copy of the VNN map.
//!
//! Every running daemon holds a lock beside its map. A node that is heard but holds none may use
//! another file, or may only have lost its lock. That keeps it from being admitted, and no more.
//! Only a whole cluster of such nodes, serving in a generation that this node's map does not show,
//! proves that there are two maps.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{NodeId, NodeSet, Peer, Time};

use super::contacts::{Contact, Contacts};

/// How long reads must keep finding a node without a lock. A stale read is over by then.
const DOUBT_TIMEOUT: Duration = Duration::from_secs(2);

/// The nodes that were heard but held no lock, each with the time when that was first seen.
#[derive(Default)]
pub struct SeparateMaps(BTreeMap<Peer, Time>);

impl SeparateMaps {
    /// Takes the nodes that the latest read has found without a lock.
    pub fn update(&mut self, lockless: impl Iterator<Item = Peer>, now: Time) {
        self.0 = lockless.map(|peer| (peer, self.0.get(&peer).copied().unwrap_or(now))).collect();
    }

    pub fn lockless(&self) -> NodeSet {
        self.0.keys().map(|peer| peer.node).collect()
    }

    /// Whether a node without a lock may be about to serve from another map, and goes before `me`.
    /// If it does serve, it is heard to before this stops being true.
    pub fn may_go_first(&self, me: NodeId, contacts: &Contacts, now: Time) -> bool {
        self.0.iter().any(|(&peer, &since)| {
            let is_member = contacts.get(peer).is_some_and(|it| it.heartbeat.member);
            (is_member || peer.node < me) && now < since + DOUBT_TIMEOUT
        })
    }

    /// The nodes that have run without a lock for a while.
    pub fn suspects<'a>(&self, contacts: &'a Contacts) -> impl Iterator<Item = &'a Contact> {
        self.0.iter().filter_map(|(&peer, &since)| {
            contacts.get(peer).filter(|it| it.echoed > since + DOUBT_TIMEOUT && !it.has_stopped())
        })
    }

    /// A member of the largest cluster that serves from another map than that of `ours`.
    pub fn rival<'a>(&self, contacts: &'a Contacts, ours: &Roster) -> Option<&'a Contact> {
        let cluster = |contact: &Contact| (contact.heartbeat.generation, contact.heartbeat.nonce);
        let members = || self.suspects(contacts).filter(|contact| contact.heartbeat.member);
        // The nodes that a generation has left behind are never all of their own generation, unless
        // they have no lease, and then they give their size as 0.
        let is_whole = |one: &&Contact| {
            let heard = members().filter(|other| cluster(other) == cluster(one)).count();
            (1..=heard).contains(&usize::from(one.heartbeat.size))
        };
        let others = members().filter(|it| cluster(it) != (ours.generation, ours.nonce));
        others.filter(is_whole).max_by_key(|contact| contact.heartbeat.size)
    }
}
