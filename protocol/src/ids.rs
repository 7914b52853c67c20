//! Identifiers of nodes, databases, clients and conditions, and sequence numbers, as newtypes.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use crate::limits::MAX_NODES;
use crate::mix::mix;

/// A physical node: its number in the VNN map, which never changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

impl NodeId {
    /// The node with this number, if it is below [`MAX_NODES`].
    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        number.try_into().ok().filter(|&n| usize::from(n) < MAX_NODES).map(Self)
    }

    /// The node's number.
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The node's number, to index a table with.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Tells one run of a node from its others. A daemon draws a new one at random, and starts with an
/// empty LTDB, whenever it starts or is excluded from the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Incarnation(pub u64);

/// One incarnation of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    /// The node's number.
    pub node: NodeId,
    /// The node's incarnation.
    pub incarnation: Incarnation,
}

/// A virtual node number. Each generation takes fresh ones, above all that came before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vnn(pub u32);

impl Vnn {
    /// No node. Between a client and its daemon, both ends go by this number.
    pub const NONE: Self = Self(0);
}

/// One membership of the cluster. Each recovery starts a generation with a higher number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation(pub u64);

impl Generation {
    /// The generation of a new map, which has no members.
    pub const NONE: Self = Self(0);

    /// The generation after this one.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A record sequence number. It grows with each change to a record's contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rsn(pub u64);

impl Rsn {
    /// The first RSN of `generation`. Each generation has 2^32 of them, above those of all earlier
    /// ones. They are exact as doubles, which some JSON readers use, up to generation 2,097,151.
    pub fn first_of(generation: Generation) -> Self {
        Self(generation.0.min(u64::from(u32::MAX) - 1) << 32)
    }

    /// The number after this one.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A database. The id is a hash of its name, so nodes need no message to agree on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbId(pub u64);

impl DbId {
    /// The fair locks of a database are in a second one, whose name has this added.
    pub const LOCKS_SUFFIX: &str = ":locks";

    /// The id of the database called `name`.
    pub fn of(name: &str) -> Self {
        // Nothing resolves a collision between names, so every byte is mixed in full.
        Self(name.bytes().fold(mix(name.len() as u64), |hash, byte| mix(hash ^ u64::from(byte))))
    }
}

/// One connection of one process to its daemon: the owner of locks and pieces.
///
/// The daemon's serial number makes it unique. The pid is there only to be shown to people.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl ClientId {
    const PID_MASK: u32 = 0xff_ffff;

    /// Packs the parts into 8, 24 and 32 bits. Linux's pids have at most 22 bits.
    pub const fn new(node: NodeId, pid: u32, serial: u32) -> Self {
        Self((node.0 as u64) << 56 | ((pid & Self::PID_MASK) as u64) << 32 | serial as u64)
    }

    /// The node that the client is connected to.
    pub const fn node(self) -> NodeId {
        NodeId((self.0 >> 56) as u8 % MAX_NODES as u8)
    }

    /// The client's process id on its node.
    pub const fn pid(self) -> u32 {
        (self.0 >> 32) as u32 & Self::PID_MASK
    }
}

/// Names the condition of a conditional append.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConditionId(pub u32);

impl ConditionId {
    /// Ids from here up are built in. All lower ones are for programs to register.
    pub const FIRST_BUILT_IN: Self = Self(0xfff0_0000);
    /// Admits every piece.
    pub const ALWAYS: Self = Self(0xfff0_0000);
    /// Admits a piece unless the record has an equal one.
    pub const UNIQUE: Self = Self(0xfff0_0001);
    /// Admits an open file handle by SMB's share modes.
    pub const SHARE_MODE: Self = Self(0xfff0_0002);
    /// Admits a byte-range lock by Windows' rules.
    pub const BYTE_RANGE: Self = Self(0xfff0_0003);
    /// Admits a place in the line of a fair lock.
    pub const LOCK: Self = Self(0xfff0_0004);
    /// Marks an append as a *claim*, which adds nothing. It succeeds once no piece that conflicts
    /// with the client's [`LOCK`](Self::LOCK) piece is ahead of that.
    pub const CLAIM: Self = Self(0xfff0_0005);
    /// Admits a byte-range lock by the rules of POSIX.
    pub const POSIX_RANGE: Self = Self(0xfff0_0006);
    /// Marks an append as an [`Update`](crate::data::Update).
    pub const UPDATE: Self = Self(0xffff_fffd);
    /// Marks a remove as an *undo*, which takes back whatever the request with its ticket gains.
    /// The remove's data is the piece's own condition, as a `u32`, and then the piece's data.
    pub const UNDO: Self = Self(0xffff_fffe);
    const AT_MOST: u32 = 0xfff1_0000;

    /// Admits a piece while the record has fewer than `limit`: a mutex for 1, else a semaphore.
    pub const fn at_most(limit: u16) -> Self {
        Self(Self::AT_MOST | limit as u32)
    }

    /// The limit, if this id came from [`Self::at_most`].
    pub const fn limit(self) -> Option<u16> {
        if self.0 & !0xffff == Self::AT_MOST { Some(self.0 as u16) } else { None }
    }
}

/// A set of nodes, one bit each.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct NodeSet(pub u64);

impl NodeSet {
    /// No nodes.
    pub const EMPTY: Self = Self(0);

    /// The set of just `node`.
    pub const fn only(node: NodeId) -> Self {
        Self(1 << node.0)
    }

    /// Whether `node` is in the set.
    pub const fn contains(self, node: NodeId) -> bool {
        self.0 >> node.0 & 1 == 1
    }

    /// Whether every node of `other` is in the set.
    pub const fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// Adds `node`.
    pub const fn insert(&mut self, node: NodeId) {
        self.0 |= 1 << node.0;
    }

    /// Removes `node`.
    pub const fn remove(&mut self, node: NodeId) {
        self.0 &= !(1 << node.0);
    }

    /// A copy of the set without `node`.
    #[must_use]
    pub const fn without(self, node: NodeId) -> Self {
        Self(self.0 & !(1 << node.0))
    }

    /// Whether the set has no nodes.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many nodes the set has.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The lowest node.
    pub fn first(self) -> Option<NodeId> {
        NodeId::new(self.0.trailing_zeros())
    }

    /// The nodes, lowest first.
    pub fn iter(mut self) -> impl Iterator<Item = NodeId> {
        std::iter::from_fn(move || self.first().inspect(|&node| self.remove(node)))
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::EMPTY, |set, node| set | Self::only(node))
    }
}

impl BitOr for NodeSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for NodeSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for NodeSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(NodeId::get)).finish()
    }
}

impl fmt::Display for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<_> = self.iter().map(|node| node.to_string()).collect();
        write!(f, "node{} {}", if self.len() == 1 { "" } else { "s" }, numbers.join(", "))
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pid {} on node {}", self.pid(), self.node())
    }
}

macro_rules! display_as_number {
    ($($id:ty),*) => {$(
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

display_as_number!(NodeId, Vnn, Generation, Rsn);
