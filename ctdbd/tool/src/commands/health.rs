//! `ctdb ping`, `stats`, `uptime`, `nodestatus` and `listnodes`: short reports on the nodes.

use std::time::Instant;

use anyhow::Result;
use ctdb_platform::output::{format_duration, table};
use ctdb_protocol::admin::{Pong, Request, Stats, Status};
use ctdb_protocol::inquiry::Question;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::status::{age, last_recovery, node_table};
use crate::admin::AdminClient;

#[derive(Debug, clap::Args)]
pub(crate) struct NodeOption {
    /// Ask this member, by way of the daemon [default: the daemon's own node]
    #[arg(short, long)]
    node: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct NodeStatusArgs {
    /// `all`, or node numbers with commas between [default: the daemon's own node]
    #[arg(value_parser = parse_selection)]
    nodes: Option<Selection>,
}

#[derive(Clone, Debug)]
enum Selection {
    All,
    These(Vec<u64>),
}

fn parse_selection(text: &str) -> Result<Selection, &'static str> {
    if text == "all" {
        return Ok(Selection::All);
    }
    let nodes: Result<_, _> = text.split(',').map(str::parse).collect();
    nodes.map(Selection::These).map_err(|_| "give `all`, or numbers such as 0,2")
}

fn listed(status: &Status, number: u64) -> Result<u8> {
    let node = status.nodes.iter().map(|it| it.node).find(|&node| u64::from(node) == number);
    Ok(node.ok_or(Failure::no_node(number))?)
}

impl NodeOption {
    /// Connects, and fails if the chosen node does not exist. The daemon would only call it absent.
    fn connect(&self, context: &Context) -> Result<(AdminClient, Option<u8>)> {
        let daemon = context.connect()?;
        let node = self.node.map(|number| listed(&daemon.admin(&Request::Status)?, number));
        Ok((daemon, node.transpose()?))
    }

    pub(crate) fn ping(self, context: &Context) -> Result<Exit> {
        let ((daemon, node), start) = (self.connect(context)?, Instant::now());
        let Pong { node, pid, .. } = daemon.query(node, Question::Ping)?;
        let took = start.elapsed();
        let text = format!("Node {node}, pid {pid}, answered in {}.", format_duration(took));
        context.print(&json!({ "node": node, "pid": pid, "time_us": took.as_micros() }), text)
    }

    pub(crate) fn stats(self, context: &Context) -> Result<Exit> {
        let (daemon, node) = self.connect(context)?;
        let stats: Stats = daemon.query(node, Question::Stats)?;
        let Stats { node, core, link, store, daemon, latency, .. } = &stats;
        let mut rows = vec![vec!["node".into(), node.to_string()]];
        let parts = [("core", core), ("link", link), ("store", store), ("daemon", daemon)];
        for (part, counters) in parts {
            for (name, count) in counters {
                rows.push(vec![format!("{part}.{name}"), count.to_string()]);
            }
        }
        for (name, share) in [("latency.p50", 0.5), ("latency.p99", 0.99)] {
            let time = latency.quantile(share).map_or("-".into(), format_duration);
            rows.push(vec![name.into(), time]);
        }
        context.print(&stats, table(&rows, 1))
    }
}

impl NodeStatusArgs {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let mut status: Status = context.admin(&Request::Status)?;
        if let Selection::These(chosen) =
            self.nodes.unwrap_or(Selection::These(vec![status.node.into()]))
        {
            let chosen: Vec<_> =
                chosen.into_iter().map(|number| listed(&status, number)).collect::<Result<_>>()?;
            status.nodes.retain(|it| chosen.contains(&it.node));
        }
        // A node that does not serve may have an outdated view of the others.
        let ok = status.serving && status.nodes.iter().all(|it| it.state == "ok");
        let mut text = node_table(&status);
        if !status.serving {
            let Status { node, state, .. } = &status;
            text += &format!("\n\nThis is the view of node {node}, which is {state}.");
        }
        context.print(&json!({ "ok": ok, "nodes": status.nodes }), text)?;
        Ok(if ok { Exit::Done } else { Exit::Unavailable })
    }
}

pub(crate) fn list_nodes(context: &Context) -> Result<Exit> {
    let Status { nodes, .. } = context.admin(&Request::Status)?;
    let addresses: Vec<_> = nodes.iter().map(|it| &*it.address).collect();
    context.print(&json!({ "nodes": nodes }), addresses.join("\n"))
}

pub(crate) fn uptime(context: &Context) -> Result<Exit> {
    let Status { node, uptime_s, last_recovery: last, .. } = context.admin(&Request::Status)?;
    let recovery = last.as_ref().map_or("none yet".into(), last_recovery);
    let text = format!("Node {node} has been up for {}.\nLast recovery: {recovery}", age(uptime_s));
    context.print(&json!({ "node": node, "uptime_s": uptime_s, "last_recovery": last }), text)
}
