//! Makes a cluster's directory that was copied or moved stand on its own.
//!
//! The settings hold absolute paths, so a copy would otherwise run on the original's data.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ctdb_platform::config::Config;
use ctdb_platform::files::{PidFile, create_key};
use ctdb_platform::storage::{edit_map, read_map};
use ctdb_protocol::text;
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
        separate(dir)?;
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

/// Gives the cluster a key and ports of its own, so that it can run beside the original and is
/// never taken for it.
fn separate(dir: &Path) -> Result<()> {
    let (key, map) = (dir.join("cluster.key"), dir.join("vnnmap"));
    fs::remove_file(&key).ok();
    create_key(&key).with_context(|| format!("cannot write {key:?}"))?;
    let mut nodes = read_map(&map)?.edited.map_err(anyhow::Error::msg)?;
    for node in Vec::from_iter(nodes.keys().copied()) {
        let address = free_address(&nodes)?;
        edit_map(&map, node, Some(&address))?;
        nodes.insert(node, address);
    }
    Ok(())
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
