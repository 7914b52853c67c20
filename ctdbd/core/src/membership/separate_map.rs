//! Finds a node that uses another copy of the VNN map.
//!
//! Every running daemon holds a lock beside its map. If a node is heard both before and after a
//! read that finds no lock for it, its map is another file, and nothing keeps the two sides from
//! serving the same keys.

use std::collections::BTreeMap;

use ctdb_protocol::{Peer, Time};

use super::contacts::{Contact, Contacts};

/// The nodes that were heard but held no lock, each with the time when that was first seen.
#[derive(Default)]
pub struct SeparateMaps(BTreeMap<Peer, Time>);

impl SeparateMaps {
    /// Takes the nodes that the latest read has found without a lock.
    pub fn update(&mut self, lockless: impl Iterator<Item = Peer>, now: Time) {
        self.0 = lockless.map(|peer| (peer, self.0.get(&peer).copied().unwrap_or(now))).collect();
    }

    /// Of the nodes that are proven to use another map, the one in the largest cluster.
    pub fn proven<'a>(&self, contacts: &'a Contacts) -> Option<&'a Contact> {
        let proven = self.0.iter().filter_map(|(&peer, &since)| {
            contacts.get(peer).filter(|contact| contact.echoed > since && !contact.has_stopped())
        });
        proven.max_by_key(|contact| (contact.heartbeat.member, contact.heartbeat.size))
    }
}
