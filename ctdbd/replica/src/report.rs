//! What a replica says about itself, as JSON. Later releases may add fields.

use ctdb_protocol::message::Body;
use ctdb_protocol::persistent::{Answer, EVERYONE};
use ctdb_protocol::{NodeId, NodeSet};
use serde::{Deserialize, Serialize};

use super::Replica;
use super::disk::{Files, Tables};
use super::format::{self, User};
use super::member::Phase;
use super::volume::Condition;

/// The [`ReplicaStatus::state`] of a copy whose disk does not answer.
pub const STALLED: &str = "stalled";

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
    /// Whether it will take an operator, or another node's return, to change that.
    pub stuck: bool,
    /// Why not, and what to do about it.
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
    /// Set on a mirror.
    pub mirror: Option<Lag>,
    /// The databases on which the asker has some right.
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
    /// How many of the transactions that it has heard of it lacks.
    pub lag_transactions: u64,
    /// It has all that was committed longer ago than this. Unknown until it has caught up once.
    pub lag_ms: Option<u64>,
    /// The peer that answered its last request.
    pub peer: Option<String>,
    /// Why none did.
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
    /// The current copies.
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

/// A report as the answer to a request.
pub fn body(report: &impl Serialize) -> Body {
    Answer::Report { json: serde_json::to_vec(report).expect("it is plain data").into() }.body()
}

pub(super) fn hex(checksum: u64) -> String {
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

/// Why a copy does not serve.
pub(super) struct Hindrance {
    pub state: &'static str,
    pub why: String,
    /// It will not pass by itself soon, so requests fail at once.
    pub lasts: bool,
}

impl<F: Files, T: Tables> Replica<F, T> {
    /// The state of the copy, as `user` may see it.
    pub fn status(&self, user: User) -> ReplicaStatus {
        let (volume, hindrance) = (&self.volume, self.hindrance());
        let numbers = |nodes: NodeSet| nodes.iter().map(NodeId::get).collect();
        let (waiting_for, copies, format) = match &self.member.phase {
            Phase::Waiting { nodes, .. } => (*nodes, NodeSet::EMPTY, None),
            Phase::Active(plan) => (NodeSet::EMPTY, plan.group, Some(plan.version)),
            _ => Default::default(),
        };
        let transaction = volume.state.applied.number;
        let visible = |it: &&format::Database| it.target.is_none() && it.rights(user).0 != 0;
        let serving = if self.mirror.is_some() { "mirror" } else { "current" };
        ReplicaStatus {
            node: self.post.me.node.get(),
            state: hindrance.as_ref().map_or(serving, |it| it.state).into(),
            serving: hindrance.is_none(),
            stuck: hindrance.as_ref().is_some_and(|it| it.lasts),
            trouble: hindrance.map(|it| it.why),
            waiting_for: numbers(waiting_for),
            copies: numbers(copies),
            format,
            transaction,
            checkpoint: volume.base.position.number,
            log_start: volume.log.first(),
            incident: volume.incident.clone(),
            mirror: self.mirror.as_ref().map(|mirror| Lag {
                lag_transactions: mirror.newest.saturating_sub(transaction),
                lag_ms: mirror.lag(self.post.now).map(|lag| lag.as_millis() as u64),
                peer: mirror.contact.clone().and_then(Result::ok),
                error: mirror.contact.clone().and_then(Result::err),
            }),
            databases: volume.state.catalog.values().filter(visible).map(Database::from).collect(),
        }
    }

    /// Names the nodes that a round or a commit waits for. A master that says nothing is itself one.
    pub(super) fn holdup(&self) -> String {
        match self.member.awaited.or(self.post.members.first().map(NodeSet::only)) {
            Some(nodes) => format!("{nodes} has yet to answer"),
            None => "this node is not a member yet".into(),
        }
    }

    pub(super) fn hindrance(&self) -> Option<Hindrance> {
        if self.serves() {
            return None;
        }
        let node = self.post.me.node;
        let (limbo, discards) = self.limbo();
        let (state, why, lasts) = match (&self.volume.condition, &self.member.phase) {
            (Condition::Loading(_), _) => ("loading", "it is being read from disk".into(), false),
            (Condition::Failed(why), _) => ("failed", why.clone(), self.volume.is_resting()),
            (Condition::Damaged(why), Phase::Waiting { brief: false, .. }) => {
                let remedy = "start a node with a sound copy, or put one in `persistent_dir`";
                ("damaged", format!("{why}; {remedy}"), true)
            }
            (Condition::Damaged(why), _) if limbo.is_none() => {
                ("damaged", format!("{why}; fetching a copy"), false)
            }
            _ if limbo.is_some() && !discards => {
                let remedy = "its data is kept; save it with `ctdb db backup`, and then let the \
                              cluster's replace it with `ctdb persistent discard`";
                let lasts = !self.member.is_forcing(self.post.now);
                ("limbo", format!("{}; {remedy}", limbo.unwrap_or_default()), lasts)
            }
            _ if self.is_current() => ("waiting", "the node does not serve".into(), false),
            _ if self.mirror.is_some() => ("waiting", "it has yet to reach a peer".into(), false),
            (_, Phase::Waiting { why, brief, .. }) => ("waiting", why.clone(), !brief),
            (_, Phase::Active(plan)) => {
                ("catching-up", format!("it is catching up with node {}", plan.source), false)
            }
            _ => {
                let why = format!("the members are comparing their copies, and {}", self.holdup());
                ("waiting", why, false)
            }
        };
        let why = format!("the persistent copy on node {node} does not serve: {why}");
        Some(Hindrance { state, why, lasts })
    }
}

#[doc(hidden)]
pub use self::{ReplicaStatus as Standing, SweepReport as Verified};
