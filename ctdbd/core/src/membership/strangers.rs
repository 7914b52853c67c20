//! The daemons that have this cluster's key, but state another cluster in their heartbeats.
//!
//! They are no contacts, so none is admitted, proves a member dead, or makes a member give way.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::{NodeId, Time};

/// How long a stranger counts after its last heartbeat.
const TIMEOUT: Duration = Duration::from_secs(1);

/// When each stranger was last heard, and whether it was a member of its own cluster then.
#[derive(Default)]
pub struct Strangers(BTreeMap<NodeId, (Time, bool)>);

impl Strangers {
    pub fn receive(&mut self, node: NodeId, is_member: bool, now: Time) {
        self.0.insert(node, (now, is_member));
    }

    /// The strangers that are heard, lowest first, each with whether it is a member.
    pub fn heard(&self, now: Time) -> impl Iterator<Item = (NodeId, bool)> {
        let recent = self.0.iter().filter(move |(_, (at, _))| now < *at + TIMEOUT);
        recent.map(|(&node, &(_, is_member))| (node, is_member))
    }
}
