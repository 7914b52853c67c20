//! Builds what the daemon says about itself: its status, its statistics and its answer to a ping.
//!
//! The answers are non-exhaustive structs of another crate, so each starts as its default.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_core::State;
use ctdb_protocol::admin::{Incident, NodeStatus, Pong, Recovery, Stats, Status};
use ctdb_protocol::vnnmap::Address;
use ctdb_protocol::{NodeId, Time};
use serde::Serialize;
use serde_json::json;

use crate::clients::Summary;
use crate::core::Core;
use crate::monitor::Monitor;
use crate::{samba, surroundings};

/// The sources of a report, beside the core.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    pub monitor: &'a Monitor,
    pub clients: Summary<'a>,
    pub samba: &'a Option<samba::FrontEnd>,
    pub caches: &'a samba::persistent::Persistent,
}

impl Report<'_> {
    pub fn status(self, now: Time, core: &Core) -> Status {
        let (Self { monitor, clients, samba, caches }, cluster) = (self, core.status(now));
        let state = match cluster.state {
            State::Starting => "starting",
            State::Recovering => "recovering",
            State::Serving => "serving",
            State::Fenced => "fenced",
            State::Stopped => "stopped",
        };
        let nodes =
            cluster.nodes.iter().map(|(&it, at)| node_status(it, at, monitor.node, &cluster));
        let incidents = monitor.incidents().map(|(time, message)| {
            let mut incident = Incident::default();
            (incident.ago_s, incident.message) = ((now - *time).as_secs(), message.clone());
            incident
        });
        let mut status = Status::default();
        status.node = monitor.node.get();
        status.pid = std::process::id();
        status.version = env!("CARGO_PKG_VERSION").into();
        status.uptime_s = (now - monitor.started).as_secs();
        status.state = state.into();
        status.serving = cluster.state == State::Serving;
        status.generation = cluster.roster.generation;
        status.master = cluster.roster.master().map(NodeId::get);
        status.nodes = nodes.collect();
        status.last_recovery = cluster.last_recovery.map(|last| {
            let mut recovery = Recovery::default();
            recovery.cause = last.cause;
            recovery.duration_ms = last.duration.as_micros() as f64 / 1e3;
            recovery.ago_s = (now - last.ended).as_secs();
            recovery
        });
        status.clients = self.connections();
        status.vnnmap = monitor.vnnmap.to_string_lossy().into();
        status.ltdb = monitor.ltdb.to_string_lossy().into();
        status.ramdisk = core.store().is_ramdisk();
        status.incidents = incidents.collect();
        status.disagreements =
            core.catalog().plugin_differences().map(|it| it.to_string()).collect();
        let of_clients = clients.trouble.or(samba.as_ref().and_then(samba::FrontEnd::trouble));
        status.trouble = cluster.trouble.map(|it| it.to_string()).or(of_clients.map(Into::into));
        let refusal = surroundings::recent_refusal(now, core.store());
        let troubles = status.trouble.iter().chain(&monitor.surroundings).chain(&refusal).cloned();
        status.trouble = troubles.reduce(|all, more| format!("{all}. Also, {more}"));
        status.samba = samba.as_ref().map(|samba| samba.status(core, caches));
        status
    }

    fn connections(self) -> usize {
        self.clients.connected + self.samba.as_ref().map_or(0, samba::FrontEnd::connections)
    }

    pub fn pong(self) -> Pong {
        let mut pong = Pong::default();
        (pong.node, pong.pid) = (self.monitor.node.get(), std::process::id());
        pong
    }

    pub fn stats(self, core: &Core) -> Stats {
        let (mut stats, usage) = (Stats::default(), core.store().usage());
        stats.node = self.monitor.node.get();
        stats.core = figures(core.counters());
        stats.link = figures(core.links().stats());
        stats.store = figures(json!({
            "records": usage.records,
            "bytes": usage.bytes,
            "bypass_reads": usage.bypass_reads,
            "bypass_writes": usage.bypass_writes,
        }));
        stats.daemon = figures(json!({
            "clients": self.connections(),
            "databases": core.catalog().attached(),
            "log_lines_dropped": self.monitor.log.dropped(),
            "unread_bytes": self.clients.unread_bytes,
            "longest_turn_us": self.monitor.turns.longest().as_micros() as u64,
            "longest_recent_turn_us": self.monitor.turns.longest_recent().as_micros() as u64,
        }));
        stats.latency = self.monitor.latency.histogram();
        stats
    }
}

pub fn to_json(data: &impl Serialize) -> Bytes {
    serde_json::to_vec(data).expect("questions and answers are plain data").into()
}

fn node_status(node: NodeId, at: &Address, me: NodeId, cluster: &ctdb_core::Status) -> NodeStatus {
    let member = cluster.roster.member(node);
    let state = match (member, node == me || cluster.heard.contains(node)) {
        (Some(member), _) if member.leaving => "leaving",
        (Some(_), true) => "ok",
        (Some(_), false) => "silent",
        (None, true) => "joining",
        (None, false) => "absent",
    };
    let mut status = NodeStatus::default();
    (status.node, status.address) = (node.get(), at.to_string());
    (status.vnn, status.state) = (member.map(|member| member.vnn.0), state.into());
    status
}

/// Turns a struct of whole numbers into a map from its fields' names to their values.
fn figures(numbers: impl Serialize) -> BTreeMap<String, u64> {
    let figures = serde_json::to_value(numbers).and_then(serde_json::from_value);
    figures.expect("every field is a whole number")
}
