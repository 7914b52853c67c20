//! `ctdb status`.

use std::time::Duration;

use anyhow::Result;
use ctdb_platform::output::{format_duration, table};
use ctdb_protocol::admin::{NodeStatus, Recovery, Request, Status};

use super::{Context, Exit};

pub fn run(context: &Context) -> Result<Exit> {
    let daemon = context.connect()?;
    let mut status: Status = daemon.admin(&Request::Status)?;
    status.trouble = status.trouble.or_else(|| daemon.persistent_trouble());
    context.show(&status, describe(&status))?;
    Ok(if status.serving { Exit::Done } else { Exit::Unavailable })
}

fn describe(status: &Status) -> String {
    let Status { node, state, generation, pid, version, clients, ltdb, .. } = status;
    let mut facts = Vec::new();
    let mut fact = |name: &str, text: String| facts.push(vec![format!("{name}:"), text]);
    if let Some(last) = &status.last_recovery {
        fact("Last recovery", last_recovery(last));
    }
    let up = age(status.uptime_s);
    let others = clients.saturating_sub(1);
    fact("Daemon", format!("pid {pid}, version {version}, up {up}, clients {others}"));
    fact("Map", status.vnnmap.clone());
    fact("LTDB", format!("{ltdb}{}", if status.ramdisk { "" } else { " (not on a ramdisk)" }));
    for incident in &status.incidents {
        fact("Incident", format!("{} ago: {}", age(incident.ago_s), incident.message));
    }
    for disagreement in &status.disagreements {
        fact("Disagreement", disagreement.clone());
    }
    if let Some(trouble) = &status.trouble {
        fact("Trouble", trouble.clone());
    }
    let (nodes, facts) = (node_table(status), table(&facts, usize::MAX));
    format!("Node {node} is {state}, in generation {generation}.\n\n{nodes}\n\n{facts}")
}

pub fn last_recovery(last: &Recovery) -> String {
    let took =
        format_duration(Duration::try_from_secs_f64(last.duration_ms / 1e3).unwrap_or_default());
    format!("{} ago, for {took}: {}", age(last.ago_s), last.cause)
}

pub fn node_table(status: &Status) -> String {
    let mut rows = vec![["NODE", "ADDRESS", "VNN", "STATE"].map(String::from).to_vec()];
    rows.extend(status.nodes.iter().map(|it| row(it, status)));
    table(&rows, usize::MAX)
}

fn row(node: &NodeStatus, status: &Status) -> Vec<String> {
    let roles =
        [(status.master == Some(node.node), "master"), (status.node == node.node, "this node")];
    let roles: Vec<_> = roles.iter().filter(|role| role.0).map(|role| role.1).collect();
    let vnn = node.vnn.map_or("-".into(), |vnn| vnn.to_string());
    vec![node.node.to_string(), node.address.clone(), vnn, node.state.clone(), roles.join(", ")]
}

pub fn age(seconds: u64) -> String {
    if seconds < 600 {
        format!("{seconds} s")
    } else {
        format_duration(Duration::from_secs(seconds))
    }
}
