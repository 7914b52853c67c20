//! `ctdb init --afresh`: makes a damaged map usable again, without lowering its generation or
//! losing its markers.
//!
//! The generation must not fall, because the terms of the persistent databases are numbered from it
//! and outlast the map.

use std::io;
use std::path::Path;

use ctdb_protocol::persistent::TermNumber;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use ctdb_protocol::{Generation, NodeSet};

use super::error::{Result, StorageError};
use super::generations::{self, GenerationFiles};
use super::map_file::{self, MapFile};
use super::markers::{self, Markers};
use super::{files, lock};

/// How many generations are skipped, since a node that is away may have seen later ones than any
/// that left a trace here.
const SKIPPED_GENERATIONS: u64 = 1_000_000;

/// Publishes a generation with no members, far above all that are known, and returns its number.
///
/// This cannot see a daemon whose lock file is lost, so the caller must have stopped them all.
pub fn start_afresh(path: impl AsRef<Path>) -> Result<u64> {
    let path = files::resolve(path.as_ref())?;
    let _owner = files::AsOwner::of_directory(&path);
    let (generations, file) = (GenerationFiles::beside(&path), MapFile::read(&path)?);
    let running = lock::running(generations.dir(), NodeSet::EMPTY)?;
    if !running.is_empty() {
        return Err(StorageError::InUse { path, nodes: running });
    }
    let names = files::list(generations.dir())?;
    let traces = [file.map.roster.generation(), Markers::from_file_names(&names).last_generation()];
    let last = generations::published(&names).into_iter().chain(traces).max().unwrap_or_default();
    let generation = Generation(last.0.saturating_add(SKIPPED_GENERATIONS));
    if generation > TermNumber::MAX_GENERATION {
        let cause = io::Error::other(format!("generation {last} leaves no room for more"));
        return Err(StorageError::io("renew", &path, cause));
    }
    // The generation files may be damaged. If they are not, the map file may lag behind them.
    let newest = generations.newest().ok().flatten();
    let edited = newest.and_then(|newest| file.edited(&generations, &newest).ok());
    let (nonce, cause) = (fastrand::u64(..), "the map was started afresh".into());
    let next = VnnMap {
        nodes: edited.unwrap_or_else(|| file.map.nodes.clone()),
        roster: Roster { generation: generation.0, nonce, cause, members: Vec::new() },
    };

    // Root may be running this, and the daemons must be able to use what it makes.
    if !files::exists(generations.dir())? {
        generations.create_dir()?;
        files::copy_access(generations.dir(), &path)?;
    }
    generations.draft(generation, &next.to_string())?.link(&generations.path(generation))?;
    files::sync(generations.dir())?;
    generations.prune(generation)?;
    for made in files::list(generations.dir())?.iter().filter(|name| !names.contains(name)) {
        files::copy_access(&generations.dir().join(made), &path)?;
    }
    map_file::refresh(&path, &generations, &file.map.nodes, &next)?;
    markers::clear_rewound(generations.dir())?;
    files::sync(generations.dir())?;
    Ok(generation.0)
}
