//! The VNN map: which nodes there are, and which of them form the current generation.
//!
//! `docs/vnnmap.md` describes its text, which [`VnnMap::parse`] reads and `Display` writes.

mod address;
mod error;
mod line;
mod parse;
mod write;

use std::collections::BTreeMap;

pub use self::address::{AddressError, DEFAULT_PORT};
pub use self::error::MapError;
pub use self::write::rewrite;
use crate::{Generation, KeyHash, NodeId, NodeSet, Peer, Vnn};

/// The largest map file, in bytes.
pub const MAX_MAP_BYTES: usize = 1 << 20;

/// Where a node listens. The host is an IPv4 address, an IPv6 address or a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The host, in lower case and without brackets.
    pub host: String,
    /// The UDP port.
    pub port: u16,
}

/// The nodes that an administrator has listed.
pub type Nodes = BTreeMap<NodeId, Address>;

/// The contents of a VNN map file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VnnMap {
    /// Every node that may take part.
    pub nodes: Nodes,
    /// Those that do.
    pub roster: Roster,
}

/// One generation of the cluster. A new map has generation 0, with no members.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// Counts the generations.
    pub generation: u64,
    /// Drawn at random by the publisher, to tell apart generations of maps that were separated.
    pub nonce: u64,
    /// Why this generation was published, for people: one line of printable ASCII.
    pub cause: String,
    /// The members, with consecutive VNNs. Those that are leaving come last.
    pub members: Vec<Member>,
}

/// A node's part in a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// Who it is.
    pub peer: Peer,
    /// Its number in this generation.
    pub vnn: Vnn,
    /// It takes part in the recovery only to hand its records over, and never serves.
    pub leaving: bool,
}

impl Roster {
    /// The generation's number. The field of this name was released as a bare `u64`.
    pub const fn generation(&self) -> Generation {
        Generation(self.generation)
    }

    /// The next generation, with fresh VNNs, or `None` once all 2³² are used up.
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

    /// The member that is some life of `node`.
    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.peer.node == node)
    }

    /// Whether this very life of a node is a member.
    pub fn includes(&self, peer: Peer) -> bool {
        self.members.iter().any(|member| member.peer == peer)
    }

    /// The member with this VNN.
    pub fn by_vnn(&self, vnn: Vnn) -> Option<&Member> {
        self.members.get(vnn.0.checked_sub(self.members.first()?.vnn.0)? as usize)
    }

    /// All members.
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
    pub fn span(&self) -> Span {
        let first = self.members.first().map_or(Vnn::NONE, |member| member.vnn);
        Span { first, count: self.staying().len() as u32 }
    }
}

/// The consecutive VNNs that serve in a generation: all that it takes to find an LMASTER.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The lowest. Every VNN below it belongs to an earlier generation.
    pub first: Vnn,
    /// How many there are.
    pub count: u32,
}

impl Span {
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

/// What the shared storage holds.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// The newest generation, with the node list published with it. For generation 0, the file's.
    pub map: VnnMap,
    /// That node list as an administrator has edited it in the file, or why the file is unusable.
    pub edited: Result<Nodes, String>,
    /// The other nodes whose lock is held, read after the map. A member whose lock file someone
    /// removed is among them, because nothing proves it dead.
    pub running: NodeSet,
}
