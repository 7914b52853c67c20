//! Notices a link that carries heartbeats but no messages, as one does that drops large datagrams.

use std::time::Duration;

use ctdb_link::Links;
use ctdb_protocol::{FastMap, NodeId, NodeSet, Time};

/// A link is stuck when it has had something to deliver for this long, and has delivered nothing.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);

/// For each link with a backlog: how many bytes it has delivered, and when that last changed.
#[derive(Default)]
pub struct StuckLinks(FastMap<NodeId, (u64, Time)>);

impl StuckLinks {
    /// Looks at the links to `nodes`, and returns those that are stuck.
    pub fn check(&mut self, links: &Links, nodes: NodeSet, now: Time) -> NodeSet {
        let before = std::mem::take(&mut self.0);
        for node in nodes.iter().filter(|&node| links.backlog(node) > 0) {
            let delivered = links.delivered(node);
            let unchanged = before.get(&node).filter(|(earlier, _)| *earlier == delivered);
            self.0.insert(node, unchanged.copied().unwrap_or((delivered, now)));
        }
        let stuck = self.0.iter().filter(|(_, (_, since))| now >= *since + DELIVERY_TIMEOUT);
        stuck.map(|(&node, _)| node).collect()
    }
}
