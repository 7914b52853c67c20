//! Proof that a member's incarnation has ended.
//!
//! The kernel gives it for a process of this machine. For others it is an empty file,
//! `PATH.d/dead-NODE-INCARNATION`, which the daemon leaves as it stops, or its successor, or an
//! administrator. What such a file says stays true, so no stale read can mislead.

use std::fs::File;
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{NodeId, NodeSet, Peer};

use super::error::{Result, StorageError};
use super::files::{self, AsOwner};
use super::generations::GenerationFiles;
use super::lock;

const PREFIX: &str = "dead-";

/// Records an administrator's word that the daemon of `node` does not run, and frees its lock.
/// Returns whether the node is a member of the newest generation.
///
/// If the daemon does run on another machine, two clusters may serve.
pub fn declare_dead(path: impl AsRef<Path>, node: NodeId) -> Result<bool> {
    let path = files::resolve(path.as_ref())?;
    let _owner = AsOwner::of_directory(&path);
    files::open(&path)?;
    let generations = GenerationFiles::beside(&path);
    let dir = generations.dir();
    let holder = lock::holder(dir, node)?;
    let is_locked = !lock::locked(dir, NodeSet::only(node))?.is_empty();
    if is_locked && holder.and_then(|it| it.last).is_some_and(|run| run.runs_here()) {
        return Err(StorageError::InUse { path, nodes: NodeSet::only(node) });
    }
    // Root may be running this. The daemons own the directory, but perhaps not the map file.
    if is_locked {
        files::copy_access(&lock::clear(dir, node)?, dir)?;
    }
    let members = generations.newest()?.map(|map| map.roster.members).unwrap_or_default();
    let Some(member) = members.iter().find(|it| it.peer.node == node) else { return Ok(false) };
    let file = self::path(dir, member.peer);
    if !files::exists(&file)? {
        record(dir, member.peer)?;
        // A node that has taken over may have removed the record already.
        files::optional(files::copy_access(&file, dir))?;
    }
    Ok(true)
}

/// Records that `peer` will never grant a lease again.
pub(super) fn record(dir: &Path, peer: Peer) -> Result<()> {
    let path = path(dir, peer);
    if !files::exists(&path)? {
        files::operation("create", &path, |path| File::create(path))?;
    }
    files::sync(dir)
}

/// The members of `roster` that are provably dead, and those that may run release 0.1.0.
pub(super) fn examine(dir: &Path, roster: &Roster) -> Result<(NodeSet, NodeSet)> {
    let (mut dead, mut old) = (NodeSet::EMPTY, NodeSet::EMPTY);
    for peer in roster.members.iter().map(|member| member.peer) {
        if files::exists(&path(dir, peer))? {
            dead.insert(peer.node);
            continue;
        }
        let holder = lock::holder(dir, peer.node)?;
        let has_ended = match holder.as_ref().and_then(|it| it.last.as_ref()) {
            Some(run) => run.incarnation == peer.incarnation && run.has_ended(),
            // Release 0.1.0 leaves no more to go by than a host's name, a pid and a lock.
            None => {
                old.insert(peer.node);
                holder.is_some_and(|it| it.seems_dead())
                    && lock::locked(dir, NodeSet::only(peer.node))?.is_empty()
            }
        };
        if has_ended {
            dead.insert(peer.node);
        }
    }
    Ok((dead, old))
}

/// Those of the files `names` that record the death of somebody who is not in `roster`.
pub(super) fn outdated(dir: &Path, names: &[String], roster: &Roster) -> Vec<PathBuf> {
    let all = names.iter().filter(|name| name.starts_with(PREFIX)).map(|name| dir.join(name));
    all.filter(|file| roster.members.iter().all(|it| path(dir, it.peer) != *file)).collect()
}

fn path(dir: &Path, Peer { node, incarnation }: Peer) -> PathBuf {
    dir.join(format!("{PREFIX}{node}-{:016x}", incarnation.0))
}
