//! What the daemon observes of itself, for the status, the statistics and the metrics.

mod hot_keys;
mod latency;
mod turns;

use std::collections::VecDeque;
use std::path::PathBuf;

use ctdb_core::Violation;
use ctdb_platform::config::Config;
use ctdb_protocol::message::{Body, Message};
use ctdb_protocol::{ClientId, NodeId, Time};
use ltdb::shared::now;

use self::hot_keys::HotKeys;
use self::latency::LatencySampler;
pub use self::turns::Turns;
use crate::log::{Log, Throttle};

/// The most incidents that the status lists.
const MAX_INCIDENTS: usize = 16;

pub struct Monitor {
    pub node: NodeId,
    /// When the process started.
    pub started: Time,
    pub vnnmap: PathBuf,
    /// The directory of this incarnation's LTDB.
    pub ltdb: PathBuf,
    pub log: Log,
    pub latency: LatencySampler,
    pub hot_keys: HotKeys,
    pub turns: Turns,
    /// What was wrong with the ramdisk or the addresses at the last look.
    pub surroundings: Vec<String>,
    incidents: VecDeque<(Time, String)>,
    violations: Throttle,
}

impl Monitor {
    pub fn new(config: &Config, log: Log) -> Self {
        Self {
            node: config.node,
            started: now(),
            vnnmap: config.vnnmap.clone(),
            ltdb: PathBuf::new(),
            log,
            latency: LatencySampler::new(),
            hot_keys: HotKeys::default(),
            turns: Turns::default(),
            surroundings: Vec::new(),
            incidents: VecDeque::new(),
            violations: Throttle::default(),
        }
    }

    /// Starts the figures again. Incidents and turns stay, since they explain an exclusion.
    pub fn begin_incarnation(&mut self, ltdb: PathBuf) {
        (self.ltdb, self.latency, self.hot_keys) =
            (ltdb, LatencySampler::new(), HotKeys::default());
    }

    /// Counts a message that is on its way to the core.
    #[inline]
    pub fn record_request(&mut self, now: Time, client: ClientId, message: &Message) {
        if let Body::Request(request) = &message.body
            && let Some(weight) = self.latency.sample()
        {
            self.hot_keys.add(message.db, &request.key, weight);
            // The time that a client asks to wait says nothing about the daemon's speed.
            if request.wait_ms == 0 {
                self.latency.start(now, client, message.reqid, weight);
            }
        }
    }

    /// Logs `message`, and keeps it for the status.
    pub fn record_incident(&mut self, message: String) {
        tracing::warn!("{message}");
        if self.incidents.len() == MAX_INCIDENTS {
            self.incidents.pop_front();
        }
        self.incidents.push_back((now(), message));
    }

    /// Records a peer's breach of the protocol, at a rate that leaves room for other incidents.
    pub fn record_violation(&mut self, node: NodeId, violation: Violation) {
        let message = format!("dropped a message from node {node}, because {violation}");
        if let Some(message) = self.violations.filter(now(), message) {
            self.record_incident(message);
        }
    }

    /// The latest incidents, oldest first, each with its time.
    pub fn incidents(&self) -> impl Iterator<Item = &(Time, String)> {
        self.incidents.iter()
    }

    pub fn tick(&mut self, now: Time) {
        self.latency.tick();
        self.hot_keys.tick(now);
        self.turns.tick(now);
    }
}
