//! `ctdb ping`, `stats`, `uptime`, `nodestatus` and `listnodes`.

use std::time::Instant;

use anyhow::{Result, ensure};
use ctdb_platform::output::{format_duration, table};
use ctdb_protocol::admin::{Pong, Request, Stats, Status};
use ctdb_protocol::inquiry::Question;
use serde_json::json;

use super::exit::Coded;
use super::status::{age, last_recovery, node_table};
use super::{Context, Exit};

#[derive(Debug, clap::Args)]
pub struct Member {
    /// Ask this member, by way of the daemon [default: the daemon's own node]
    #[arg(short, long)]
    node: Option<u8>,
}

#[derive(Debug, clap::Args)]
pub struct NodeStatus {
    /// `all`, or node numbers with commas between [default: the daemon's own node]
    #[arg(value_parser = choice)]
    nodes: Option<Choice>,
}

#[derive(Clone, Debug)]
enum Choice {
    All,
    These(Vec<u8>),
}

fn choice(text: &str) -> Result<Choice, &'static str> {
    if text == "all" {
        return Ok(Choice::All);
    }
    let nodes: Result<_, _> = text.split(',').map(str::parse).collect();
    nodes.map(Choice::These).map_err(|_| "give `all`, or numbers such as 0,2")
}

impl Member {
    pub fn ping(self, context: &Context) -> Result<Exit> {
        let (daemon, start) = (context.connect()?, Instant::now());
        let Pong { node, pid, .. } = daemon.ask(self.node, Question::Ping)?;
        let took = start.elapsed();
        context.show(
            &json!({ "node": node, "pid": pid, "time_us": took.as_micros() }),
            format_args!("Node {node}, pid {pid}, answered in {}.", format_duration(took)),
        )
    }

    pub fn stats(self, context: &Context) -> Result<Exit> {
        let stats: Stats = context.connect()?.ask(self.node, Question::Stats)?;
        let Stats { node, core, link, store, daemon, latency, .. } = &stats;
        let mut rows = vec![vec!["node".into(), node.to_string()]];
        for (part, figures) in
            [("core", core), ("link", link), ("store", store), ("daemon", daemon)]
        {
            rows.extend(
                figures.iter().map(|(name, n)| vec![format!("{part}.{name}"), n.to_string()]),
            );
        }
        for (name, share) in [("latency.p50", 0.5), ("latency.p99", 0.99)] {
            rows.push(vec![
                name.into(),
                latency.quantile(share).map_or("-".into(), format_duration),
            ]);
        }
        context.show(&stats, table(&rows, 1))
    }
}

impl NodeStatus {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let mut status: Status = context.admin(&Request::Status)?;
        if let Choice::These(chosen) = self.nodes.unwrap_or(Choice::These(vec![status.node])) {
            for node in &chosen {
                let why = format!("the map has no node {node}; `ctdb listnodes` lists its nodes");
                ensure!(status.nodes.iter().any(|it| it.node == *node), Coded(Exit::NotFound, why));
            }
            status.nodes.retain(|it| chosen.contains(&it.node));
        }
        // A node that does not serve cannot vouch for any other.
        let ok = status.serving && status.nodes.iter().all(|it| it.state == "ok");
        let mut text = node_table(&status);
        if !status.serving {
            text += &format!(
                "\n\nThis is the view of node {}, which is {}.",
                status.node, status.state
            );
        }
        context.show(&json!({ "ok": ok, "nodes": status.nodes }), text)?;
        Ok(if ok { Exit::Done } else { Exit::Unavailable })
    }
}

pub fn list_nodes(context: &Context) -> Result<Exit> {
    let Status { nodes, .. } = context.admin(&Request::Status)?;
    let addresses: Vec<_> = nodes.iter().map(|it| &*it.address).collect();
    context.show(&json!({ "nodes": nodes }), addresses.join("\n"))
}

pub fn uptime(context: &Context) -> Result<Exit> {
    let Status { node, uptime_s, last_recovery: last, .. } = context.admin(&Request::Status)?;
    let recovery = last.as_ref().map_or("none yet".into(), last_recovery);
    context.show(
        &json!({ "node": node, "uptime_s": uptime_s, "last_recovery": last }),
        format_args!("Node {node} has been up for {}.\nLast recovery: {recovery}", age(uptime_s)),
    )
}
