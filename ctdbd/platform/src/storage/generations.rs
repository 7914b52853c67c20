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
//!
//! On some filesystems two links to one name can both succeed. So publishers first *claim* the
//! generation with a symbolic link to their draft, and all of them link the draft that won. A claim
//! whose draft is gone is void, and the next round of claims decides.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use ctdb_protocol::Generation;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use nix::libc::{EOPNOTSUPP, EPERM};

use super::error::{Result, StorageError};
use super::files::{self, Draft, optional, parse_map};

/// How many generation files are kept.
pub(super) const KEPT: u64 = 16;
/// How often a reader starts again because the file that it found was pruned meanwhile.
const MAX_ATTEMPTS: usize = 8;
const GENERATION_PREFIX: &str = "generation-";
const DRAFT_PREFIX: &str = "draft-";
/// These follow a draft's generation in the name of a claim, and in that of a challenge.
const CLAIM: &str = "claim-";
const CHALLENGE: &str = "challenge-";
/// The most void claims that one generation may have.
const MAX_ROUNDS: usize = 1024;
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

    /// Writes a draft that any member's next survey removes.
    pub(super) fn challenge(&self, generation: Generation, text: &str) -> Result<Draft> {
        Draft::write(&self.dir, &format!("{DRAFT_PREFIX}{generation}-{CHALLENGE}"), text)
    }

    /// The challenges that stand now. Storage that is away must not look like "no challenges".
    pub(super) fn challenges(&self) -> Result<Vec<PathBuf>> {
        let is_challenge = |name: &&String| {
            let rest = name.strip_prefix(DRAFT_PREFIX).and_then(|rest| rest.split_once('-'));
            rest.is_some_and(|(_, rest)| rest.starts_with(CHALLENGE))
        };
        Ok(files::list_existing(&self.dir)?
            .iter()
            .filter(is_challenge)
            .map(|it| self.dir.join(it))
            .collect())
    }

    /// Makes the generation file from `draft`, or from a draft that was claimed first. Returns
    /// whether `draft` became it, as far as the link can tell.
    pub(super) fn decide(&self, generation: Generation, draft: &mut Draft) -> Result<bool> {
        let file = self.path(generation);
        for round in 0..MAX_ROUNDS {
            let Some(claimed) = self.claim(generation, round, draft)? else { return Ok(false) };
            let is_ours = claimed == draft.path();
            let linked = match is_ours {
                true => draft.link(&file),
                false => files::operation("create", &file, |file| fs::hard_link(&claimed, file)),
            };
            match optional(linked) {
                Ok(Some(())) => return Ok(is_ours),
                Ok(None) if !is_ours && !files::exists(&file)? => {}
                Ok(None) => return Ok(false),
                Err(StorageError::Io { cause, .. }) if cause.kind() == ErrorKind::AlreadyExists => {
                    return Ok(false);
                }
                // On a distributed GlusterFS volume, a link that loses a race can fail in any way.
                Err(_) if files::appears(&file) => return Ok(false),
                Err(error) => {
                    // The next attempt links this draft, rather than leave one more void claim.
                    if is_ours {
                        draft.keep();
                    }
                    return Err(error);
                }
            }
        }
        let cause = io::Error::other("too many attempts were abandoned; remove the `draft-` links");
        Err(StorageError::io("create", &file, cause))
    }

    /// Claims a round for `draft`. Returns the draft that has the round, unless it was pruned.
    fn claim(
        &self,
        generation: Generation,
        round: usize,
        draft: &Draft,
    ) -> Result<Option<PathBuf>> {
        let claim = self.dir.join(format!("{DRAFT_PREFIX}{generation}-{CLAIM}{round}"));
        let ours = draft.path().file_name().unwrap_or_default();
        let name =
            optional(files::operation("claim", &claim, |claim| match symlink(ours, claim) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => fs::read_link(claim),
                // On a filesystem without symbolic links, the hard link alone decides.
                Err(error) if matches!(error.raw_os_error(), Some(EPERM | EOPNOTSUPP)) => {
                    Ok(ours.into())
                }
                made => made.map(|()| ours.into()),
            }))?;
        Ok(name.map(|name| self.dir.join(name.file_name().unwrap_or_default())))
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
        old.map(|generation| self.path(generation)).try_for_each(|path| {
            files::recall(&path);
            files::remove(&path)
        })
    }

    pub(super) fn path(&self, generation: Generation) -> PathBuf {
        self.dir.join(format!("{GENERATION_PREFIX}{generation}"))
    }

    pub(super) fn get(&self, generation: Generation) -> Result<Option<VnnMap>> {
        let path = self.path(generation);
        let Some(bytes) = optional(files::read_linked(&path))? else { return Ok(None) };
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
