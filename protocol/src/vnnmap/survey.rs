//! What a daemon learns from shared storage: the map, and what is known of its members' daemons.

use super::map::{Nodes, Snapshot};
use crate::ids::NodeSet;

/// A [`Snapshot`], with the evidence that a node needs to start a cluster whose members are silent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// The map. Its `running` need only cover the nodes that the reader hears.
    pub snapshot: Snapshot,
    /// The members whose incarnation is proven to have ended. A free lock is no such proof.
    pub dead: NodeSet,
    /// The members that may run release 0.1.0, which does not answer challenges.
    pub old: NodeSet,
    /// The node list of the generation before the newest, if it is known.
    pub previous_nodes: Option<Nodes>,
}

/// Takes a free lock for proof of death, as a driver that was written for release 0.1.0 expects.
impl From<Snapshot> for Survey {
    fn from(snapshot: Snapshot) -> Self {
        let members = snapshot.map.roster.nodes();
        Self { dead: members - snapshot.running, old: members, previous_nodes: None, snapshot }
    }
}
