//! Keeps a name from being both temporary and persistent.
//!
//! Before a database is created, every member agrees that no client of its has attached the name as
//! temporary, and from then on treats it as persistent.

use std::time::Duration;

use ctdb_protocol::persistent::{Ask, MAX_DATABASES};
use ctdb_protocol::{DbId, FastMap, FastSet, NodeId, NodeSet, Time};

use crate::persistent::Asker;

/// How long a name stays reserved for a creation that does not come.
const RESERVATION: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Names {
    /// What this node's own copy has.
    pub own: Vec<DbId>,
    /// Those, and all that other members have told of.
    known: FastSet<DbId>,
    reserved: FastMap<DbId, Time>,
    pub claims: Vec<Claim>,
}

/// A creation that waits for the members' consent.
pub struct Claim {
    pub asker: Asker,
    pub ask: Ask,
    pub awaited: NodeSet,
    /// The members that have a temporary database of the name.
    pub taken: NodeSet,
}

impl Names {
    /// Whether requests for `db` are the replica's.
    #[inline]
    pub fn contains(&self, db: DbId) -> bool {
        !self.known.is_empty() && self.known.contains(&db)
    }

    /// Whether `db` may not be attached as temporary.
    pub fn is_reserved(&self, db: DbId, now: Time) -> bool {
        self.contains(db) || self.reserved.get(&db).is_some_and(|&until| now < until)
    }

    pub fn all(&self) -> Vec<DbId> {
        self.known.iter().copied().collect()
    }

    pub fn learn(&mut self, names: &[DbId]) {
        self.known.extend(names.iter().take(MAX_DATABASES));
    }

    pub fn reserve(&mut self, db: DbId, now: Time) {
        self.reserved.retain(|_, until| now < *until);
        self.reserved.insert(db, now + RESERVATION);
    }

    pub fn release(&mut self, db: DbId) {
        self.reserved.remove(&db);
    }

    /// Takes a member's answer, and returns the claims that have all theirs.
    pub fn count(&mut self, db: DbId, node: NodeId, taken: bool) -> Vec<Claim> {
        for claim in self.claims.iter_mut().filter(|claim| claim.asker.db == db) {
            claim.awaited.remove(node);
            if taken {
                claim.taken.insert(node);
            }
        }
        self.claims.extract_if(.., |claim| claim.awaited.is_empty()).collect()
    }
}
