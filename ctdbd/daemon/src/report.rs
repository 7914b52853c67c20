//! What the daemon says about itself.

use std::collections::BTreeMap;

use ctdb_core::State;
use ctdb_protocol::admin::{Incident, NodeStatus, Pong, Recovery, Stats, Status};
use ctdb_protocol::vnnmap::Address;
use ctdb_protocol::{NodeId, Time};
use serde::Serialize;
use serde_json::json;

use super::life::Life;

impl Life<'_> {
    pub fn status(&self, now: Time) -> Status {
        let (me, status) = (self.host.config.node, self.core.status(now));
        let nodes = status.nodes.iter().map(|(&node, at)| node_status(node, at, me, &status));
        let incidents = self.host.incidents.iter().map(|(time, message)| {
            filled!(Incident { ago_s: (now - *time).as_secs(), message: message.clone() })
        });
        let state = match status.state {
            State::Starting => "starting",
            State::Recovering => "recovering",
            State::Serving => "serving",
            State::Fenced => "fenced",
            State::Stopped => "stopped",
        };
        filled!(Status {
            node: me.get(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_s: (now - self.host.started).as_secs(),
            state: state.into(),
            serving: status.state == State::Serving,
            generation: status.roster.generation,
            master: status.roster.master().map(NodeId::get),
            nodes: nodes.collect(),
            last_recovery: status.last_recovery.map(|last| filled!(Recovery {
                cause: last.cause,
                duration_ms: last.duration.as_micros() as f64 / 1e3,
                ago_s: (now - last.ended).as_secs(),
            })),
            clients: self.clients.len(),
            vnnmap: self.host.config.vnnmap.to_string_lossy().into(),
            ltdb: self.ltdb.to_string_lossy().into(),
            ramdisk: self.core.store().is_ramdisk(),
            incidents: incidents.collect(),
            disagreements: self.agreement.disagreements(),
            trouble: status.trouble.or(self.clients.trouble().map(Into::into)),
        })
    }

    pub fn pong(&self) -> Pong {
        filled!(Pong { node: self.host.config.node.get(), pid: std::process::id() })
    }

    pub fn stats(&self) -> Stats {
        let usage = self.core.store().usage();
        filled!(Stats {
            node: self.host.config.node.get(),
            core: figures(self.core.counters()),
            link: figures(self.core.links().stats()),
            store: figures(json!({
                "records": usage.records,
                "bytes": usage.bytes,
                "bypass_reads": usage.bypass_reads,
                "bypass_writes": usage.bypass_writes,
            })),
            daemon: figures(json!({
                "clients": self.clients.len(),
                "databases": self.databases.len(),
                "log_lines_dropped": self.host.log.dropped(),
            })),
            latency: self.meter.latency(),
        })
    }
}

fn node_status(
    node: NodeId,
    address: &Address,
    me: NodeId,
    status: &ctdb_core::Status,
) -> NodeStatus {
    let member = status.roster.member(node);
    let state = match (member, node == me || status.heard.contains(node)) {
        (Some(member), _) if member.leaving => "leaving",
        (Some(_), true) => "ok",
        (Some(_), false) => "silent",
        (None, true) => "joining",
        (None, false) => "absent",
    };
    filled!(NodeStatus {
        node: node.get(),
        address: address.to_string(),
        vnn: member.map(|member| member.vnn.0),
        state: state.into(),
    })
}

/// The fields of a struct of whole numbers.
fn figures(numbers: impl Serialize) -> BTreeMap<String, u64> {
    let figures = serde_json::to_value(numbers).and_then(serde_json::from_value);
    figures.expect("every field is a whole number")
}
