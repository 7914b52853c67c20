//! Shared storage: a map that changes by compare-and-swap, and a lock for each running daemon.

use std::time::Duration;

use ctdb_protocol::vnnmap::{Address, Nodes, Roster, VnnMap};
use ctdb_protocol::{NodeId, NodeSet};
use ctdbd::storage::Snapshot;

use super::node_id;

/// How shared storage treats one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// It answers promptly.
    #[default]
    Prompt,
    /// A request takes up to this long to get there, and its answer as long to come back.
    Slow(Duration),
    /// Requests wait until this changes.
    Hung,
    /// Requests fail, and have no effect.
    Failing,
    /// A publication is made, but reported as failed.
    Forgetful,
}

/// A read, or a generation to follow and the map to publish after it.
pub(super) type Request = Option<Box<(Roster, VnnMap)>>;

/// One map file.
#[derive(Clone)]
pub(super) struct Volume {
    pub map: VnnMap,
    /// The node list as the administrator last left it.
    pub edited: Nodes,
    pub locks: NodeSet,
}

impl Volume {
    pub fn new(nodes: impl IntoIterator<Item = usize>) -> Self {
        let edited = listing(nodes);
        let map = VnnMap { nodes: edited.clone(), roster: Roster::default() };
        Self { map, edited, locks: NodeSet::EMPTY }
    }

    pub fn edit(&mut self, nodes: impl IntoIterator<Item = usize>) {
        self.edited = listing(nodes);
        if self.map.roster.generation == 0 {
            self.map.nodes = self.edited.clone();
        }
    }

    /// Says whether `next` is now the map.
    pub fn publish(&mut self, base: &Roster, next: &VnnMap) -> bool {
        let wins = self.map.roster == *base;
        if wins {
            self.map = VnnMap::parse(next.to_string().as_bytes()).expect("a map can be read back");
        }
        wins
    }

    pub fn read(&self, reader: NodeId) -> Snapshot {
        let (map, edited) = (self.map.clone(), Ok(self.edited.clone()));
        Snapshot { map, edited, running: self.locks.without(reader) }
    }
}

fn listing(nodes: impl IntoIterator<Item = usize>) -> Nodes {
    let address = |node| Address { host: format!("node{node}.test"), port: 4379 };
    nodes.into_iter().map(|node| (node_id(node), address(node))).collect()
}
