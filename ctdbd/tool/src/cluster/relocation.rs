//! Makes a cluster's directory that was copied or moved stand on its own.
//!
//! The settings hold absolute paths, so a copy would otherwise run on the original's data.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ctdb_platform::config::Config;
use ctdb_platform::files::{DiskLabel, PidFile, create_key, first_identity, read_key};
use ctdb_platform::storage::{Identity, declare_dead, edit_map, read_map, set_identity};
use ctdb_protocol::vnnmap::ClusterId;
use ctdb_protocol::{NodeId, text};
use toml::de::DeTable;

use super::layout::{free_address, replace_file};

/// Adapts the cluster in `dir`, whose nodes have the settings at `paths`, if it was made elsewhere.
/// The settings change last, so that the next call finishes an interrupted one.
pub(super) fn adapt(dir: &Path, paths: &[PathBuf]) -> Result<()> {
    let mut moved = Vec::new();
    for path in paths {
        moved.extend(origin(dir, path, &Config::load(path)?).map(|old| (path, old)));
    }
    if moved.is_empty() {
        return Ok(());
    }
    // Daemons that were running during a move keep their key and their addresses.
    let runs = |path: &PathBuf| PidFile::open_holder(&path.with_file_name("ctdbd.pid")).is_some();
    if !paths.iter().any(runs) {
        let mut disks = Vec::new();
        for (path, old) in &moved {
            let disk = Config::load(path)?.persistent_dir;
            disks.extend(disk.and_then(|disk| Some(dir.join(disk.strip_prefix(old).ok()?))));
        }
        separate(dir, &disks)?;
    }
    for (path, old) in moved {
        let smb_conf = path.with_file_name("smb.conf");
        if let Ok(text) = fs::read_to_string(&smb_conf) {
            let [old, new] = [&*old, dir].map(|it| format!("{}/", it.display()));
            replace_file(&smb_conf, &text.replace(&old, &new))?;
        }
        replace_file(path, &rebase(&text::decode(&fs::read(path)?)?, &old, dir)?)?;
    }
    Ok(())
}

/// The directory that the settings at `path` were written for, if that is not `dir`.
fn origin(dir: &Path, path: &Path, config: &Config) -> Option<PathBuf> {
    let old = config.vnnmap.parent()?;
    let socket = old.join(path.with_file_name("ctdb.sock").strip_prefix(dir).ok()?);
    let identity = |dir: &Path| dir.metadata().ok().map(|it| (it.dev(), it.ino()));
    (config.socket == socket && identity(old) != identity(dir)).then(|| old.into())
}

/// Gives the cluster a key, an identity and ports of its own, so that it can run beside the
/// original, and neither it nor its `disks` are ever taken for the original's.
fn separate(dir: &Path, disks: &[PathBuf]) -> Result<()> {
    let (key, map) = (dir.join("cluster.key"), dir.join("vnnmap"));
    fs::remove_file(&key).ok();
    create_key(&key).with_context(|| format!("cannot write {key:?}"))?;
    change_identity(&map, disks, first_identity(&read_key(&key)?))?;
    let snapshot = read_map(&map)?;
    // The members may still run, but on the original's map, so they would never be proven dead.
    for &node in snapshot.map.nodes.keys() {
        declare_dead(&map, node)?;
    }
    let mut nodes = snapshot.edited.map_err(anyhow::Error::msg)?;
    for node in Vec::from_iter(nodes.keys().copied()) {
        let address = free_address(&nodes)?;
        edit_map(&map, node, Some(&address))?;
        nodes.insert(node, address);
    }
    Ok(())
}

/// The disks have both labels while the map changes, so an interruption makes none a stranger.
fn change_identity(map: &Path, disks: &[PathBuf], new: ClusterId) -> Result<()> {
    let old = Identity::read(map, NodeId::default())?.cluster;
    let mut outdated = Vec::new();
    for disk in disks {
        let failed = || format!("cannot label {disk:?}");
        let labels = DiskLabel::list(disk).with_context(failed)?;
        if old.is_some_and(|old| labels.contains(&old)) {
            DiskLabel::new(disk, new).create().with_context(failed)?;
            outdated.extend(labels.into_iter().map(|label| DiskLabel::new(disk, label)));
        }
    }
    set_identity(map, new)?;
    Ok(outdated.iter().try_for_each(|label| fs::remove_file(label.path()))?)
}

/// Moves the settings' paths from under `old` to under `new`, and keeps the rest of the text.
fn rebase(text: &str, old: &Path, new: &Path) -> Result<String> {
    let (table, _) = DeTable::parse_recoverable(text);
    let mut paths: Vec<_> = (table.get_ref().values())
        .filter_map(|value| {
            let rest = Path::new(value.get_ref().as_str()?).strip_prefix(old).ok()?;
            Some((value.span(), new.join(rest)))
        })
        .collect();
    paths.sort_by_key(|(span, _)| span.start);
    let mut text = text.to_owned();
    for (span, path) in paths.into_iter().rev() {
        text.replace_range(span, &toml::Value::try_from(path)?.to_string());
    }
    Ok(text)
}
