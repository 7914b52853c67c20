//! Shared storage: a map that changes by compare-and-swap, a lock for each running daemon, and a
//! marker for each persistent name.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::vnnmap::{Address, Nodes, Roster, Snapshot, VnnMap};
use ctdb_protocol::{DbId, Generation, NodeId, NodeSet};
use fastrand::Rng;

use super::setup::node_id;
use crate::random::up_to;
use crate::time::ms;

/// How shared storage treats one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StorageMode {
    /// Requests are answered promptly.
    #[default]
    Healthy,
    /// A request takes up to this long to get there, and its answer as long to come back.
    Slow(Duration),
    /// Requests wait until the mode changes.
    Hung,
    /// Requests fail, and have no effect.
    Failing,
    /// Writes take effect, but are reported as failed.
    LosesAnswers,
}

impl StorageMode {
    /// Draws the time that a request takes to reach the storage, or an answer to come back.
    pub(super) fn delay(self, random: &mut Rng) -> Duration {
        up_to(random, if let Self::Slow(most) = self { most } else { ms(1) })
    }
}

pub enum StorageRequest {
    ReadMap,
    /// Publish the map, if the roster is still the newest.
    Publish(Box<(Roster, VnnMap)>),
    WriteNameMarker(DbId),
}

pub struct SharedStorage {
    pub map: VnnMap,
    /// The node list as the administrator last left it.
    pub edited: Nodes,
    /// The nodes whose daemons run, and so hold their lock files.
    pub locks: NodeSet,
    /// The name markers, each with the generation that was the newest when it was written.
    pub markers: BTreeMap<DbId, Generation>,
}

impl SharedStorage {
    /// Storage with a new map that lists `nodes`.
    pub fn new(nodes: impl IntoIterator<Item = usize>) -> Self {
        let edited = node_list(nodes);
        let map = VnnMap { nodes: edited.clone(), roster: Roster::default() };
        Self { map, edited, locks: NodeSet::EMPTY, markers: BTreeMap::new() }
    }

    pub fn generation(&self) -> Generation {
        self.map.roster.generation()
    }

    /// Replaces the node list, as an administrator would with an editor.
    pub fn edit(&mut self, nodes: impl IntoIterator<Item = usize>) {
        self.edited = node_list(nodes);
        if self.generation() == Generation::NONE {
            self.map.nodes = self.edited.clone();
        }
    }

    /// Makes `next` the map if `base` is still the newest roster, and says whether it did.
    pub fn publish(&mut self, base: &Roster, next: &VnnMap) -> bool {
        let wins = self.map.roster == *base;
        if wins {
            self.map = VnnMap::parse(next.to_string().as_bytes()).expect("a map can be read back");
        }
        wins
    }

    pub fn write_marker(&mut self, db: DbId) {
        self.markers.entry(db).or_insert(self.map.roster.generation());
    }

    /// The map and the name markers, as `reader` sees them.
    pub fn read(&self, reader: NodeId) -> (Snapshot, Vec<DbId>) {
        let (map, edited) = (self.map.clone(), Ok(self.edited.clone()));
        let snapshot = Snapshot { map, edited, running: self.locks.without(reader) };
        (snapshot, self.markers.keys().copied().collect())
    }
}

fn node_list(nodes: impl IntoIterator<Item = usize>) -> Nodes {
    let address = |node| Address { host: format!("node{node}.test"), port: 4379 };
    nodes.into_iter().map(|node| (node_id(node), address(node))).collect()
}
