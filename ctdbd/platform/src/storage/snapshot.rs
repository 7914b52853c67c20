//! Reads the newest generation, the administrator's pending edits, and which daemons run.

use std::path::Path;

use ctdb_protocol::NodeSet;
use ctdb_protocol::vnnmap::{Snapshot, VnnMap};

use super::error::Result;
use super::generations::GenerationFiles;
use super::map_file::MapFile;
use super::{files, lock};

/// Reads the map without acting as a node: this takes no lock, and needs no right to write.
pub fn read_map(path: impl AsRef<Path>) -> Result<Snapshot> {
    let path = files::resolve(path.as_ref())?;
    let _owner = files::AsOwner::of_directory(&path);
    let generations = GenerationFiles::beside(&path);
    let map = generations.newest()?.map_or_else(|| MapFile::read(&path).map(|it| it.map), Ok)?;
    let running = lock::running(generations.dir(), map.roster.nodes())?;
    Ok(snapshot(&path, &generations, map, running))
}

/// Adds the pending edits to `map`, which is the newest generation.
pub(super) fn snapshot(
    path: &Path,
    generations: &GenerationFiles,
    map: VnnMap,
    running: NodeSet,
) -> Snapshot {
    let edited = MapFile::read(path).and_then(|file| file.edited(generations, &map));
    Snapshot { map, edited: edited.map_err(|error| error.to_string()), running }
}
