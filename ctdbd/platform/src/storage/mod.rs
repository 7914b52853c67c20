//! The VNN map on shared storage: reading it, and publishing a generation by compare-and-swap.
//!
//! Every call blocks for as long as the storage does, so the daemon makes them on a worker thread.
//! The filesystem needs atomic link and rename, and fcntl locks. `docs/vnnmap.md` lists the files.

mod afresh;
mod claims;
mod edit;
mod error;
mod files;
mod lock;
mod map_file;
mod marks;
#[cfg(test)]
mod tests;

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use ctdb_protocol::NodeId;
pub use ctdb_protocol::vnnmap::Snapshot;
use ctdb_protocol::vnnmap::{Nodes, Roster, VnnMap};

pub use self::afresh::start_afresh;
use self::claims::{Claims, same};
pub use self::edit::edit_map;
pub use self::error::StorageError;
use self::files::{Draft, step};
use self::lock::{NodeLock, Standing};
use self::map_file::MapFile;
pub use self::marks::Marks;

type Result<T, E = StorageError> = std::result::Result<T, E>;

/// The most symbolic links that are followed to reach the map.
const MAX_SYMLINKS: usize = 8;
const PREAMBLE: &str = "\
# The nodes of a CTDB cluster, as \"node NUMBER ADDRESS\". You may edit those lines, and add comments.
# The daemons write the \"generation\" and \"member\" lines.
";

/// How a compare-and-swap ended.
#[derive(Clone, Debug)]
pub enum Published {
    /// The generation is ours. Others may have followed it already.
    Won,
    /// Another publisher came first.
    Lost(Snapshot),
}

/// One node's access to the map. It holds that node's lock until it is dropped.
#[derive(Debug)]
pub struct Storage {
    path: PathBuf,
    claims: Claims,
    me: NodeId,
    lock: NodeLock,
    /// The newest map that we read or published. The storage must never fall behind it.
    seen: VnnMap,
}

impl Storage {
    /// Writes a map of generation 0, unless there is a file at `path` already.
    pub fn create(path: impl AsRef<Path>, nodes: &Nodes) -> Result<()> {
        let path = resolve(path.as_ref())?;
        let map = VnnMap { nodes: nodes.clone(), roster: Roster::default() };
        let text = format!("{PREAMBLE}{map}");
        parse(&path, text.as_bytes())?;
        let dir = path.parent().unwrap_or(&path);
        match Draft::write(dir, ".vnnmap-", &text)?.link(&path) {
            Err(StorageError::Io { cause, .. }) if cause.kind() == ErrorKind::AlreadyExists => {
                Err(StorageError::Exists(path))
            }
            linked => linked.and_then(|()| files::sync(dir)),
        }
    }

    /// Opens the map as node `me`, which need not be listed yet, and takes that node's lock.
    pub fn open(path: impl AsRef<Path>, me: NodeId) -> Result<Self> {
        let path = resolve(path.as_ref())?;
        let claims = Claims::beside(&path);
        // The file is refreshed after the claim is made, so read in this order it is never ahead.
        let file = MapFile::read(&path).map(|file| file.map);
        let named = file.as_ref().map_or(0, |map| map.roster.generation);
        let newest = claims.newest()?;
        if named > newest.as_ref().map_or(0, |map| map.roster.generation) {
            return Err(StorageError::Incomplete(claims.dir().to_owned()));
        }
        let seen = newest.map_or(file, Ok)?;
        claims.create_dir()?;
        let lock = NodeLock::take(claims.dir(), me)?;
        Ok(Self { path, claims, me, lock, seen })
    }

    /// Reads the newest generation, the administrator's edits, and who is running.
    pub fn read(&mut self) -> Result<Snapshot> {
        let map = self.newest()?;
        let mut snapshot = snapshot(&self.path, &self.claims, map)?;
        snapshot.running.remove(self.me);
        Ok(snapshot)
    }

