//! Writes the files of a local cluster.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::files::{create_key, socket_address};
use ctdb_platform::storage::{Storage, edit_map, read_map};
use ctdb_protocol::NodeId;
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::vnnmap::{Address, Nodes};

pub(super) fn config_path(dir: &Path, node: usize) -> PathBuf {
    dir.join(format!("node{node}/ctdbd.toml"))
}

/// Where Samba connects to the node that has these settings.
fn samba_socket_path(config: &Config) -> PathBuf {
    config.socket.with_file_name("samba.sock")
}

/// Sets `samba_socket` in the file at `path`, which holds `config`, and keeps the rest of its text.
pub(super) fn add_samba_socket(path: &Path, config: &Config) -> Result<()> {
    let socket = samba_socket_path(config);
    socket_address(&socket)?;
    let failed = || format!("cannot set `samba_socket` in {path:?}");
    let old = fs::read_to_string(path).with_context(failed)?;
    // The line goes first, because at the end it would belong to any `[[conditions]]` section.
    let socket = serde_json::to_string(&socket).with_context(failed)?;
    let new = format!("samba_socket = {socket}\n{}", old.trim_start_matches('\u{feff}'));
    replace_file(path, &new)
}

/// Replaces the file at `path` in one step.
pub(super) fn replace_file(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    written.with_context(|| format!("cannot write {path:?}"))
}

/// Writes the map, the key and the settings of `count` nodes. `tweak` may change each node's
/// settings.
pub(super) fn create(dir: &Path, count: usize, tweak: impl Fn(&mut Config)) -> Result<()> {
    socket_address(&std::path::absolute(dir)?.join(format!("node{}/ctdb.sock", count - 1)))?;
    fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
    let dir = &dir.canonicalize()?;
    let mut template = Config::new(NodeId::default(), dir.join("vnnmap"));
    template.key_file = dir.join("cluster.key");
    for path in [&template.vnnmap, &template.key_file, &config_path(dir, 0)] {
        ensure!(!path.exists(), "{path:?} exists already; choose another directory");
    }

    // Every node's settings are checked before the first file is written.
    let (mut nodes, mut texts) = (Nodes::new(), Vec::new());
    for node in 0..count {
        let mut config = settings(dir, node, &template)?;
        nodes.insert(config.node, free_address(&nodes)?);
        tweak(&mut config);
        texts.push(config.to_toml()?);
    }
    Storage::create(&template.vnnmap, &nodes)?;
    create_key(&template.key_file)
        .with_context(|| format!("cannot write {:?}", template.key_file))?;
    // Node 0's file comes last, because its presence means that the directory holds a cluster.
    (0..count).rev().try_for_each(|node| write_new(&config_path(dir, node), &texts[node]))
}

/// Writes the settings of one more node, like `template`, and lists the node in the map.
pub(super) fn add_node(dir: &Path, node: usize, template: &Config) -> Result<()> {
    let config = settings(dir, node, template)?;
    let address = free_address(&read_map(&config.vnnmap)?.edited.map_err(anyhow::Error::msg)?)?;
    write_new(&config_path(dir, node), &config.to_toml()?)?;
    Ok(edit_map(&config.vnnmap, config.node, Some(&address))?)
}

/// The settings of `node`: those of `template`, with the paths in that node's directory.
fn settings(dir: &Path, node: usize, template: &Config) -> Result<Config> {
    let mut config = template.clone();
    config.node =
        NodeId::new(node).with_context(|| format!("a cluster has at most {MAX_NODES} nodes"))?;
    config.socket = config_path(dir, node).with_file_name("ctdb.sock");
    config.pid_file = config_path(dir, node).with_file_name("ctdbd.pid");
    config.persistent_dir = Some(config_path(dir, node).with_file_name("persistent"));
    (config.mirror_listen, config.site_listen) = (None, None);
    config.samba_socket = template.samba_socket.as_ref().map(|_| samba_socket_path(&config));
    for socket in [&config.socket].into_iter().chain(&config.samba_socket) {
        socket_address(socket)?;
    }
    Ok(config)
}

/// A free port, at a loopback address drawn at random for this node alone.
///
/// On 127.0.0.1, another cluster could take the port before the node starts, or while it is down.
pub(super) fn free_address(taken: &Nodes) -> Result<Address> {
    loop {
        let own = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255));
        let socket = UdpSocket::bind((own, 0)).or_else(|_| UdpSocket::bind("127.0.0.1:0"));
        let bound = socket.context("cannot find a free port; bring loopback up")?.local_addr()?;
        let address = Address { host: bound.ip().to_string(), port: bound.port() };
        if !taken.values().any(|other| *other == address) {
            return Ok(address);
        }
    }
}

fn write_new(path: &Path, text: &str) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| OpenOptions::new().write(true).create_new(true).mode(0o644).open(path))
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {path:?}"))
}
