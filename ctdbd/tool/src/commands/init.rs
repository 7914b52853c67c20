//! `ctdb init`: creates a cluster's VNN map and key, or starts a damaged map afresh.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context as _, Result, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::files::{create_key, first_identity, read_key};
use ctdb_platform::storage::{Storage, set_identity, start_afresh};
use ctdb_protocol::NodeId;
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::vnnmap::{Address, ClusterId, Nodes};
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};

/// Create a new cluster's VNN map and its key. Nothing is overwritten
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where the map goes, on storage that every node shares
    #[arg(value_parser = crate::words::new_path())]
    map: PathBuf,
    /// Each node's HOST or HOST:PORT, from node 0 on
    #[arg(required_unless_present = "afresh", value_name = "ADDRESS")]
    addresses: Vec<Address>,
    /// Where the key goes
    #[arg(long, value_name = "PATH", value_parser = crate::words::new_path())]
    #[arg(default_value_os_t = Config::new(NodeId::default(), "").key_file)]
    key_file: PathBuf,
    /// Make only the map, for a cluster that has lost it and still has its key
    #[arg(long, conflicts_with = "key_file")]
    keep_key: bool,
    /// Create nothing, but make an existing map usable again after damage or loss. Stop every
    /// daemon first
    #[arg(long, conflicts_with_all = ["addresses", "key_file", "keep_key"])]
    afresh: bool,
    /// Also give the map this identity, of the cluster whose lost map it replaces
    #[arg(long, value_name = "ID", requires = "afresh", conflicts_with = "addresses")]
    cluster: Option<ClusterId>,
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        if self.afresh {
            let generation = start_afresh(&self.map)?;
            self.cluster.map(|cluster| set_identity(&self.map, cluster)).transpose()?;
            let text = format!("The map goes on from generation {generation}. Start the daemons.");
            return context.print(&json!({ "generation": generation }), text);
        }
        let (map, key) = (std::path::absolute(self.map)?, std::path::absolute(self.key_file)?);
        let nodes = number_nodes(self.addresses)?;
        ensure!(
            map.symlink_metadata().is_err(),
            "{map:?} exists already, and a cluster may be using it; \
             choose another path for the VNN map, or remove it if that cluster is gone for good"
        );
        ensure!(
            self.keep_key || key.symlink_metadata().is_err(),
            "{key:?} exists already, and a cluster may be using it; add --keep-key if that \
             cluster has lost its map, or choose another path for a new cluster's key"
        );
        // The map's directory is not created here: its absence may mean that the storage is not
        // mounted.
        let dir = map.parent().unwrap_or(&map);
        ensure!(dir.is_dir(), "there is no directory {dir:?}; make it, on the shared storage");

        if self.keep_key {
            Storage::create(&map, &nodes)?;
            let text = "Created the map. Give it to the daemons' user, and start them.";
            return context
                .print(&json!({ "vnnmap": map.to_string_lossy(), "nodes": nodes.len() }), text);
        }
        create_key(&key).with_context(|| {
            format!("cannot create the cluster key {key:?} (--key-file chooses another place)")
        })?;
        let cluster = first_identity(&read_key(&key)?);
        if let Err(error) = Storage::create_for(&map, &nodes, Some(cluster)) {
            fs::remove_file(&key).ok();
            return Err(error.into());
        }
        give_key_away(&key, dir).ok();
        let (map, key) = (map.to_string_lossy(), key.to_string_lossy());
        context.print(
            &json!({ "vnnmap": map, "key_file": key, "nodes": nodes.len() }),
            format_args!(
                "Created the map and the key. Copy the key to every node, for the daemon alone to read.\n\
                 Then start ctdbd on each, with its own number in /etc/ctdbd/ctdbd.toml:\n\n  \
                 node = 0\n  vnnmap = {}\n  key_file = {}\n  persistent_dir = \"/var/lib/ctdbd\"",
                toml::Value::from(&*map),
                toml::Value::from(&*key),
            ),
        )
    }
}

/// Gives the key to the user who owns both its directory and the map's, and so is the daemons' user.
/// That takes root. Without it, the daemon says what the key needs.
fn give_key_away(key: &Path, map_dir: &Path) -> io::Result<()> {
    let owner = key.parent().unwrap_or(key).metadata()?.uid();
    lchown(key, (owner == map_dir.metadata()?.uid()).then_some(owner), None)
}

fn number_nodes(addresses: Vec<Address>) -> Result<Nodes> {
    let mut nodes = Nodes::new();
    for address in addresses {
        let why = format!("{address} is given twice; each node needs its own address");
        ensure!(nodes.values().all(|other| *other != address), Failure::Usage(why));
        let too_many = || Failure::Usage(format!("a cluster has at most {MAX_NODES} nodes"));
        nodes.insert(NodeId::new(nodes.len()).ok_or_else(too_many)?, address);
    }
    Ok(nodes)
}
