//! The values that pass between the core and whatever drives it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ctdb_link::DEFAULT_DATAGRAM;
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::{Nodes, Roster, VnnMap};
use ctdb_protocol::{ClientId, DbId, Generation, NodeId, NodeSet, Time};
use ltdb::condition::{BuiltIn, Conditions};

use crate::error::{CreateError, Exclusion, Fatal, Trouble, Violation};

/// What can be tuned. Nodes need not agree on any of it.
#[derive(Clone)]
pub struct Settings {
    /// A record migrates when its LACOUNT passes this.
    pub migrate_after: u16,
    /// Whether to lend read copies.
    pub read_copies: bool,
    /// The pause between the collector's passes.
    pub collect: Duration,
    /// The largest datagram to send.
    pub max_datagram: usize,
    /// How many DMASTER locations to remember: a power of two.
    pub locations: usize,
    /// How many records a scan visits, or how many small requests are served, before other work is
    /// let in. No batch has more records.
    pub slice: usize,
    /// The conditions that the daemon has, beside the built-in ones.
    pub conditions: Arc<dyn Conditions + Send + Sync>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            migrate_after: 2,
            read_copies: true,
            collect: Duration::from_secs(2),
            max_datagram: DEFAULT_DATAGRAM,
            locations: 1 << 17,
            slice: 1024,
            conditions: Arc::new(BuiltIn),
        }
    }
}

/// What an administrator can ask for. Each ends in an [`Effect::Done`], or with the node stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Run a recovery.
    Recover,
    /// Apply the node list that is in the map file.
    Reload,
    /// Hand all records over, and leave the cluster.
    Leave,
}

/// What the core needs its driver to do.
#[derive(Debug)]
pub enum Effect {
    /// Send this reply to a client.
    Reply(ClientId, Message),
    /// Send a published message to the clients that have subscribed to its topic.
    Deliver {
        /// The subscribers on this node.
        clients: Vec<ClientId>,
        /// The message's topic.
        topic: Bytes,
        /// What was published.
        payload: Bytes,
    },
    /// The answer to a [`Probe`](crate::Probe).
    Probed {
        /// The client that asked.
        client: ClientId,
        /// The client's number for the question.
        reqid: u32,
        /// Whether the process lives. If not, it can no longer use anything that it held.
        exists: bool,
    },
    /// The node has begun to leave, and the others will not wait for its lease. Before anything
    /// more is transmitted, kill the processes that use its [files](crate::Files), and disconnect
    /// the [users of fair locks](crate::Core::lock_users).
    Leaving,
    /// Read the map from shared storage, and report with `handle_storage`. Any read that finds this
    /// node in the newest generation must have removed all challenges first.
    ReadMap,
    /// Publish `next` if `base` is still the newest generation, and report with `handle_storage`.
    Publish {
        /// The generation to follow.
        base: Roster,
        /// The new map.
        next: VnnMap,
    },
    /// Leave this map on shared storage as a challenge to the members, in place of any earlier one
    /// of this node's, and report with `handle_storage`.
    Challenge(VnnMap),
    /// Publish the challenge if it is still there and this is still the newest generation, and
    /// report with `handle_storage`.
    PublishChallenge(Roster),
    /// These are now the nodes' addresses.
    Nodes(Nodes),
    /// A recovery is over, and the node serves.
    Resumed,
    /// Every command of this kind given so far has been carried out, or has failed.
    Done(Command, Result<(), Trouble>),
    /// Another daemon sent this session message, which is for a part outside the core.
    Peer(NodeId, Message),
    /// Write this name's marker on shared storage, and report with `handle_name_marker`.
    WriteNameMarker(DbId),
    /// The answer to `handle_create`. On success the name is persistent on every member, and the
    /// replica may create the database.
    NameReserved(CreationId, Result<(), CreateError>),
    /// A client attached this name as temporary before this node learned that it is persistent.
    /// Disconnect all clients, so that they attach it again.
    NameBecamePersistent(String),
    /// A node sent a message that breaks the protocol, and the core has dropped it.
    Violation(NodeId, Violation),
    /// The cluster has gone on without this node. Drop the core, its store and its clients, and
    /// start again as a new incarnation.
    Excluded(Exclusion),
    /// The node has left the cluster. Send what is left to transmit, and stop.
    Left,
    /// The node cannot go on.
    Fatal(Fatal),
}

/// Names one attempt to create a persistent database, within one incarnation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CreationId(pub(crate) u64);

/// The two kinds of database. A name is of one kind in the whole cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DbKind {
    /// Its records are in the LTDB, and the core serves them.
    Temporary,
    /// Its records are on disk, and the replica serves them.
    Persistent,
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The node is not yet a member.
    Starting,
    /// The node takes part in a recovery.
    Recovering,
    /// The node answers requests.
    Serving,
    /// The node's lease has run out, because some member does not answer.
    Fenced,
    /// The node has left, or was excluded.
    Stopped,
}

/// What one node knows of the cluster.
#[derive(Clone, Debug)]
pub struct Status {
    /// What the node is doing.
    pub state: State,
    /// The newest generation that the node knows.
    pub roster: Roster,
    /// The nodes that may take part.
    pub nodes: Nodes,
    /// The other nodes that this one has contact with.
    pub heard: NodeSet,
    /// The last recovery that the node finished.
    pub last_recovery: Option<PastRecovery>,
    /// What keeps the node from recovering or joining, if anything does.
    pub trouble: Option<Trouble>,
}

/// A recovery that is over.
#[derive(Clone, Debug)]
pub struct PastRecovery {
    /// The generation that the recovery started.
    pub generation: Generation,
    /// The text of the [`Cause`](crate::Cause), as the generation's publisher wrote it in the map.
    pub cause: String,
    /// How long this node was frozen.
    pub duration: Duration,
    /// When the recovery ended.
    pub ended: Time,
}

/// Counts of what the core has done.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Requests from local clients.
    pub client_requests: u64,
    /// Requests sent to other nodes.
    pub requests_sent: u64,
    /// Requests from other nodes.
    pub requests_received: u64,
    /// Requests that came back redirected.
    pub redirects: u64,
    /// Requests that had to wait at this node.
    pub waits: u64,
    /// Records that came to this node.
    pub migrations_in: u64,
    /// Records that this node gave up.
    pub migrations_out: u64,
    /// Read copies that this node lent.
    pub copies_lent: u64,
    /// Read copies that this node took back.
    pub copies_revoked: u64,
    /// Tombstones that this node collected as their LMASTER.
    pub collected: u64,
    /// Locks and pieces of dead clients that this node released.
    pub released: u64,
    /// Recoveries that this node finished.
    pub recoveries: u64,
}
