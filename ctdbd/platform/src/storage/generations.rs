//! The generation files in `PATH.d`: one immutable copy of the map for each recent generation.
//!
//! Whoever creates `generation-N`, by hard-linking a draft, has published generation N. Old files
//! are pruned, which frees their names. Two rules keep that safe:
//!
//! 1. A publisher writes its draft *before* it checks that its base is the newest, and the drafts
//!    for a generation are removed *before* its generation file is. So a stalled publisher finds
//!    that the name is taken or that its draft is gone, and no generation is published twice.
//! 2. Generation files are removed oldest first. So if N+1 is missing and N is *then* still there,
//!    N+1 had not been published yet. That holds however stale a listing of the directory is.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use ctdb_protocol::Generation;
use ctdb_protocol::vnnmap::{Roster, VnnMap};

use super::error::{Result, StorageError};
use super::files::{self, Draft, optional, parse_map};

/// How many generation files are kept.
pub(super) const KEPT: u64 = 16;
/// How often a reader starts again because the file that it found was pruned meanwhile.
const MAX_ATTEMPTS: usize = 8;
const GENERATION_PREFIX: &str = "generation-";
const DRAFT_PREFIX: &str = "draft-";
/// This file records that pruning has begun. Without it, a reader that finds no generation file
/// could take the map for a new one, since generation 0 has no file either.
const PRUNED: &str = "pruned";

/// The directory `PATH.d` of one map.
#[derive(Debug)]
pub(super) struct GenerationFiles {
    dir: PathBuf,
}

impl GenerationFiles {
    pub(super) fn beside(map: &Path) -> Self {
        let mut dir = map.as_os_str().to_owned();
        dir.push(".d");
        Self { dir: dir.into() }
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Makes the directory, unless it is there.
    pub(super) fn create_dir(&self) -> Result<()> {
        files::operation("create", &self.dir, |dir| match fs::create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => other,
        })
    }

    /// The map that was the newest at some moment during this call, if any was ever published.
    pub(super) fn newest(&self) -> Result<Option<VnnMap>> {
        for _ in 0..MAX_ATTEMPTS {
            let mut generation = published(&files::list(&self.dir)?).pop().unwrap_or_default();
            while generation.0 < u64::MAX && files::exists(&self.path(generation.next()))? {
                generation = generation.next();
            }
            if generation == Generation::NONE && !files::exists(&self.dir.join(PRUNED))? {
                return Ok(None);
            }
            if let Some(map) = self.get(generation)? {
                return Ok(Some(map));
            }
        }
        Err(StorageError::Incomplete(self.dir.clone()))
    }

    /// The map that was published with `roster`, if its generation file is still kept.
    pub(super) fn find(&self, roster: &Roster) -> Result<Option<VnnMap>> {
        Ok(self.get(roster.generation())?.filter(|map| same_publication(&map.roster, roster)))
    }

    /// Writes a draft that [`Self::prune`] will remove once `generation` is decided.
    pub(super) fn draft(&self, generation: Generation, text: &str) -> Result<Draft> {
        Draft::write(&self.dir, &format!("{DRAFT_PREFIX}{generation}-"), text)
    }

    /// Removes all drafts up to the generation `decided`, and then the oldest generation files.
    pub(super) fn prune(&self, decided: Generation) -> Result<()> {
        let names = files::list(&self.dir)?;
        for name in &names {
            if draft_generation(name).is_some_and(|generation| generation <= decided) {
                files::remove(&self.dir.join(name))?;
            }
        }
        if decided.0 > KEPT && !names.iter().any(|name| name == PRUNED) {
            files::operation("create", &self.dir.join(PRUNED), |path| File::create(path))?;
        }
        let old = published(&names).into_iter().filter(|n| n.0 <= decided.0.saturating_sub(KEPT));
        old.map(|generation| self.path(generation)).try_for_each(|path| files::remove(&path))
    }

    pub(super) fn path(&self, generation: Generation) -> PathBuf {
        self.dir.join(format!("{GENERATION_PREFIX}{generation}"))
    }

    fn get(&self, generation: Generation) -> Result<Option<VnnMap>> {
        let path = self.path(generation);
        let Some(bytes) = optional(files::read(&path))? else { return Ok(None) };
        let map = parse_map(&path, &bytes)?;
        Ok((map.roster.generation() == generation).then_some(map))
    }
}

/// Whether two rosters come from the same publication. Their causes are not compared, because
/// writing a cause to a file can alter it.
pub(super) fn same_publication(a: &Roster, b: &Roster) -> bool {
    (a.generation, a.nonce, &a.members) == (b.generation, b.nonce, &b.members)
}

/// The generations that have a generation file among these names, oldest first.
pub(super) fn published(names: &[String]) -> Vec<Generation> {
    let number = |name: &String| name.strip_prefix(GENERATION_PREFIX)?.parse().ok();
    let mut found: Vec<_> = names.iter().filter_map(number).map(Generation).collect();
    found.sort_unstable();
    found
}

fn draft_generation(name: &str) -> Option<Generation> {
    name.strip_prefix(DRAFT_PREFIX)?.split_once('-')?.0.parse().ok().map(Generation)
}
