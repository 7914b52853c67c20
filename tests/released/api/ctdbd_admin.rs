//! The released items of `ctdbd::admin`.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use ctdbd::admin::{
    Bucket, Incident, Latency, NodeStatus, Outcome, Pong, RECOVERY_WAIT, Recovery, Request, Stats,
    Status,
};
use ctdbd::inquiry::Question;
use serde::Serialize;
use serde::de::DeserializeOwned;

released! {
    const RECOVERY_WAIT: Duration;

    struct Bucket { le_ns: u64, count: u64, .. }
    traits Bucket: Copy, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Incident { ago_s: u64, message: String, .. }
    traits Incident: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Latency { buckets: Vec<Bucket>, count: u64, sum_ns: u64, .. }
    traits Latency: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;
    impl Latency {
        fn quantile(&Self, f64) -> Option<Duration>;
        fn combine(&mut Self, &Self, fn(u64, u64) -> u64);
    }

    struct NodeStatus { node: u8, address: String, vnn: Option<u32>, state: String, .. }
    traits NodeStatus: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Outcome { generation: u64, changed: bool, .. }
    traits Outcome: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Pong { node: u8, pid: u32, .. }
    traits Pong: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Recovery { cause: String, duration_ms: f64, ago_s: u64, .. }
    traits Recovery: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    open enum Request {
        Status, Stats, Ping, Recover, Reload, Ask { node: Option<u8>, question: Question },
        Wipe { db: String },
    }
    traits Request: Clone, Debug, Eq, Serialize, DeserializeOwned, Send, Sync;
    impl Request {
        fn is_privileged(&Self) -> bool;
    }

    struct Stats {
        node: u8, core: BTreeMap<String, u64>, link: BTreeMap<String, u64>,
        store: BTreeMap<String, u64>, daemon: BTreeMap<String, u64>, latency: Latency, ..
    }
    traits Stats: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    struct Status {
        node: u8, pid: u32, version: String, uptime_s: u64, state: String, serving: bool,
        generation: u64, master: Option<u8>, nodes: Vec<NodeStatus>,
        last_recovery: Option<Recovery>, clients: usize, vnnmap: String, ltdb: String,
        ramdisk: bool, incidents: Vec<Incident>, disagreements: Vec<String>,
        trouble: Option<String>, ..
    }
    traits Status: Clone, Debug, Default, PartialEq, Serialize, DeserializeOwned, Send, Sync;
}
