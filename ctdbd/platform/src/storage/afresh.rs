//! Starts a map afresh after an accident, without lowering its generation or losing its marks.
//!
//! The terms of the persistent databases are numbered from the generation, and outlast the map.

use std::io;
use std::path::Path;

use ctdb_protocol::NodeSet;
use ctdb_protocol::persistent::ROUND_BITS;
use ctdb_protocol::vnnmap::{Roster, VnnMap};

use super::claims::{self, Claims};
use super::map_file::{self, MapFile};
use super::marks::{self, Marks};
use super::{Result, StorageError, files, lock, resolve};

/// How many generations are skipped, since a node that is away may have seen later ones than any
/// that left a trace here.
const LEAP: u64 = 1_000_000;

/// Publishes a generation with no members, far above all that are known, and returns its number.
///
/// It takes the caller's word that a daemon whose lock file is lost has stopped.
pub fn start_afresh(path: impl AsRef<Path>) -> Result<u64> {
    let path = resolve(path.as_ref())?;
    let (claims, file) = (Claims::beside(&path), MapFile::read(&path)?);
    let running = lock::running(claims.dir(), NodeSet::EMPTY)?;
    if !running.is_empty() {
        return Err(StorageError::InUse { path, nodes: running });
    }
    let names = files::list(claims.dir())?;
    let traces = [file.map.roster.generation, Marks::among(&names).last_generation()];
    let last = claims::claimed(&names).into_iter().chain(traces).max().unwrap_or(0);
    let generation = last.saturating_add(LEAP);
    if generation.leading_zeros() < ROUND_BITS {
        let cause = io::Error::other(format!("generation {last} leaves no room for more"));
        return Err(StorageError::io("renew", &path, cause));
    }
    // The claims may be what is damaged. If they are not, the file may lag behind them.
    let newest = claims.newest().ok().flatten();
    let edited = newest.and_then(|newest| file.edited(&claims, &newest).ok());
    let (nonce, cause) = (fastrand::u64(..), "the map was started afresh".into());
    let next = VnnMap {
        nodes: edited.unwrap_or_else(|| file.map.nodes.clone()),
        roster: Roster { generation, nonce, cause, members: Vec::new() },
    };

    // Root may be running this, and the daemons must be able to use what it makes.
    if !files::exists(claims.dir())? {
        claims.create_dir()?;
        files::share_like(claims.dir(), &path)?;
    }
    claims.draft(generation, &next.to_string())?.link(&claims.path(generation))?;
    files::sync(claims.dir())?;
    claims.prune(generation)?;
    for made in files::list(claims.dir())?.iter().filter(|name| !names.contains(name)) {
        files::share_like(&claims.dir().join(made), &path)?;
    }
    map_file::refresh(&path, &claims, &file.map.nodes, &next)?;
    marks::clear_rewound(claims.dir())?;
    files::sync(claims.dir())?;
    Ok(generation)
}
