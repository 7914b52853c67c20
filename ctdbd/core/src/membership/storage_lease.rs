//! The lease that keeps a generation from serving after an outsider has taken over from it.
//!
//! An outsider that cannot prove the members dead leaves a *challenge* on shared storage, and may
//! publish it if it is still there after [`CHALLENGE_WAIT`]. A member removes all challenges with
//! each read of the map. So a read that finds the member's generation to be the newest shows that
//! no challenge can succeed for that long. One member's read covers them all, by their heartbeats.
//!
//! A read may be stale, and hide a challenge that has just succeeded. So it renews the lease only if
//! the reads before it have ruled that out.
//!
//! Only a listed node may challenge. So a generation in which every listed node is a member needs
//! no such lease: a challenger has stopped granting the ordinary leases that the others need.

use std::time::Duration;

use ctdb_protocol::vnnmap::VnnMap;
use ctdb_protocol::{Generation, Time};

use super::contacts::LEASE;

/// How long after it began a read of the map a member may grant leases.
const STORAGE_LEASE: Duration = Duration::from_secs(10);
/// How long a challenge must stand. The margin is for clock rates, and for a read that is stale by
/// up to 1.5 s.
pub const CHALLENGE_WAIT: Duration = Duration::from_secs(12);
/// A challenger that has had no answer from the storage for this long starts again. The storage may
/// have been away for the members too, so their silence says nothing.
pub const CHALLENGE_GAP: Duration = Duration::from_secs(6);
/// A read shows all that was published this long before it began, with a margin for clock rates.
const SETTLING_TIME: Duration = Duration::from_millis(1600);
/// How often a member that needs the lease reads the map.
pub const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct StorageLease {
    /// The end of the lease from this node's own reads.
    own: Time,
    /// The end of the lease that other members have passed on.
    shared: Time,
    /// The generation that the last read showed, and the end of the lease that the read would give.
    /// That lease is good for any later generation, which is too young to have lost to a challenge.
    last_read: (Generation, Time),
    /// A read that begins before this time may hide a challenge that succeeded in a gap between reads.
    trusted_from: Time,
}

impl StorageLease {
    /// Whether some listed node is not a member that stays, and so may challenge.
    pub fn is_needed(map: &VnnMap) -> bool {
        let staying = map.roster.staying();
        map.nodes.keys().any(|&node| !staying.contains(node))
    }

    /// Takes a read, begun at `asked`, that found the generation `newest`, with this node in it or not.
    pub fn handle_read(&mut self, newest: Generation, is_member: bool, asked: Time, now: Time) {
        let (last, end) = self.last_read;
        if now >= end || newest < last {
            self.trusted_from = now + SETTLING_TIME;
        } else if newest > last {
            self.trusted_from = Time::ZERO;
        }
        self.last_read = (newest, asked + STORAGE_LEASE);
        if is_member && asked >= self.trusted_from {
            self.own = self.own.max(asked + STORAGE_LEASE);
        }
    }

    /// Takes the news that this node is a member of `generation`.
    pub fn handle_adoption(&mut self, generation: Generation) {
        let (last, end) = self.last_read;
        if generation > last {
            self.own = self.own.max(end);
        }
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
