//! The values that pass between the core and whatever drives it.

use std::sync::Arc;
use std::time::Duration;

use ctdb_link::DEFAULT_DATAGRAM;
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::{Nodes, Roster, VnnMap};
use ctdb_protocol::{ClientId, NodeId, NodeSet, Time};
use ltdb::condition::{BuiltIn, Conditions};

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
    /// How many records a scan visits before it lets other work in. Batches are no longer.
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

/// What an administrator can ask for. Each ends in an [`Effect::Done`], or in the node's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Run a recovery.
    Recover,
    /// Take on the node list in the map file.
    Reload,
    /// Hand all records over, and go.
    Leave,
}

/// What the core needs done.
#[derive(Debug)]
pub enum Effect {
    /// Send this to a client.
    Reply(ClientId, Message),
    /// Read the map from shared storage, and report with `handle_storage`.
    ReadMap,
    /// Publish `next` if `base` is still the newest generation, and report with `handle_storage`.
    Publish {
        /// The generation to follow.
        base: Roster,
        /// The new map.
        next: VnnMap,
    },
    /// These are now the nodes' addresses.
    Nodes(Nodes),
    /// A recovery is over, and the node serves.
    Resumed,
    /// Every command of this kind given so far is carried out, or cannot be.
    Done(Command, Result<(), String>),
    /// Another daemon sent this session message.
    Peer(NodeId, Message),
    /// The cluster has gone on without this node. Drop the core, its store and its clients, and
    /// start again as a new incarnation.
    Excluded(String),
    /// The node has left the cluster. Send what is left to transmit, and stop.
    Left,
    /// The node cannot go on.
    Fatal(String),
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It is not yet a member.
    Starting,
    /// It takes part in a recovery.
    Recovering,
    /// It serves.
    Serving,
    /// Its lease has run out, because some member does not answer.
    Fenced,
    /// It has left, or was excluded.
    Stopped,
}

/// A node's idea of the cluster.
#[derive(Clone, Debug)]
pub struct Status {
    /// What it is doing.
    pub state: State,
    /// The newest generation that it knows.
    pub roster: Roster,
    /// The nodes that may take part.
    pub nodes: Nodes,
    /// The other nodes that it has contact with.
    pub heard: NodeSet,
    /// The last recovery that it finished.
    pub last_recovery: Option<PastRecovery>,
    /// What keeps it from recovering or joining, if anything.
    pub trouble: Option<String>,
}

/// A recovery that is over.
#[derive(Clone, Debug)]
pub struct PastRecovery {
    /// The generation that it started.
    pub generation: u64,
    /// Why there was one.
    pub cause: String,
    /// How long this node was frozen.
    pub duration: Duration,
    /// When it ended.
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
    /// Records that it gave up.
    pub migrations_out: u64,
    /// Read copies that it lent.
    pub copies_lent: u64,
    /// Read copies that it took back.
    pub copies_revoked: u64,
    /// Tombstones that it collected as their LMASTER.
    pub collected: u64,
    /// Locks and pieces of dead clients that it released.
    pub released: u64,
    /// Recoveries that it finished.
    pub recoveries: u64,
}
