//! `ctdb node`: edits the VNN map, and has the cluster apply the edit.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use ctdb_platform::storage::{declare_dead, edit_map, read_map};
use ctdb_protocol::NodeId;
use ctdb_protocol::admin::{Outcome, Request, Status};
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::vnnmap::{Address, Nodes};
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};

/// How often an edit is made again because someone saved the map over it.
const MAX_ATTEMPTS: usize = 5;
/// How long a daemon that runs already is given to join.
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

/// Add a node, remove one, or change its address, while the cluster serves
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    /// Only edit this map, and ask no daemon: for a cluster that is stopped
    #[arg(long, global = true, value_name = "PATH")]
    map: Option<PathBuf>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    #[command(flatten)]
    Change(Change),
    /// Say that a node's machine is down, so that a stopped cluster starts without it. Needs --map
    ///
    /// Make sure of it first. If its daemon still runs, two nodes may grant the same lock.
    Dead {
        /// Its number
        node: u64,
    },
}

#[derive(Debug, clap::Subcommand)]
enum Change {
    /// Add a node. Its daemon may be started before or after
    Add {
        /// Its number, as in its ctdbd.toml
        #[arg(value_parser = node_number)]
        node: NodeId,
        /// Its HOST or HOST:PORT
        address: Address,
    },
    /// Remove a node, dead or alive. If it runs, it hands its records over and stops
    Remove {
        /// Its number
        node: u64,
    },
    /// Give a node another address
    Move {
        /// Its number
        node: u64,
        /// Its new HOST or HOST:PORT
        address: Address,
    },
}

fn node_number(text: &str) -> Result<NodeId> {
    let node = text.parse::<u8>().ok().and_then(NodeId::new);
    node.with_context(|| format!("nodes are numbered from 0 to {}", MAX_NODES - 1))
}

/// A number that no node can have is missing from the map like any other.
fn possible(number: u64) -> Result<NodeId> {
    Ok(u8::try_from(number).ok().and_then(NodeId::new).ok_or(Failure::no_node(number))?)
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let change = match self.action {
            Action::Change(change) => change,
            Action::Dead { node } => return dead(context, self.map.as_deref(), possible(node)?),
        };
        let (node, address) = change.target()?;
        let (generation, serving, remark) = if let Some(map) = &self.map {
            change.edit(map)?;
            (None, false, " That takes effect when the cluster starts, or at `ctdb reload`.".into())
        } else {
            let status: Status = context.admin(&Request::Status)?;
            let map = Path::new(&status.vnnmap);
            change.apply(context, map)?;
            let (serving, remark) = match address {
                Some(_) => await_member(context, map, node)?,
                None => (false, String::new()),
            };
            (Some(read_map(map)?.map.roster.generation), serving, remark)
        };
        let address = address.map(Address::to_string);
        let place = address.as_ref().map_or("out of the map".into(), |it| format!("at {it}"));
        context.print(
            &json!({
                "node": node.get(), "address": address, "serving": serving, "generation": generation
            }),
            format_args!("Node {node} is {place}.{remark}"),
        )
    }
}

impl Change {
    /// The node, and the address that the map is to give it. `None` removes the node.
    fn target(&self) -> Result<(NodeId, Option<&Address>)> {
        Ok(match self {
            Self::Add { node, address } => (*node, Some(address)),
            Self::Move { node, address } => (possible(*node)?, Some(address)),
            Self::Remove { node } => (possible(*node)?, None),
        })
    }

    /// Edits the map and reloads it. If the cluster refuses the edit, the edit is undone.
    fn apply(&self, context: &Context, map: &Path) -> Result<()> {
        let (node, address) = self.target()?;
        for _ in 0..MAX_ATTEMPTS {
            let before = self.edit(map)?;
            let reloaded = context.admin::<Outcome>(&Request::Reload);
            let in_force = read_map(map)?.map.nodes.get(&node) == address;
            match reloaded {
                Ok(_) if in_force => return Ok(()),
                Ok(_) => {}
                Err(error) if in_force => {
                    return Err(error.context("the change is published, but is not yet complete"));
                }
                Err(error) if Exit::of(&error) == Exit::OutcomeUnknown => {
                    return Err(error.context("the map is edited, and `ctdb reload` tries again"));
                }
                // A refused edit that stayed in the file would surprise whoever reloads next.
                Err(error) => {
                    edit_map(map, node, before.as_ref())
                        .with_context(|| format!("{error:#}, and the edit cannot be undone"))?;
                    return Err(error.context("nothing was changed"));
                }
            }
        }
        bail!("someone keeps saving {map:?} over this edit; try again when they have finished")
    }

