//! The description of a cluster to simulate.

use std::sync::Arc;

use ctdb_core::Settings;
use ctdb_protocol::NodeId;

use super::files::TdbFiles;
use super::meter::MeteredStore;
use super::request::PlugIn;

/// The daemon's real core, on a store and files in plain memory.
pub type Core = ctdb_core::Core<MeteredStore, TdbFiles>;

/// The cluster to simulate.
#[derive(Clone)]
pub struct Setup {
    /// How many machines there are. The map lists them all.
    pub nodes: usize,
    /// How many shards each store has.
    pub shards: usize,
    /// The settings of the daemons that start from now on.
    pub settings: Settings,
    /// The seed of every random choice that the cluster makes.
    pub seed: u64,
    /// Whether a daemon's work takes time, in which it notices nothing new.
    pub charges_work: bool,
}

impl Setup {
    /// A cluster of `nodes` nodes, with the default settings but for a smaller cache of locations.
    pub fn of(nodes: usize) -> Self {
        let conditions = Arc::new(PlugIn);
        let settings = Settings { conditions, locations: 1 << 12, ..Settings::default() };
        Self { nodes, shards: 4, settings, seed: 0, charges_work: false }
    }
}

/// The simulator numbers its nodes from 0, as the map does.
pub(super) fn node_id(node: usize) -> NodeId {
    NodeId::new(node).expect("a cluster has at most 64 nodes")
}
