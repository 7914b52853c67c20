//! `ctdb cluster`: starts and stops a [`LocalCluster`].

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ctdb_platform::storage;
use ctdb_protocol::limits::MAX_NODES;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::site;
use crate::cluster::LocalCluster;
use crate::words;

const DEFAULT_NODES: usize = 3;

/// Start, stop or link whole clusters on this machine
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Start a cluster on free loopback ports, and return when it serves
    ///
    /// If the directory holds a cluster already, this starts those of its nodes that do not run.
    /// They run the daemon that is chosen now, so stopping one node and repeating `up` upgrades
    /// that node.
    Up {
        #[command(flatten)]
        args: UpArgs,
        /// Give each node a socket for Samba, `DIR/node<i>/samba.sock`, also for later starts.
        /// A running node that has none is restarted
        #[arg(long)]
        samba: bool,
    },
    /// Stop every node. Temporary records go, and persistent ones, settings and logs stay
    Down {
        /// The directory that `up` was given
        dir: PathBuf,
    },
    /// Link two running clusters as sites, also for later starts. They share all linked databases
    Link {
        /// The directory that `up` was given for one cluster
        dir: PathBuf,
        /// That of the other
        #[arg(value_name = "DIR")]
        other: PathBuf,
    },
    /// Remove the link between two running clusters. The databases stay as they are
    Unlink {
        /// The directory that `up` was given for one cluster
        dir: PathBuf,
        /// That of the other
        #[arg(value_name = "DIR")]
        other: PathBuf,
    },
}

/// The cluster to start.
#[derive(Debug, clap::Args)]
pub(crate) struct UpArgs {
    /// Where the map, and each node's settings, socket and log are kept
    #[arg(value_parser = crate::words::new_path())]
    pub(super) dir: PathBuf,
    /// How many nodes [default: as many as there are, or 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_NODES as i64))]
    nodes: Option<u8>,
    /// The daemon to run [default: the ctdbd beside this program]
    #[arg(long, value_name = "PATH")]
    daemon: Option<PathBuf>,
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Up { args, samba } => up(context, &args, samba),
            Self::Down { dir } => down(context, &dir),
            Self::Link { dir, other } => site::link_local(context, &[dir, other]),
            Self::Unlink { dir, other } => site::unlink_local(context, &[dir, other]),
        }
    }
}

/// The daemon to start. The PATH is never searched, because Samba's daemon has the same name.
fn program(chosen: Option<PathBuf>) -> Result<PathBuf> {
    let beside = || std::env::current_exe().map(|tool| tool.with_file_name("ctdbd"));
    let program = chosen.map_or_else(beside, std::path::absolute)?;
    ensure!(program.is_file(), "there is no daemon at {program:?}; build it, or use --daemon");
    Ok(program)
}

impl UpArgs {
    /// Returns the cluster, its nodes and their generation, once they serve. Unless the cluster is
    /// detached, the daemons that this has started end with it.
    pub(super) fn start(&self, samba: bool) -> Result<(LocalCluster, Vec<usize>, u64)> {
        let (dir, count) = (&self.dir, self.nodes.map(usize::from));
        let program = program(self.daemon.clone())?;
        let mut cluster = if LocalCluster::exists(dir) {
            LocalCluster::open(dir)?.with_program(program)
        } else {
            LocalCluster::create(dir, count.unwrap_or(DEFAULT_NODES), program, |_| ())?
        };
        for node in cluster.running() {
            let in_use = cluster.status(node).map(|it| Path::new(&it.vnnmap).canonicalize().ok());
            ensure!(
                in_use.map_or(true, |map| map == cluster.vnnmap().canonicalize().ok()),
                "{dir:?} was moved while node {node} ran, so that has lost its map; run `ctdb \
                 cluster down` on it, and then this command"
            );
        }
        // Only the nodes in the map are started. One that was removed from it still has its directory.
        let map = storage::read_map(cluster.vnnmap())?;
        let listed = map.edited.unwrap_or(map.map.nodes);
        let mut nodes = cluster.nodes();
        nodes.retain(|&node| listed.contains_key(&cluster.config(node).node));
        let (has, count) = (nodes.len(), count.unwrap_or(nodes.len()));
        ensure!(has > 0, "{:?} lists none of this cluster's nodes; add one", cluster.vnnmap());
        let why =
            format!("the cluster in {dir:?} has {has} nodes; `ctdb node remove` takes one out");
        ensure!(count >= has, Failure::Usage(why));

        if samba {
            cluster.enable_samba()?;
        }
        cluster.bring_up(&nodes)?;
        while nodes.len() < count {
            nodes.push(cluster.add_node()?);
        }
        let generation = cluster.wait_serving(&nodes)?;
        Ok((cluster, nodes, generation))
    }
}

fn up(context: &Context, args: &UpArgs, samba: bool) -> Result<Exit> {
    let (cluster, nodes, generation) = args.start(samba)?;
    let count = nodes.len();
    let sockets: Vec<_> = nodes.iter().map(|&node| cluster.socket(node).to_owned()).collect();
    let samba_sockets: Vec<_> =
        nodes.iter().map(|&node| cluster.samba_socket(node).map(Path::to_owned)).collect();
    cluster.detach();
    let serve = if count == 1 { "node serves" } else { "nodes serve" };
    context.print(
        &json!({ "generation": generation, "nodes": nodes, "sockets": sockets, "samba_sockets": samba_sockets }),
        format_args!(
            "{count} {serve}, in generation {generation}. To use node {}:\n  export CTDB_SOCKET={}",
            nodes[0],
            words::quote_for_sh(&sockets[0].to_string_lossy()),
        ),
    )
}

pub(super) fn down(context: &Context, dir: &Path) -> Result<Exit> {
    let mut cluster = LocalCluster::open(dir)?;
    let running = cluster.running();
    cluster.down()?;
    let text = if running.is_empty() { "No node was running." } else { "The cluster is down." };
    context.print(&json!({ "stopped": running }), text)
}
