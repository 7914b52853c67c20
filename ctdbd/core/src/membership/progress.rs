//! Watches whether a recovery gets anywhere, and bans the nodes that hold one up.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::{NodeId, NodeSet, Time};

/// A recovery in which no member makes progress for this long is started again.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a node that held up a recovery stays out. It doubles each time, up to 64 times this.
const FIRST_BAN: Duration = Duration::from_secs(10);

/// How far this node is with a recovery.
#[derive(Clone, Copy)]
pub struct Progress {
    /// A number that changes whenever this node gets further.
    pub count: u32,
    /// The members that this node waits for.
    pub awaited: NodeSet,
    /// The members that have sent this node all that it needs.
    pub finished: NodeSet,
}

#[derive(Default)]
pub struct StallWatch {
    /// The sum of all members' [`Progress::count`].
    total: u32,
    /// When some member last made progress, or no recovery was under way.
    pub last_progress: Time,
    /// How many recoveries in a row have stalled.
    pub stalls: u32,
    bans: BTreeMap<NodeId, Ban>,
}

#[derive(Default)]
struct Ban {
    times: u32,
    until: Time,
}

impl StallWatch {
    /// Takes the sum of the members' counts, and returns whether it has changed.
    pub fn update(&mut self, total: u32) -> bool {
        std::mem::replace(&mut self.total, total) != total
    }

    /// Whether the recovery counts as stalled. Half the timeout is enough, since the member that
    /// publishes the next generation may have started its clock before this one did.
    pub fn is_stalled(&self, now: Time) -> bool {
        now >= self.last_progress + STALL_TIMEOUT / 2
    }

    pub fn ban(&mut self, node: NodeId, now: Time) {
        let ban = self.bans.entry(node).or_default();
        *ban = Ban { times: ban.times + 1, until: now + FIRST_BAN * (1 << ban.times.min(6)) };
    }

    pub fn is_banned(&self, node: NodeId, now: Time) -> bool {
        self.bans.get(&node).is_some_and(|ban| now < ban.until)
    }
}
