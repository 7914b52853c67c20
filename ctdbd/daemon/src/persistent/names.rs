//! Keeps a name from being both temporary and persistent.
//!
//! Before a database is created, every member agrees that no client of its has attached the name as
//! temporary, and from then on treats it as persistent. Then the name is marked on the shared
//! storage, for the nodes that are away.

use std::time::Duration;

use ctdb_protocol::persistent::{Ask, MAX_DATABASES};
use ctdb_protocol::{DbId, FastMap, FastSet, NodeId, NodeSet, Time};
use ctdb_replica::Asker;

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
        let (known, reserved, claims) = Default::default();
        Self { is_mirror, known, reserved, claims }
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

    /// Ends the claims that are late, and returns them with those of their names that are still
    /// claimed. The members' answers went to a late claim, so they must be asked again.
    pub fn expire(&mut self, now: Time) -> (Vec<Claim>, FastSet<DbId>) {
        let late: Vec<_> = self.claims.extract_if(.., |claim| now >= claim.deadline).collect();
        let is_claimed = |db: &DbId| self.claims.iter().any(|claim| claim.asker.db == *db);
        let still_claimed = late.iter().map(|claim| claim.asker.db).filter(is_claimed).collect();
        (late, still_claimed)
    }

    /// Ends the claims to `db`, if the first has all its answers. It speaks for the others.
    pub fn conclude(&mut self, db: DbId) -> Vec<Claim> {
        let first = self.claims.iter().find(|claim| claim.asker.db == db);
        let is_over = first.is_some_and(|claim| claim.awaited.is_empty());
        self.claims.extract_if(.., |claim| is_over && claim.asker.db == db).collect()
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::ClientId;
    use ctdb_replica::format::User;

    use super::*;

    #[test]
    fn a_second_claim_is_canvassed_again_when_the_first_expires() {
        let (mut names, node) = (Names::new(false), NodeId::default());
        let (twice, once, user) = (DbId(1), DbId(2), User { id: 0, is_admin: true });
        for (db, deadline) in [(twice, Time(1)), (once, Time(1)), (twice, Time(2))] {
            let asker = Asker { client: ClientId(0), user, db, reqid: 0, ticket: 0 };
            let (awaited, taken) = (NodeSet::only(node), NodeSet::EMPTY);
            names.claims.push(Claim { asker, ask: Ask::Locate, awaited, taken, deadline });
            names.count(db, node, false);
        }
        let (late, still_claimed) = names.expire(Time(1));
        assert_eq!((late.len(), Vec::from_iter(still_claimed)), (2, vec![twice]));
        assert_eq!(names.count(twice, node, false), Some(NodeSet::EMPTY));
        assert_eq!(names.conclude(twice).len(), 1);
    }
}
