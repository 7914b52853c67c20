//! Keeps a name from being both temporary and persistent.
//!
//! Before a database is created, every member agrees that no client of its has attached the name as
//! temporary, and from then on treats it as persistent. Then the name is marked on the shared
//! storage, for the nodes that are away.

use std::time::Duration;

use ctdb_protocol::persistent::{Ask, MAX_DATABASES};
use ctdb_protocol::{DbId, FastMap, FastSet, NodeId, NodeSet, Time};

use crate::persistent::Asker;

/// How long a name stays reserved for a creation that does not come.
const RESERVATION: Duration = Duration::from_secs(60);
/// The most names that are taken from one list. Creations that race can pass the cluster's limit.
const MAX_NAMES: usize = 4 * MAX_DATABASES;

pub struct Names {
    /// A mirror cannot know which names the cluster has made persistent since they last spoke, so
    /// it takes them all to be.
    is_mirror: bool,
    /// Those that this node's copy, the shared storage or another member has told of.
    known: FastSet<DbId>,
    /// What this node's own copy has.
    pub own: Vec<DbId>,
    reserved: FastMap<DbId, Time>,
    pub claims: Vec<Claim>,
}

/// A creation that waits for the members' consent, and then for its mark.
pub struct Claim {
    pub asker: Asker,
    pub ask: Ask,
    pub awaited: NodeSet,
    /// The members that have a temporary database of the name.
    pub taken: NodeSet,
    pub deadline: Time,
}

impl Names {
    pub fn new(is_mirror: bool) -> Self {
        let (known, own, reserved, claims) = Default::default();
        Self { is_mirror, known, own, reserved, claims }
    }

    /// Whether requests for `db` are the replica's.
    #[inline]
    pub fn contains(&self, db: DbId) -> bool {
        self.is_mirror || !self.known.is_empty() && self.known.contains(&db)
    }

    /// Whether `db` may not be attached as temporary.
    pub fn is_reserved(&self, db: DbId, now: Time) -> bool {
        self.contains(db) || self.reserved.get(&db).is_some_and(|&until| now < until)
    }

    pub fn all(&self) -> Vec<DbId> {
        self.known.iter().copied().collect()
    }

    pub fn learn(&mut self, names: &[DbId]) {
        self.known.extend(names.iter().take(MAX_NAMES));
    }

    /// Whether the limit on databases lets `db` be one.
    pub fn has_room_for(&self, db: DbId) -> bool {
        self.known.len() < MAX_DATABASES || self.known.contains(&db)
    }

    pub fn reserve(&mut self, db: DbId, now: Time) {
        self.reserved.retain(|_, until| now < *until);
        self.reserved.insert(db, now + RESERVATION);
    }

    pub fn release(&mut self, db: DbId) {
        self.reserved.remove(&db);
    }

    /// Takes a member's answer, and returns the members that object if it was the last.
    pub fn count(&mut self, db: DbId, node: NodeId, taken: bool) -> Option<NodeSet> {
        let claim = self.claims.iter_mut().find(|claim| claim.asker.db == db)?;
        let was_awaited = claim.awaited.contains(node);
        claim.awaited.remove(node);
        if taken {
            claim.taken.insert(node);
        }
        (was_awaited && claim.awaited.is_empty()).then_some(claim.taken)
    }

    /// Ends the claims to `db`, if the first has all its answers. It speaks for the others.
    pub fn conclude(&mut self, db: DbId) -> Vec<Claim> {
        let first = self.claims.iter().find(|claim| claim.asker.db == db);
        let is_over = first.is_some_and(|claim| claim.awaited.is_empty());
        self.claims.extract_if(.., |claim| is_over && claim.asker.db == db).collect()
    }
}
