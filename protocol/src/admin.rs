//! Administrative commands and their answers, which travel as JSON between tool and daemon.
//!
//! Readers ignore fields that they do not know, and give missing ones a default, so that versions
//! can mix. A command that fails is answered by CTDB_REPLY_ERROR, not by JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use self::RECOVERY_TIMEOUT as RECOVERY_WAIT;
use crate::inquiry::Question;

/// The longest that a daemon waits for a recovery before it answers with an error.
pub const RECOVERY_TIMEOUT: Duration = Duration::from_secs(60);

/// A command, such as `{"command": "status"}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Request {
    /// Asks for the daemon's [`Status`].
    Status,
    /// Asks for the daemon's [`Stats`].
    Stats,
    /// Asks for a [`Pong`].
    Ping,
    /// Forces a recovery. The answer is an [`Outcome`], once the recovery is over.
    Recover,
    /// Applies the edits in the VNN map file. The answer is an [`Outcome`], once they are in force.
    Reload,
    /// Puts a [`Question`] to any member. The question determines the answer's type.
    Ask {
        /// The member that is to answer. `None` means this node.
        node: Option<u8>,
        /// The question.
        question: Question,
    },
    /// Checks that the client may wipe a database, and logs that it does. The answer is `null`, and
    /// the client then deletes the records itself.
    Wipe {
        /// The database's name.
        db: String,
    },
}

impl Request {
    /// Whether the command is only for root, the daemon's user and members of `admin_group`.
    pub fn is_privileged(&self) -> bool {
        !matches!(self, Self::Status | Self::Stats | Self::Ping | Self::Ask { .. })
    }
}

/// How one daemon sees itself and the cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// This node's number.
    pub node: u8,
    /// The daemon's process id.
    pub pid: u32,
    /// The daemon's version.
    pub version: String,
    /// Seconds since the daemon started.
    pub uptime_s: u64,
    /// What the node is doing, in one word.
    pub state: String,
    /// Whether the node answers requests.
    pub serving: bool,
    /// The newest generation that the node knows.
    pub generation: u64,
    /// That generation's recovery master.
    pub master: Option<u8>,
    /// Every node of the map.
    pub nodes: Vec<NodeStatus>,
    /// The last recovery that this node finished.
    pub last_recovery: Option<Recovery>,
    /// How many clients are connected, the one that asks included.
    pub clients: usize,
    /// The path of the VNN map.
    pub vnnmap: String,
    /// The LTDB's directory.
    pub ltdb: String,
    /// Whether the LTDB's directory is on a ramdisk.
    pub ramdisk: bool,
    /// The latest things that went wrong and were dealt with, oldest first.
    pub incidents: Vec<Incident>,
    /// How other members' condition plug-ins differ from this node's.
    pub disagreements: Vec<String>,
    /// What is wrong now.
    pub trouble: Option<String>,
    /// The front end for Samba, if the daemon has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub samba: Option<SambaStatus>,
}

/// Samba's use of one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SambaStatus {
    /// The path of the socket, which is `ctdbd socket` in smb.conf.
    pub socket: String,
    /// How many of Samba's processes are connected, and so fenced.
    pub processes: usize,
    /// How many connections there are. Most processes have two.
    pub connections: usize,
    /// The databases that Samba has attached on this node, by name.
    pub databases: Vec<SambaDatabase>,
}

/// A database that Samba has attached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SambaDatabase {
    /// The database's name.
    pub name: String,
    /// Whether the database is persistent.
    pub persistent: bool,
    /// The path of the tdb file that Samba's processes map.
    pub path: String,
    /// That file's size.
    pub file_bytes: u64,
}

/// One node, as another sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node's number.
    pub node: u8,
    /// The node's address in the map.
    pub address: String,
    /// The node's VNN, if it is a member of the generation.
    pub vnn: Option<u32>,
    /// `ok`, `silent` or `leaving` for a member, and `joining` or `absent` for any other node.
    pub state: String,
}

/// A recovery that is over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Recovery {
    /// Why the recovery was needed.
    pub cause: String,
    /// How long this node did not serve, in milliseconds.
    pub duration_ms: f64,
    /// Seconds since the recovery ended.
    pub ago_s: u64,
}

/// Something that went wrong, such as a client that stopped inside the LTDB.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Incident {
    /// Seconds since the incident.
    pub ago_s: u64,
    /// What happened.
    pub message: String,
}

/// One node's counters and gauges, by name. They are reset when the node is excluded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// This node's number.
    pub node: u8,
    /// Requests, migrations and recoveries.
    pub core: BTreeMap<String, u64>,
    /// Traffic with other nodes.
    pub link: BTreeMap<String, u64>,
    /// The LTDB.
    pub store: BTreeMap<String, u64>,
    /// Clients and the log.
    pub daemon: BTreeMap<String, u64>,
    /// How long the daemon took to answer its clients.
    pub latency: Latency,
}

/// A histogram of the time from reading a request to queueing its answer. Under load it is
/// estimated from a sample. It leaves out the bypass, and requests that ask to wait for a condition
/// or a change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Latency {
    /// The cumulative buckets, with bounds that rise from 1 µs to 5 s.
    pub buckets: Vec<Bucket>,
    /// The number of all requests, including those slower than the last bound.
    pub count: u64,
    /// The sum of all requests' times, in nanoseconds.
    pub sum_ns: u64,
}

impl Latency {
    /// The time within which this share of the requests was answered, if there were any. It is
    /// interpolated within a bucket, and is never above the last bound.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let (rank, mut below) = (share * self.count as f64, Bucket::default());
        for &bucket in &self.buckets {
            if bucket.count as f64 >= rank && bucket.count > below.count {
                let part = (rank - below.count as f64) / (bucket.count - below.count) as f64;
                let beyond = part * bucket.le_ns.saturating_sub(below.le_ns) as f64;
                return Some(Duration::from_nanos(below.le_ns.saturating_add(beyond as u64)));
            }
            below = bucket;
        }
        (self.count > 0).then_some(Duration::from_nanos(below.le_ns))
    }

    /// Adds or subtracts another histogram with the same bounds.
    pub fn combine(&mut self, other: &Self, by: fn(u64, u64) -> u64) {
        (self.count, self.sum_ns) = (by(self.count, other.count), by(self.sum_ns, other.sum_ns));
        for (own, other) in self.buckets.iter_mut().zip(&other.buckets) {
            own.count = by(own.count, other.count);
        }
    }
}

/// One bucket of a [`Latency`] histogram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Bucket {
    /// The upper bound, in nanoseconds.
    pub le_ns: u64,
    /// How many requests took no longer than the bound.
    pub count: u64,
}

/// The answer to a ping. It shows that the daemon's event loop is running.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Pong {
    /// This node's number.
    pub node: u8,
    /// The daemon's process id.
    pub pid: u32,
}

/// How a recovery or a reload ended.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Outcome {
    /// The generation now in force.
    pub generation: u64,
    /// False if a reload found nothing to do.
    pub changed: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_of_a_peers_absurd_histogram_does_not_overflow() {
        let buckets = vec![Bucket { le_ns: 1, count: 0 }, Bucket { le_ns: u64::MAX, count: 1 }];
        let latency = Latency { buckets, count: 1, sum_ns: 0 };
        assert_eq!(latency.quantile(1.0), Some(Duration::from_nanos(u64::MAX)));
    }
}