    /// Edits the map file, and returns the address that the file gave the node before.
    fn edit(&self, map: &Path) -> Result<Option<Address>> {
        let (node, address) = self.target()?;
        let snapshot = read_map(map)?;
        let listed = snapshot.edited.map_err(|why| anyhow!("the map needs repair first: {why}"))?;
        self.check(&listed, &snapshot.map.nodes)?;
        if listed.get(&node) != address {
            edit_map(map, node, address)?;
        }
        Ok(listed.get(&node).cloned())
    }

    /// Refuses a change that does not fit the map. A change that is already in the file passes, so
    /// that an interrupted command can be repeated.
    fn check(&self, listed: &Nodes, in_force: &Nodes) -> Result<()> {
        let (node, address) = self.target()?;
        let mut others = listed.iter().filter(|(other, _)| **other != node);
        ensure!(
            address.is_some() || others.clone().next().is_some() || !listed.contains_key(&node),
            Failure::Usage(format!(
                "node {node} is the only one; to end the cluster, stop its daemon"
            ))
        );
        if let Some((other, taken)) = others.find(|(_, taken)| Some(*taken) == address) {
            bail!(Failure::Usage(format!(
                "node {other} is at {taken}; each node needs its own address"
            )));
        }
        match (self, listed.get(&node)) {
            (Self::Add { address, .. }, Some(old)) if old != address => {
                bail!(Failure::Usage(format!(
                    "node {node} is at {old} already; use `ctdb node move`"
                )))
            }
            (Self::Remove { .. } | Self::Move { .. }, None) if !in_force.contains_key(&node) => {
                bail!(Failure::no_node(node))
            }
            _ => Ok(()),
        }
    }
}

fn dead(context: &Context, map: Option<&Path>, node: NodeId) -> Result<Exit> {
    let why = "give the map with --map; a cluster that serves needs no word of a dead node";
    let map = map.ok_or(Failure::Usage(why.into()))?;
    // A map that cannot be read may be waiting for this very command before it is started afresh.
    let is_unknown = read_map(map).is_ok_and(|it| {
        let is_added = it.edited.is_ok_and(|nodes| nodes.contains_key(&node));
        !is_added && !it.map.nodes.contains_key(&node) && !it.running.contains(node)
    });
    ensure!(!is_unknown, Failure::no_node(node));
    let member = declare_dead(map, node)?;
    let text = match member {
        true => format!("Node {node} counts as dead, until its daemon starts again."),
        false => format!("Node {node} is not a member, and holds no lock now."),
    };
    context.print(&json!({ "node": node.get(), "member": member }), text)
}

/// Waits for a node to serve, if its daemon runs. Returns whether it serves, and a sentence that
/// says so.
fn await_member(context: &Context, map: &Path, node: NodeId) -> Result<(bool, String)> {
    let start = Instant::now();
    loop {
        let status = context.admin::<Status>(&Request::Status).unwrap_or_default();
        let is_member = status.nodes.iter().any(|it| it.node == node.get() && it.state == "ok");
        if is_member && status.serving {
            return Ok((true, " It serves.".into()));
        } else if !read_map(map)?.running.contains(node) {
            return Ok((false, " Its daemon is not running, and joins when you start it.".into()));
        } else if start.elapsed() > JOIN_TIMEOUT {
            let why =
                format!("node {node} is in the map and runs, but has not joined; see its log");
            bail!(libctdb::Error::Timeout(why));
        }
        thread::sleep(Duration::from_millis(20));
    }
}
