//! Reads the newest generation, the administrator's pending edits, and which daemons run.

use std::path::Path;

use ctdb_protocol::vnnmap::{Snapshot, VnnMap};

use super::error::Result;
use super::generations::GenerationFiles;
use super::map_file::MapFile;
use super::{files, lock};

/// Reads the map without acting as a node: this takes no lock, and needs no right to write.
pub fn read_map(path: impl AsRef<Path>) -> Result<Snapshot> {
    let path = files::resolve(path.as_ref())?;
    let generations = GenerationFiles::beside(&path);
    let map = generations.newest()?.map_or_else(|| MapFile::read(&path).map(|it| it.map), Ok)?;
    snapshot(&path, &generations, map)
}

/// Adds the pending edits and the running daemons to `map`, which is the newest generation.
pub(super) fn snapshot(
    path: &Path,
    generations: &GenerationFiles,
    map: VnnMap,
) -> Result<Snapshot> {
    let edited = MapFile::read(path).and_then(|file| file.edited(generations, &map));
    let running = lock::running(generations.dir(), map.roster.nodes())?;
    Ok(Snapshot { map, edited: edited.map_err(|error| error.to_string()), running })
}
