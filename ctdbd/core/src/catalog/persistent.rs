//! The names that are persistent, and those that are reserved to become so.

use std::time::Duration;

use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::{DbId, FastMap, FastSet, NodeId, Time};

/// How long a name stays reserved if its creation is neither finished nor called off.
const RESERVATION_TIMEOUT: Duration = Duration::from_secs(60);
/// The most names that are taken from one list. Creations that race can pass the cluster's limit.
const MAX_LISTED: usize = 4 * MAX_DATABASES;

/// The names that may not be attached as temporary. They outlast an exclusion, so the driver
/// carries them from one incarnation to the next.
#[derive(Clone, Debug, Default)]
pub struct PersistentNames {
    /// A mirror cannot know which names its cluster has made persistent since they last spoke, so
    /// it takes all names to be persistent.
    is_mirror: bool,
    /// The names that this node's replica, the shared storage or another member has reported.
    known: FastSet<DbId>,
    /// The reservations, by name and creator. Each creator has its own, so that the release of a
    /// refused creation leaves the name reserved for another.
    reserved_until: FastMap<(DbId, NodeId), Time>,
}

impl PersistentNames {
    /// No names yet.
    pub fn new(is_mirror: bool) -> Self {
        Self { is_mirror, ..Self::default() }
    }

    /// Whether requests for `db` go to the replica.
    #[inline]
    pub fn contains(&self, db: DbId) -> bool {
        self.is_mirror || !self.known.is_empty() && self.known.contains(&db)
    }

    /// The names that are known to be persistent.
    pub fn all(&self) -> Vec<DbId> {
        self.known.iter().copied().collect()
    }

    /// Adds names. None is ever taken out again.
    pub fn learn(&mut self, names: &[DbId]) {
        self.known.extend(names.iter().take(MAX_LISTED));
    }

    /// Whether `db` is persistent, or reserved to become so.
    pub(super) fn is_taken(&self, db: DbId, now: Time) -> bool {
        let mut reservations = self.reserved_until.iter();
        self.contains(db) || reservations.any(|(&(name, _), &until)| name == db && now < until)
    }

    /// Whether the limit on persistent databases lets `db` be one.
    pub(super) fn has_room_for(&self, db: DbId) -> bool {
        self.known.len() < MAX_DATABASES || self.known.contains(&db)
    }

    pub(super) fn reserve(&mut self, db: DbId, creator: NodeId, now: Time) {
        self.reserved_until.retain(|_, until| now < *until);
        self.reserved_until.insert((db, creator), now + RESERVATION_TIMEOUT);
    }

    pub(super) fn release(&mut self, db: DbId, creator: NodeId) {
        self.reserved_until.remove(&(db, creator));
    }
}
