//! Why something has failed, stopped or started again. Each displays as a message for an operator.

use std::fmt::Display;

use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{Generation, NodeId, NodeSet, Vnn};
use thiserror::Error;

/// The most temporary databases that may be attached on one node.
pub const MAX_ATTACHED: usize = 4096;

/// A call to shared storage has failed. The core only passes the driver's explanation on.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[error("{0}")]
pub struct StorageFailure(String);

impl StorageFailure {
    /// Keeps the text of `error`.
    pub fn new(error: impl Display) -> Self {
        Self(error.to_string())
    }
}

/// What keeps a node from joining, from recovering, or from carrying out a command.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum Trouble {
    #[error(transparent)]
    Storage(#[from] StorageFailure),
    #[error("shared storage does not answer, so no recovery can start")]
    StorageSilent,
    #[error("the VNN map on shared storage is not the cluster's: put that one back")]
    MapReplaced,
    #[error("{0}")]
    BadEdit(String),
    #[error(
        "no member has reached the shared storage for 10 s, so a node that is not a member may \
         have taken over: this node serves again when the storage is back"
    )]
    StorageLeaseEnded,
    #[error(
        "node {0} serves in another cluster, and holds no lock beside this node's VNN map: the two \
         maps are separate files. Put one map on shared storage"
    )]
    SeparateMap(NodeId),
    #[error(
        "node {0} runs, but holds no lock beside this node's VNN map, so the two cannot be members \
         together: it has lost the shared storage, or uses a map of its own"
    )]
    NoLock(NodeId),
    #[error(
        "a daemon that runs as node {0} has this cluster's key, but belongs to another cluster: the \
         two maps are separate files, each from its own `ctdb init`. Put one map on shared storage, \
         or give each cluster its own key and addresses"
    )]
    Stranger(NodeId),
    #[error("listening for other nodes, before this one starts the cluster")]
    Listening,
    #[error("this node is not a member yet")]
    NotMember,
    #[error("the cluster has not taken on the edited map: run `ctdb reload`")]
    NotReloaded,
    #[error("no contact with {0}: check the network and the cluster key")]
    NoContact(NodeSet),
    #[error(
        "no contact with {0}: check the network and the cluster key. This node takes over if no \
         member answers through the shared storage within 12 s"
    )]
    Challenging(NodeSet),
    #[error(
        "no contact with {0}: check the network and the cluster key. This node cannot tell whether \
         the cluster still serves: start its members, or for each that is down for certain run \
         `ctdb node dead NODE --map MAP`"
    )]
    NoProof(NodeSet),
    #[error("waiting for {0} to admit this node")]
    AwaitingAdmission(NodeSet),
    #[error("no running node would be left in the cluster")]
    NobodyLeft,
    #[error("all VNNs are used up: stop the cluster, and make a new map")]
    VnnsUsedUp,
    #[error("the other nodes or the storage are silent")]
    Silent,
}

/// Why a node must drop its records and join again as a new incarnation.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum Exclusion {
    #[error("generation {generation} began: {cause}")]
    LeftOut { generation: Generation, cause: String },
    #[error("it missed a generation before it first served, and must join again")]
    MissedGeneration,
    #[error("no member confirmed that this node had joined")]
    Unconfirmed,
}

/// Why a node cannot go on at all.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum Fatal {
    #[error("node {0} is not in the VNN map")]
    NotListed(NodeId),
    #[error("{}", Trouble::SeparateMap(*.0))]
    SeparateMap(NodeId),
    #[error("{}", Trouble::Stranger(*.0))]
    Stranger(NodeId),
    #[error("stopping without having handed the records over: {0}")]
    HandoverFailed(Trouble),
    #[error("this node stops without the others' word that they have its records")]
    HandoverUnconfirmed,
}

/// Why a generation is published. Its text goes into the VNN map, for people to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum Cause {
    #[error("the cluster started")]
    Started,
    #[error("the cluster started without an answer from {0}")]
    Unanswered(NodeSet),
    #[error("{0} joined")]
    Joined(NodeSet),
    #[error("{0} stopped")]
    Stopped(NodeSet),
    #[error("{0} stopped answering")]
    Silent(NodeSet),
    #[error("node {0} left")]
    Left(NodeId),
    #[error("node {0} was removed")]
    Removed(NodeId),
    #[error("generation {0} did not recover")]
    Stalled(Generation),
    #[error("messages to {0} were stuck")]
    Stuck(NodeSet),
    #[error("a record on node {0} needed more RSNs")]
    ShortOfRsns(NodeId),
    #[error("the node list changed")]
    Reloaded,
    #[error("an administrator asked for it")]
    Requested,
}

/// How a message from another node breaks the protocol. No correct daemon sends one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum Violation {
    #[error("it gave VNN {} as its own, which it is not", .0.0)]
    WrongSource(Vnn),
    #[error("it parked, redirected or handed a record to a request that was not under way")]
    UnexpectedReply,
    #[error("it lent a read copy of a record that this node owns")]
    UnexpectedReadCopy,
    #[error("it handed over a record that it does not own, or did so through the wrong nodes")]
    BadHandover,
    #[error("it reported a record as its own that has another DMASTER")]
    SecondOwner,
}

/// Why a name cannot be attached as a temporary database.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum AttachError {
    #[error(
        "{} is no database name, which has 1 to {MAX_DB_NAME} bytes and no control characters",
        Quoted(.0)
    )]
    BadName(String),
    #[error("{} has the id of {}; choose another name", Quoted(.name), Quoted(.known))]
    SameId { name: String, known: String },
    #[error("this node has its limit of {MAX_ATTACHED} databases; reuse one")]
    TooMany,
}

/// Why a name could not be reserved for a persistent database.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[expect(missing_docs, reason = "each variant's message explains it")]
pub enum CreateError {
    #[error("this node is not a member; see `ctdb status`")]
    NotMember,
    #[error(
        "the cluster has its limit of {MAX_DATABASES} persistent names, those of dropped databases \
         included; reuse one"
    )]
    TooMany,
    #[error("too many creations wait; ask again later")]
    Busy,
    #[error(
        "{} is being used as a temporary database on {nodes}, and a name is one or the other; \
         choose another, or end its clients, `ctdb wipe` it, and try again in a few seconds",
        Quoted(.name)
    )]
    Temporary { name: String, nodes: NodeSet },
    #[error("nothing was created, since {0} has yet to answer")]
    MembersSilent(NodeSet),
    #[error("nothing was created, since the shared storage has yet to answer")]
    StorageSilent,
    #[error(transparent)]
    Storage(#[from] StorageFailure),
}

/// The most topics that one client may subscribe to.
pub const MAX_TOPICS: usize = 1024;

/// A client has subscribed to as many topics as it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a client may subscribe to {MAX_TOPICS} topics")]
pub struct TooManyTopics;
