//! This node's place in the cluster. Only [`Core`](crate::Core) changes it; the parts read it.

use ctdb_protocol::message::{Failure, Op, Status};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{NodeId, NodeSet, Peer, Time, Vnn};
use ltdb::{Key, View};

pub struct Cluster {
    pub me: Peer,
    /// The generation that this node last served in. A recovery changes it only at its end.
    pub view: View,
    /// The newest generation that this node is a member of.
    pub roster: Roster,
    /// Whether a recovery is under way, or the first one is yet to come.
    pub frozen: bool,
    /// The nodes whose last heartbeat was that of release 0.1.0.
    pub old_nodes: NodeSet,
}

impl Cluster {
    pub fn new(me: Peer) -> Self {
        Self {
            me,
            view: View::default(),
            roster: Roster::default(),
            frozen: true,
            old_nodes: NodeSet::EMPTY,
        }
    }

    /// Whether the node may work on the records that it owns.
    pub fn serves(&self, now: Time) -> bool {
        now < self.lease()
    }

    /// Until when the node may serve. A frozen node may not, whatever the members have granted.
    pub fn lease(&self) -> Time {
        if self.frozen { Time::ZERO } else { self.view.lease }
    }

    /// This node's VNN in the generation that it last served in.
    pub fn vnn(&self) -> Vnn {
        self.view.vnn
    }

    /// This node's VNN in the newest generation.
    pub fn newest_vnn(&self) -> Vnn {
        self.vnn_of(self.me.node)
    }

    /// A node's VNN in the newest generation, which is [`Vnn::NONE`] if it is no member.
    pub fn vnn_of(&self, node: NodeId) -> Vnn {
        self.roster.member(node).map_or(Vnn::NONE, |member| member.vnn)
    }

    /// The member of the newest generation that has `vnn`.
    pub fn node_of(&self, vnn: Vnn) -> Option<NodeId> {
        self.roster.by_vnn(vnn).map(|member| member.peer.node)
    }

    /// Fails if any of `nodes` runs release 0.1.0. `action` completes the words "cannot ...".
    pub fn require_upgraded(&self, nodes: NodeSet, action: &str) -> Result<(), Failure> {
        let Some(node) = (nodes & self.old_nodes).first() else { return Ok(()) };
        let why = format!("node {node} runs release 0.1.0, which cannot {action}; upgrade it");
        Err(Failure::new(Status::INVALID, why))
    }

    /// Fails if `op` is an update, and the node that has `vnn` is too old to take part in one.
    pub fn check_update(&self, op: &Op, vnn: Vnn) -> Result<(), Failure> {
        if !op.is_update() {
            return Ok(());
        }
        self.require_upgraded(self.node_of(vnn).into_iter().collect(), "make atomic changes")
    }

    pub fn lmaster(&self, key: &Key) -> Vnn {
        self.view.span.lmaster(key.hash)
    }
}
