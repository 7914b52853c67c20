//! The claims in `PATH.d`: one unchanging file for each recent generation.
//!
//! Old claims are pruned, which frees their names. Two rules keep that safe:
//!
//! 1. A publisher writes its draft *before* it checks that its base is the newest, and the drafts
//!    for a generation are removed *before* its claim is. So a stalled publisher finds that the
//!    name is taken or that its draft is gone, and no claim is ever made twice.
//! 2. Claims are removed oldest first. So if N+1 is missing and N is *then* still there, N+1 had
//!    not been made yet. That holds however stale a listing of the directory is.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::{Roster, VnnMap};

use super::files::{self, Draft, optional};
use super::{Result, StorageError, parse};

/// How many claims are kept.
pub(super) const KEPT: u64 = 16;
/// How often a reader starts again because the claim that it found was pruned under it.
const ATTEMPTS: usize = 8;
const CLAIM: &str = "generation-";
const DRAFT: &str = "draft-";
/// Generation 0 has no claim to remove, so this file is made instead.
const PRUNED: &str = "pruned";

#[derive(Debug)]
pub(super) struct Claims {
    dir: PathBuf,
}

impl Claims {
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
        files::step("create", &self.dir, |dir| match fs::create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => other,
        })
    }

    /// The map that was the newest at some moment during this call, if any was ever published.
    pub(super) fn newest(&self) -> Result<Option<VnnMap>> {
        for _ in 0..ATTEMPTS {
            let mut generation = claimed(&files::list(&self.dir)?).pop().unwrap_or(0);
            while generation < u64::MAX && files::exists(&self.path(generation + 1))? {
                generation += 1;
            }
            if generation == 0 && !files::exists(&self.dir.join(PRUNED))? {
                return Ok(None);
            }
            if let Some(map) = self.get(generation)? {
                return Ok(Some(map));
            }
        }
        Err(StorageError::Incomplete(self.dir.clone()))
    }

    /// The map that was published with `roster`, if its claim is still kept.
    pub(super) fn find(&self, roster: &Roster) -> Result<Option<VnnMap>> {
        Ok(self.get(roster.generation)?.filter(|map| same(&map.roster, roster)))
    }

    /// Writes a draft that [`Self::prune`] will remove once `generation` is decided.
    pub(super) fn draft(&self, generation: u64, text: &str) -> Result<Draft> {
        Draft::write(&self.dir, &format!("{DRAFT}{generation}-"), text)
    }

    /// Removes all drafts up to the generation `decided`, and then the claims that are too old.
    pub(super) fn prune(&self, decided: u64) -> Result<()> {
        let names = files::list(&self.dir)?;
        for name in &names {
            if drafted(name).is_some_and(|generation| generation <= decided) {
                files::remove(&self.dir.join(name))?;
            }
        }
        if decided > KEPT && !names.iter().any(|name| name == PRUNED) {
            files::step("create", &self.dir.join(PRUNED), |path| File::create(path))?;
        }
        let old = claimed(&names).into_iter().filter(|&n| n <= decided.saturating_sub(KEPT));
        old.map(|generation| self.path(generation)).try_for_each(|path| files::remove(&path))
    }

    pub(super) fn path(&self, generation: u64) -> PathBuf {
        self.dir.join(format!("{CLAIM}{generation}"))
    }

    fn get(&self, generation: u64) -> Result<Option<VnnMap>> {
        let path = self.path(generation);
        let Some(bytes) = optional(files::read(&path))? else { return Ok(None) };
        let map = parse(&path, &bytes)?;
        Ok((map.roster.generation == generation).then_some(map))
    }
}

/// Whether two rosters are one publication. Writing a cause can alter it, so that is left out.
pub(super) fn same(a: &Roster, b: &Roster) -> bool {
    (a.generation, a.nonce, &a.members) == (b.generation, b.nonce, &b.members)
}

/// The generations that have claims among these file names, oldest first.
pub(super) fn claimed(names: &[String]) -> Vec<u64> {
    let mut found: Vec<_> =
        names.iter().filter_map(|name| name.strip_prefix(CLAIM)?.parse().ok()).collect();
    found.sort_unstable();
    found
}

fn drafted(name: &str) -> Option<u64> {
    name.strip_prefix(DRAFT)?.split_once('-')?.0.parse().ok()
}
