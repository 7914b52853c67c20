//! Finds out whether the members have the same condition plug-ins.
//!
//! After each recovery every member tells the others what it has loaded. A difference stops
//! nothing, since there has to be one while nodes are upgraded in turn.

use std::collections::BTreeMap;
use std::fmt;

use ctdb_protocol::text::Quoted;
use ctdb_protocol::{NodeId, NodeSet};
use serde::{Deserialize, Serialize};

/// What tells one plug-in from another. The path is left out, since it may differ between nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// The name of the database that the condition is for.
    pub database: String,
    /// The condition's id.
    pub id: u32,
    /// The function in the shared object.
    pub symbol: String,
    /// The shared object's digest, in hex.
    pub sha256: String,
}

/// One way in which another member's plug-ins differ from this node's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PluginDifference {
    /// That member's list cannot be read.
    Unreadable(NodeId),
    /// A condition is not the same on both nodes.
    Condition {
        /// The database's name.
        database: String,
        /// The condition's id.
        id: u32,
        /// This node and the other, each with its plug-in if it has one.
        sides: Box<[(NodeId, Option<Fingerprint>); 2]>,
    },
}

impl fmt::Display for PluginDifference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unreadable(node) => {
                write!(f, "node {node} lists its conditions in an unknown form")
            }
            Self::Condition { database, id, sides } => {
                let [ours, theirs] = sides.each_ref().map(|(node, plugin)| match plugin {
                    None => format!("missing on node {node}"),
                    Some(Fingerprint { symbol, sha256, .. }) => {
                        format!("{} (SHA-256 {sha256:.12}) on node {node}", Quoted(symbol))
                    }
                });
                write!(f, "condition {id} of {} is {ours}, but {theirs}", Quoted(database))
            }
        }
    }
}

#[derive(Default)]
pub struct Plugins {
    pub ours: Vec<Fingerprint>,
    /// How each member differs from this node, by the last list that it sent.
    differences: BTreeMap<NodeId, Vec<PluginDifference>>,
}

impl Plugins {
    pub fn differences(&self) -> impl Iterator<Item = &PluginDifference> {
        self.differences.values().flatten()
    }

    /// Forgets the nodes that are not among `members`.
    pub fn retain(&mut self, members: NodeSet) {
        self.differences.retain(|&node, _| members.contains(node));
    }

    /// Takes the list of `node`, and logs the differences that were not known before.
    pub fn receive(&mut self, me: NodeId, node: NodeId, theirs: Option<Vec<Fingerprint>>) {
        let found = match theirs {
            Some(theirs) => compare([me, node], [self.ours.clone(), theirs]),
            None => vec![PluginDifference::Unreadable(node)],
        };
        let known = self.differences.entry(node).or_default();
        for difference in found.iter().filter(|&difference| !known.contains(difference)) {
            tracing::warn!("{difference}; give every node the same `conditions` and objects");
        }
        if found.is_empty() && !known.is_empty() {
            tracing::info!("node {node} now has the same conditions as this one");
        }
        *known = found;
    }
}

fn compare(nodes: [NodeId; 2], lists: [Vec<Fingerprint>; 2]) -> Vec<PluginDifference> {
    let mut conditions = BTreeMap::new();
    for (side, list) in lists.into_iter().enumerate() {
        for plugin in list {
            let entry = conditions.entry((plugin.database.clone(), plugin.id));
            let sides = entry.or_insert_with(|| Box::new(nodes.map(|node| (node, None))));
            sides[side].1 = Some(plugin);
        }
    }
    (conditions.into_iter().filter(|(_, sides)| sides[0].1 != sides[1].1))
        .map(|((database, id), sides)| PluginDifference::Condition { database, id, sides })
        .collect()
}
