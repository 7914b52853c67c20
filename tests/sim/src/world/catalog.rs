//! Checks the agreement on database names and plug-ins, from what the daemons tell their clients.
//!
//! Once a creation has succeeded, no member that serves has its name attached as temporary. There
//! is one exception. The creator may have been excluded without knowing it, by a generation that
//! was published before the marker was written. That generation cannot know of the name, and the
//! creator cannot go on to make the database, so the rule holds again from the next generation.

use std::collections::{BTreeMap, BTreeSet};

use ctdb_core::{Catalog, CreateError, CreationId, Fingerprint, PluginDifference};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{DbId, Generation, NodeId, Peer};

/// Names one attempt to create a persistent database, in the whole run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Creation(usize);

#[derive(Default)]
pub struct CatalogChecker {
    /// The names that each incarnation has attached as temporary, and has not taken back.
    temporary: BTreeMap<Peer, BTreeSet<String>>,
    /// Each name that a node has ever attached as temporary.
    ever_temporary: BTreeSet<(NodeId, String)>,
    attempts: Vec<Attempt>,
    reservations: Vec<Reservation>,
}

struct Attempt {
    creator: Peer,
    name: String,
    /// The core's id for the attempt, unless it was refused at once.
    id: Option<CreationId>,
    result: Option<Result<(), CreateError>>,
}

/// A creation that has succeeded.
pub struct Reservation {
    pub name: String,
    pub creator: Peer,
    /// The creator's generation when it succeeded. Older ones are on their way out.
    pub generation: Generation,
    /// The newest generation on shared storage when the name's marker was written.
    pub marked_in: Generation,
}

impl CatalogChecker {
    pub fn attached_as_temporary(&mut self, peer: Peer, name: &str) {
        self.temporary.entry(peer).or_default().insert(name.into());
        self.ever_temporary.insert((peer.node, name.into()));
    }

    pub fn became_persistent(&mut self, peer: Peer, name: &str) {
        let was_attached = self.temporary.entry(peer).or_default().remove(name);
        assert!(was_attached, "node {} took {name:?} back, but had not attached it", peer.node);
    }

    /// Records a call of `Core::handle_create`, with what it returned.
    pub fn began(
        &mut self,
        creator: Peer,
        name: &str,
        began: Result<CreationId, CreateError>,
    ) -> Creation {
        let (id, result) = (began.as_ref().ok().copied(), began.err().map(Err));
        self.attempts.push(Attempt { creator, name: name.into(), id, result });
        Creation(self.attempts.len() - 1)
    }

    /// Records the answer to a creation, which must be its first, and returns the name.
    pub fn answered(
        &mut self,
        creator: Peer,
        id: CreationId,
        result: Result<(), CreateError>,
    ) -> String {
        let node = creator.node;
        let attempt =
            self.attempts.iter_mut().find(|it| (it.creator, it.id) == (creator, Some(id)));
        let attempt = attempt.unwrap_or_else(|| panic!("node {node} never began {id:?}"));
        let name = attempt.name.clone();
        if let Err(CreateError::Temporary { nodes, .. }) = &result {
            let is_true = nodes.iter().all(|it| self.ever_temporary.contains(&(it, name.clone())));
            assert!(is_true, "node {node} wrongly says that {name:?} is temporary on {nodes}");
        }
        let earlier = attempt.result.replace(result);
        assert_eq!(earlier, None, "node {node} answered a creation of {name:?} twice");
        name
    }

    pub fn reserved(&mut self, reservation: Reservation) {
        self.reservations.push(reservation);
    }

    pub fn result(&self, creation: Creation) -> Option<&Result<(), CreateError>> {
        self.attempts[creation.0].result.as_ref()
    }

    /// Whether `creator` has answered every creation that it began.
    pub fn has_answered_all(&self, creator: Peer) -> bool {
        self.attempts.iter().all(|it| it.creator != creator || it.result.is_some())
    }

    /// Checks the rule of this module for `member`, which serves in the generation of `roster`.
    pub fn check_member(&self, member: Peer, roster: &Roster) {
        let Some(temporary) = self.temporary.get(&member) else { return };
        for Reservation { name, creator, generation, marked_in } in &self.reservations {
            let must_know = roster.generation() >= *generation
                && (roster.includes(*creator) || roster.generation() > *marked_in);
            assert!(
                !(must_know && temporary.contains(name)),
                "node {} serves {name:?} as temporary, though node {} has made it persistent",
                member.node,
                creator.node
            );
        }
    }

    /// Whether the members have the same names, and among them all that clients know of.
    pub fn names_agree(&self, members: &[(Peer, &Catalog)]) -> bool {
        let persistent = |catalog: &Catalog| BTreeSet::from_iter(catalog.persistent().all());
        let (_, first) = members[0];
        self.reservations.iter().all(|it| first.persistent().contains(DbId::of(&it.name)))
            && members.iter().all(|(peer, catalog)| {
                catalog.names() == first.names()
                    && persistent(catalog) == persistent(first)
                    && self.temporary.get(peer).is_none_or(|names| names.is_subset(first.names()))
            })
    }
}

/// Whether the `catalog` of `node` reports just the differences between the plug-ins that it and
/// the other nodes have `loaded`.
pub fn reports_plugins(catalog: &Catalog, node: usize, loaded: &[&[Fingerprint]]) -> bool {
    let find = |node: usize, database: &str, id: u32| {
        loaded[node].iter().find(|it| it.database == database && it.id == id)
    };
    let mut expected = BTreeSet::new();
    for other in 0..loaded.len() {
        let conditions = loaded[node].iter().chain(loaded[other]).map(|it| (&*it.database, it.id));
        let differing = conditions.filter(|&(db, id)| find(node, db, id) != find(other, db, id));
        expected.extend(differing.map(|(database, id)| (other, database, id)));
    }
    let all_are_true = catalog.plugin_differences().all(|difference| {
        let PluginDifference::Condition { database, id, sides } = difference else { return false };
        sides.iter().all(|(node, plugin)| plugin.as_ref() == find(node.index(), database, *id))
            && expected.remove(&(sides[1].0.index(), database, *id))
    });
    all_are_true && expected.is_empty()
}
