//! Shared storage: a map that changes by compare-and-swap, challenges, proofs of death, a lock for
//! each daemon that can be lost or outlast it, and a marker for each persistent name.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ctdb_protocol::vnnmap::{Address, Nodes, Roster, Snapshot, Survey, VnnMap};
use ctdb_protocol::{DbId, Generation, NodeId, NodeSet, Peer};
use fastrand::Rng;

use super::setup::node_id;
use crate::random::up_to;
use crate::time::ms;

/// How far a stale read lags. The core is built to tolerate this much.
const STALENESS: Duration = Duration::from_millis(1500);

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
    /// Reads do not show what other nodes have written lately.
    Stale,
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
    Challenge(Box<VnnMap>),
    /// Publish the node's challenge, if it stands and the roster is still the newest.
    PublishChallenge(Box<Roster>),
    WriteNameMarker(DbId),
}

#[derive(Default)]
pub struct SharedStorage {
    /// Every byte of the cluster's identity.
    pub cluster: u8,
    pub map: VnnMap,
    /// The node list as the administrator last left it.
    pub edited: Nodes,
    /// The nodes whose locks are held, whether or not their daemons run.
    pub locks: NodeSet,
    /// The incarnations that have left proof of their end.
    pub dead: BTreeSet<Peer>,
    /// Each node's challenge, and when it was written.
    pub challenges: BTreeMap<NodeId, (VnnMap, Duration)>,
    /// Each earlier map, and when it was replaced. The index is its generation.
    history: Vec<(VnnMap, Duration)>,
    /// The newest generation that each node has read. No cache goes back behind that.
    seen: BTreeMap<NodeId, usize>,
    /// The name markers, each with the generation that was the newest when it was written.
    pub markers: BTreeMap<DbId, Generation>,
}

impl SharedStorage {
    /// Storage with a new map that lists `nodes`.
    pub fn new(nodes: impl IntoIterator<Item = usize>) -> Self {
        let edited = node_list(nodes);
        let map = VnnMap { nodes: edited.clone(), roster: Roster::default() };
        Self { map, edited, ..Self::default() }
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
    pub fn publish(&mut self, base: &Roster, next: &VnnMap, now: Duration) -> bool {
        let wins = self.map.roster == *base;
        if wins {
            let next = VnnMap::parse(next.to_string().as_bytes()).expect("a map can be read back");
            self.history.push((std::mem::replace(&mut self.map, next), now));
            self.challenges.clear();
        }
        wins
    }

    pub fn write_marker(&mut self, db: DbId) {
        self.markers.entry(db).or_insert(self.map.roster.generation());
    }

    /// The map and the name markers, as `reader` sees them. The reader takes its lock again, and a
    /// member removes the challenges that it sees.
    pub fn read(&mut self, reader: Peer, is_stale: bool, now: Duration) -> (Survey, Vec<DbId>) {
        self.locks.insert(reader.node);
        let horizon = if is_stale { now.saturating_sub(STALENESS) } else { now };
        let seen = self.seen.entry(reader.node).or_default();
        *seen = self.history.partition_point(|(_, replaced)| *replaced <= horizon).max(*seen);
        let map_of = |index: usize| self.history.get(index).map_or(&self.map, |(map, _)| map);
        let (map, previous) = (map_of(*seen).clone(), map_of(seen.saturating_sub(1)).nodes.clone());
        if map.roster.includes(reader) {
            self.challenges.retain(|_, (_, written)| *written > horizon);
        }
        let members = map.roster.members.iter().map(|member| member.peer);
        let dead = members.filter(|peer| self.dead.contains(peer)).map(|peer| peer.node).collect();
        let (edited, running) = (Ok(self.edited.clone()), self.locks.without(reader.node));
        let mut survey = Survey::from(Snapshot { map, edited, running });
        (survey.dead, survey.old, survey.previous_nodes) = (dead, NodeSet::EMPTY, Some(previous));
        (survey, self.markers.keys().copied().collect())
    }
}

fn node_list(nodes: impl IntoIterator<Item = usize>) -> Nodes {
    let address = |node| Address { host: format!("node{node}.test"), port: 4379 };
    nodes.into_iter().map(|node| (node_id(node), address(node))).collect()
}
