//! The JSON of `ctdb persistent status`, `ctdb persistent verify` and `ctdb db list`.
//! Later releases may add fields.

use ctdb_protocol::message::Body;
use ctdb_protocol::persistent::{EVERYONE, PersistentReply};
use ctdb_protocol::{NodeId, NodeSet};
use serde::{Deserialize, Serialize};

use crate::format;

/// The [`ReplicaStatus::state`] of a copy whose disk does not answer.
pub const STALLED: &str = "stalled";
/// The trouble of a node that is set up without persistent databases.
pub const NOT_KEPT: &str = "it has no `persistent_dir`; set one, and restart it";

/// The state of a node's copy.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplicaStatus {
    /// The node.
    pub node: u8,
    /// `current`, `mirror`, `loading`, `catching-up`, `waiting`, `limbo`, `damaged`, `failed` or
    /// `stalled`.
    pub state: String,
    /// Whether the copy can be read.
    pub serving: bool,
    /// Whether the copy will not serve until an operator acts, or another node returns.
    pub stuck: bool,
    /// Why the copy does not serve or takes no commits, and what to do about it.
    pub trouble: Option<String>,
    /// The nodes that it waits for.
    pub waiting_for: Vec<u8>,
    /// The nodes whose disks each commit reaches.
    pub copies: Vec<u8>,
    /// The newest format that all members can apply, if a term has started.
    pub format: Option<u32>,
    /// The last transaction that it has applied.
    pub transaction: u64,
    /// The last transaction in its checkpoint.
    pub checkpoint: u64,
    /// The transaction that its log starts after.
    pub log_start: u64,
    /// The last damage or failure since the daemon started.
    pub incident: Option<String>,
    /// How far behind the copy is, if it is a mirror.
    pub mirror: Option<Lag>,
    /// The databases on which the requesting user has some right.
    pub databases: Vec<Database>,
}

impl ReplicaStatus {
    /// All that is known of a copy whose disk does not answer.
    pub fn stalled(node: NodeId, why: &str) -> Self {
        Self {
            node: node.get(),
            state: STALLED.into(),
            trouble: Some(why.into()),
            ..Self::default()
        }
    }
}

/// How far behind a mirror is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lag {
    /// How many transactions its peers have reported that the mirror lacks.
    pub lag_transactions: u64,
    /// The mirror has all that was committed longer ago than this. Unknown until it has caught up.
    pub lag_ms: Option<u64>,
    /// The peer that answered its last request.
    pub peer: Option<String>,
    /// Why no peer answered its last request.
    pub error: Option<String>,
}

/// A persistent database.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Database {
    /// Its name.
    pub name: String,
    /// How many records it has.
    pub records: u64,
    /// The checksum of their keys and values.
    pub checksum: String,
    /// Each user, as a uid or `everyone`, with its rights.
    pub rights: Vec<(String, String)>,
}

/// The result of a sweep.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SweepReport {
    /// The copies that were checked, which are the current ones.
    pub copies: Vec<CheckedCopy>,
    /// The members whose copies are not current.
    pub unchecked: Vec<u8>,
}

/// One copy in a sweep.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CheckedCopy {
    /// Its node.
    pub node: u8,
    /// The transaction that it was checked as of.
    pub transaction: u64,
    /// The checksum of all its databases and rights.
    pub checksum: String,
    /// What was wrong with it, and how that is being repaired.
    pub damage: Option<String>,
}

/// Encodes a report as the reply to a request.
pub fn body(report: &impl Serialize) -> Body {
    PersistentReply::Report { json: serde_json::to_vec(report).expect("it is plain data").into() }
        .body()
}

pub(crate) fn hex(checksum: u64) -> String {
    format!("{checksum:016x}")
}

/// A uid, or `everyone`.
pub fn user_name(user: u32) -> String {
    if user == EVERYONE { "everyone".into() } else { user.to_string() }
}

impl From<&format::Database> for Database {
    fn from(database: &format::Database) -> Self {
        let rights = database.grants.iter().map(|it| (user_name(it.user), it.rights.to_string()));
        let (name, records, checksum) =
            (database.name.clone(), database.records, hex(database.checksum));
        Self { name, records, checksum, rights: rights.collect() }
    }
}

pub(crate) fn numbers(nodes: NodeSet) -> Vec<u8> {
    nodes.iter().map(NodeId::get).collect()
}
