//! `ctdb status`: prints one node's view of the cluster.

use std::time::Duration;

use anyhow::Result;
use ctdb_platform::output::format_duration;
use ctdb_protocol::admin::{NodeStatus, Recovery, Request, SambaStatus, Status};
use ctdb_replica::sites::report::SitesReport;
use serde::Serialize;

use super::context::Context;
use super::exit::Exit;
use super::site;
use super::tables::{Facts, table};
use crate::persistent::{self, sites};

#[derive(Serialize)]
struct WithSites<'a> {
    #[serde(flatten)]
    status: &'a Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    sites: Option<&'a SitesReport>,
}

pub(crate) fn run(context: &Context) -> Result<Exit> {
    let daemon = context.connect()?;
    let mut status: Status = daemon.admin(&Request::Status)?;
    // While the node does not serve, its copy's trouble is only a consequence of that.
    if status.serving || status.trouble.is_none() {
        let troubles = status.trouble.into_iter().chain(persistent::trouble(&daemon.client));
        status.trouble = troubles.reduce(|all, more| format!("{all}. Also, {more}"));
    }
    let sites = sites::status(&daemon.client, persistent::TROUBLE_TIMEOUT).unwrap_or_default();
    let data = WithSites { status: &status, sites: sites.id.map(|_| &sites) };
    context.print(&data, describe(&status, &sites))?;
    Ok(if status.serving { Exit::Done } else { Exit::Unavailable })
}

fn describe(status: &Status, sites: &SitesReport) -> String {
    let Status { node, state, generation, pid, version, clients, ltdb, .. } = status;
    let mut facts = Facts::default();

    if let Some(last) = &status.last_recovery {
        facts.add("Last recovery", last_recovery(last));
    }
    let up = age(status.uptime_s);
    let others = clients.saturating_sub(1);
    facts.add("Daemon", format!("pid {pid}, version {version}, up {up}, clients {others}"));
    facts.add("Map", &status.vnnmap);
    facts.add("LTDB", format!("{ltdb}{}", if status.ramdisk { "" } else { " (not on a ramdisk)" }));
    if let Some(SambaStatus { socket, processes, databases, .. }) = &status.samba {
        let databases = databases.len();
        facts.add("Samba", format!("processes {processes}, databases {databases}, at {socket}"));
    }
    site::add_facts(&mut facts, sites);
    for incident in &status.incidents {
        facts.add("Incident", format!("{} ago: {}", age(incident.ago_s), incident.message));
    }
    for disagreement in &status.disagreements {
        facts.add("Disagreement", disagreement);
    }
    if let Some(trouble) = &status.trouble {
        facts.add("Trouble", trouble);
    }
    let (nodes, facts) = (node_table(status), facts.finish());
    format!("Node {node} is {state}, in generation {generation}.\n\n{nodes}\n\n{facts}")
}

pub(crate) fn last_recovery(last: &Recovery) -> String {
    let took =
        format_duration(Duration::try_from_secs_f64(last.duration_ms / 1e3).unwrap_or_default());
    format!("{} ago, for {took}: {}", age(last.ago_s), last.cause)
}

pub(crate) fn node_table(status: &Status) -> String {
    table(["NODE", "ADDRESS", "VNN", "STATE", ""], 5, status.nodes.iter().map(|it| row(it, status)))
}

fn row(node: &NodeStatus, status: &Status) -> [String; 5] {
    let roles =
        [(status.master == Some(node.node), "master"), (status.node == node.node, "this node")];
    let roles: Vec<_> = roles.iter().filter(|role| role.0).map(|role| role.1).collect();
    let vnn = node.vnn.map_or("-".into(), |vnn| vnn.to_string());
    [node.node.to_string(), node.address.clone(), vnn, node.state.clone(), roles.join(", ")]
}

pub(crate) fn age(seconds: u64) -> String {
    if seconds < 600 {
        format!("{seconds} s")
    } else {
        format_duration(Duration::from_secs(seconds))
    }
}
