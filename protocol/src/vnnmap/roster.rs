//! The members of one generation, and their VNNs.

use crate::hash::KeyHash;
use crate::ids::{Generation, NodeId, NodeSet, Peer, Vnn};

/// One generation of the cluster. A new map has generation 0, with no members.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// The generation's number.
    pub generation: u64,
    /// A random number from the node that published the generation. It tells apart generations
    /// that have the same number, because they were published in different copies of the map.
    pub nonce: u64,
    /// Why this generation was published, for people: one line of printable ASCII.
    pub cause: String,
    /// The members, with consecutive VNNs. Those that are leaving come last.
    pub members: Vec<Member>,
}

/// A node's part in a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// The node and its incarnation.
    pub peer: Peer,
    /// The node's VNN in this generation.
    pub vnn: Vnn,
    /// The node takes part in the recovery only to hand its records over, and never serves.
    pub leaving: bool,
}

impl Roster {
    /// The generation's number. The field of this name was released as a bare `u64`.
    pub const fn generation(&self) -> Generation {
        Generation(self.generation)
    }

    /// The next generation, with fresh VNNs, or `None` once all 2³² VNNs are used up.
    ///
    /// Each of the `members` comes with whether it is leaving.
    pub fn successor(
        &self,
        mut members: Vec<(Peer, bool)>,
        nonce: u64,
        cause: String,
    ) -> Option<Self> {
        members.sort_by_key(|&(peer, leaving)| (leaving, peer));
        let last = self.members.last().map_or(0, |member| member.vnn.0);
        last.checked_add(members.len() as u32)?;
        let members = (members.into_iter().zip(1..))
            .map(|((peer, leaving), n)| Member { peer, vnn: Vnn(last + n), leaving })
            .collect();
        Some(Self { generation: self.generation.checked_add(1)?, nonce, cause, members })
    }

    /// The member on `node`, whatever its incarnation.
    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.peer.node == node)
    }

    /// Whether this exact incarnation is a member.
    pub fn includes(&self, peer: Peer) -> bool {
        self.members.iter().any(|member| member.peer == peer)
    }

    /// The member with this VNN.
    pub fn by_vnn(&self, vnn: Vnn) -> Option<&Member> {
        self.members.get(vnn.0.checked_sub(self.members.first()?.vnn.0)? as usize)
    }

    /// The nodes of all members, including those that are leaving.
    pub fn nodes(&self) -> NodeSet {
        self.members.iter().map(|member| member.peer.node).collect()
    }

    /// The members that serve in this generation.
    pub fn staying(&self) -> NodeSet {
        self.members.iter().filter(|m| !m.leaving).map(|member| member.peer.node).collect()
    }

    /// The recovery master: the lowest member that stays.
    pub fn master(&self) -> Option<NodeId> {
        self.staying().first()
    }

    /// The VNNs that serve in this generation.
    pub fn serving_vnns(&self) -> VnnRange {
        let first = self.members.first().map_or(Vnn::NONE, |member| member.vnn);
        VnnRange { first, count: self.staying().len() as u32 }
    }
}

/// The consecutive VNNs that serve in a generation: all that it takes to find an LMASTER.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VnnRange {
    /// The lowest VNN. Every VNN below it belongs to an earlier generation.
    pub first: Vnn,
    /// How many VNNs serve.
    pub count: u32,
}

impl VnnRange {
    /// The LMASTER of the key with this hash.
    #[inline]
    pub fn lmaster(self, hash: KeyHash) -> Vnn {
        Vnn(self.first.0 + hash.lmaster(self.count))
    }

    /// Whether `vnn` serves in this generation.
    #[inline]
    pub fn contains(self, vnn: Vnn) -> bool {
        vnn.0.wrapping_sub(self.first.0) < self.count
    }
}