    /// Publishes `next` if `base` is still the newest generation.
    ///
    /// After an error the claim may have been made or not: [`Self::read`] tells.
    ///
    /// # Panics
    ///
    /// If `next` is not the generation after `base`.
    pub fn publish(&mut self, base: &Roster, next: &VnnMap) -> Result<Published> {
        let generation = next.roster.generation;
        assert_eq!(base.generation.checked_add(1), Some(generation), "generations are consecutive");
        let (claim, text) = (self.claims.path(generation), next.to_string());
        // A claim that nobody can read would stop the cluster for good.
        let next = parse(&claim, text.as_bytes())?;

        // The draft must come before the comparison: see the rules in `claims`.
        let draft = self.claims.draft(generation, &text)?;
        // Generation 0 is the file itself. An edit since the caller read it must stay pending.
        let first_nodes = (base.generation == 0).then(|| self.seen.nodes.clone());
        let previous = self.newest()?;
        if previous.roster.generation > base.generation {
            return self.read().map(Published::Lost);
        }
        if !same(&previous.roster, base) {
            return Err(self.replaced(base));
        }
        if let Err(error) = draft.link(&claim) {
            let snapshot = self.read()?;
            let lost = snapshot.map.roster.generation >= generation;
            return if lost { Ok(Published::Lost(snapshot)) } else { Err(error) };
        }

        self.seen = next;
        if let Err(error) = self.tidy(&first_nodes.unwrap_or(previous.nodes)) {
            tracing::warn!("generation {generation} stands, but the map file lags: {error}");
        }
        Ok(Published::Won)
    }

    /// What follows a won claim. If it fails, the next publisher makes up for it.
    fn tidy(&self, previous: &Nodes) -> Result<()> {
        files::sync(self.claims.dir())?;
        self.claims.prune(self.seen.roster.generation)?;
        map_file::refresh(&self.path, &self.claims, previous, &self.seen)
    }

    /// The newest map, once it is sure that this is still the storage that we opened.
    fn newest(&mut self) -> Result<VnnMap> {
        let claimed = self.claims.newest();
        // Checked after the claims are read, so that it vouches for the directory they came from.
        let standing = self.lock.standing()?;
        let newest = if standing == Standing::Held {
            claimed?
        } else {
            self.lock_again(standing)?;
            self.claims.newest()?
        };
        let seen = &self.seen.roster;
        match newest {
            Some(map) if map.roster.generation > seen.generation || same(&map.roster, seen) => {
                self.seen = map;
            }
            None if seen.generation == 0 => {
                if let Ok(file) = MapFile::read(&self.path) {
                    self.seen.nodes = file.map.nodes;
                }
            }
            _ => return Err(self.replaced(seen)),
        }
        Ok(self.seen.clone())
    }

    /// Takes the lock afresh, if the directory now at the path carries on our cluster's history.
    fn lock_again(&mut self, standing: Standing) -> Result<()> {
        // Storage that is merely away is no reason to stop serving: nobody can form a cluster on it.
        files::open(self.claims.dir())?;
        let seen = &self.seen.roster;
        if standing == Standing::Displaced
            && seen.generation > 0
            && self.claims.find(seen)?.is_none()
        {
            return Err(self.replaced(seen));
        }
        self.lock = NodeLock::take(self.claims.dir(), self.me)?;
        tracing::warn!("this node's lock in {:?} was lost, and is taken again", self.claims.dir());
        Ok(())
    }

    fn replaced(&self, ours: &Roster) -> StorageError {
        StorageError::Replaced { path: self.claims.dir().to_owned(), generation: ours.generation }
    }
}

/// Reads the map for a tool, which is no node, takes no lock and needs no right to write.
pub fn read_map(path: impl AsRef<Path>) -> Result<Snapshot> {
    let path = resolve(path.as_ref())?;
    let claims = Claims::beside(&path);
    let map = match claims.newest()? {
        Some(map) => map,
        None => MapFile::read(&path)?.map,
    };
    snapshot(&path, &claims, map)
}

fn snapshot(path: &Path, claims: &Claims, map: VnnMap) -> Result<Snapshot> {
    let edited = MapFile::read(path).and_then(|file| file.edited(claims, &map));
    let running = lock::running(claims.dir(), map.roster.nodes())?;
    Ok(Snapshot { map, edited: edited.map_err(|error| error.to_string()), running })
}

/// Follows links to the map, even if it is deleted, so that every node finds the same `PATH.d`.
fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = step("find", path, |path| std::path::absolute(path))?;
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(target);
    }
    Err(StorageError::io("find", &path, nix::errno::Errno::ELOOP))
}

fn parse(path: &Path, bytes: &[u8]) -> Result<VnnMap> {
    VnnMap::parse(bytes).map_err(|cause| StorageError::Invalid { path: path.to_owned(), cause })
}
