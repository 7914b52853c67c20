//! The lease that keeps a generation from serving after an outsider has taken over from it.
//!
//! An outsider that cannot prove the members dead leaves a *challenge* on shared storage, and may
//! publish it if it is still there after [`CHALLENGE_WAIT`]. A member removes all challenges with
//! each read of the map. So a read that finds the member's generation to be the newest shows that
//! no challenge can succeed for that long. One member's read covers them all, by their heartbeats.
//!
//! Only a listed node may challenge. So a generation in which every listed node is a member needs
//! no such lease: a challenger has stopped granting the ordinary leases that the others need.

use std::time::Duration;

use ctdb_protocol::Time;
use ctdb_protocol::vnnmap::VnnMap;

use super::contacts::LEASE;

/// How long after it began a read of the map a member may grant leases.
const STORAGE_LEASE: Duration = Duration::from_secs(10);
/// How long a challenge must stand. The margin is for clock rates, and for a read that is stale by
/// up to 1.5 s.
pub const CHALLENGE_WAIT: Duration = Duration::from_secs(12);
/// A challenger that has had no answer from the storage for this long starts again. The storage may
/// have been away for the members too, so their silence says nothing.
pub const CHALLENGE_GAP: Duration = Duration::from_secs(6);
/// How often a member that needs the lease reads the map.
pub const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct StorageLease {
    /// The end of the lease from this node's own reads.
    own: Time,
    /// The end of the lease that other members have passed on.
    shared: Time,
}

impl StorageLease {
    /// Whether some listed node is not a member that stays, and so may challenge.
    pub fn is_needed(map: &VnnMap) -> bool {
        let staying = map.roster.staying();
        map.nodes.keys().any(|&node| !staying.contains(node))
    }

    /// Takes a read, begun at `asked`, that found this node to be in the newest generation.
    pub fn renew(&mut self, asked: Time) {
        self.own = self.own.max(asked + STORAGE_LEASE);
    }

    /// Whether this node's own lease outlasts an ordinary one that it grants now.
    pub fn can_share(&self, now: Time) -> bool {
        now + LEASE <= self.own
    }

    /// Takes the word of a member that it could share its lease after this node made `stamp`.
    pub fn accept(&mut self, stamp: Time) {
        self.shared = self.shared.max(stamp + LEASE);
    }

    /// Whether this node may grant leases in the generation of `map`, to others or to itself.
    pub fn holds(&self, map: &VnnMap, now: Time) -> bool {
        now < self.own.max(self.shared) || !Self::is_needed(map)
    }
}
