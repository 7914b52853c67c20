//! A daemon's handle on the shared storage, through which it reads and publishes generations.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use ctdb_protocol::NodeId;
use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, VnnMap};

use super::error::{Result, StorageError};
use super::files::{self, Draft, parse_map, resolve};
use super::generations::{GenerationFiles, same_publication};
use super::lock::{LockState, NodeLock};
use super::map_file::{self, MapFile};
use super::markers::Markers;
use super::snapshot::snapshot;

const PREAMBLE: &str = "\
# The nodes of a CTDB cluster, as \"node NUMBER ADDRESS\". You may edit those lines, and add comments.
# The daemons write the \"generation\" and \"member\" lines.
";

/// How a compare-and-swap ended.
#[derive(Clone, Debug)]
pub enum Published {
    /// This node published the generation. Later generations may have followed already.
    Won,
    /// Another publisher came first.
    Lost(Snapshot),
}

/// One node's access to the map. It holds that node's lock until it is dropped.
#[derive(Debug)]
pub struct Storage {
    path: PathBuf,
    generations: GenerationFiles,
    pub(super) me: NodeId,
    lock: NodeLock,
    /// The newest map that this node has read or published. The storage must never fall behind it.
    seen: VnnMap,
}

impl Storage {
    /// Writes a map of generation 0, unless there is a file at `path` already.
    pub fn create(path: impl AsRef<Path>, nodes: &Nodes) -> Result<()> {
        let path = resolve(path.as_ref())?;
        let map = VnnMap { nodes: nodes.clone(), roster: Roster::default() };
        let text = format!("{PREAMBLE}{map}");
        parse_map(&path, text.as_bytes())?;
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
        let generations = GenerationFiles::beside(&path);
        // The map file is refreshed after the generation file is made. Read in this order, it can
        // be ahead only if generation files were lost.
        let file = MapFile::read(&path).map(|file| file.map);
        let named = file.as_ref().map_or(0, |map| map.roster.generation);
        let newest = generations.newest()?;
        if named > newest.as_ref().map_or(0, |map| map.roster.generation) {
            return Err(StorageError::Incomplete(generations.dir().to_owned()));
        }
        let seen = newest.map_or(file, Ok)?;
        generations.create_dir()?;
        let lock = NodeLock::acquire(generations.dir(), me)?;
        Ok(Self { path, generations, me, lock, seen })
    }

    /// Reads the newest generation, the administrator's edits, and who is running.
    pub fn read(&mut self) -> Result<Snapshot> {
        let map = self.newest()?;
        let mut snapshot = snapshot(&self.path, &self.generations, map)?;
        snapshot.running.remove(self.me);
        Ok(snapshot)
    }

    /// Publishes `next` if `base` is still the newest generation.
    ///
    /// After an error, the generation may or may not be published: [`Self::read`] shows which.
    ///
    /// # Panics
    ///
    /// If `next` is not the generation after `base`.
    pub fn publish(&mut self, base: &Roster, next: &VnnMap) -> Result<Published> {
        let generation = next.roster.generation();
        assert_eq!(base.generation.checked_add(1), Some(generation.0), "a generation was skipped");
        let (file, text) = (self.generations.path(generation), next.to_string());
        // A generation file that nobody can parse would stop the cluster for good.
        let next = parse_map(&file, text.as_bytes())?;

        // The draft must be written before the comparison: see the rules in `generations.rs`.
        let draft = self.generations.draft(generation, &text)?;
        // Generation 0 is the map file itself. An edit since the caller read it must stay pending.
        let first_nodes = (base.generation == 0).then(|| self.seen.nodes.clone());
        let previous = self.newest()?;
        if previous.roster.generation > base.generation {
            return self.read().map(Published::Lost);
        }
        if !same_publication(&previous.roster, base) {
            return Err(self.replaced(base));
        }
        if let Err(error) = draft.link(&file) {
            let snapshot = self.read()?;
            let lost = snapshot.map.roster.generation() >= generation;
            return if lost { Ok(Published::Lost(snapshot)) } else { Err(error) };
        }

        self.seen = next;
        if let Err(error) = self.finish_publishing(&first_nodes.unwrap_or(previous.nodes)) {
            tracing::warn!("generation {generation} stands, but the map file lags: {error}");
        }
        Ok(Published::Won)
    }

    /// Reads all markers.
    pub fn markers(&self) -> Result<Markers> {
        Ok(Markers::from_file_names(&self.checked_listing()?))
    }

    /// Adds markers to those that there are, and syncs them.
    pub fn add_markers(&self, markers: &Markers) -> Result<()> {
        for path in markers.file_names().map(|name| self.generations.dir().join(name)) {
            if !files::exists(&path)? {
                files::operation("create", &path, |path| File::create(path)?.sync_all())?;
            }
        }
        files::sync(self.generations.dir())?;
        self.checked_listing().map(drop)
    }

    /// Lists `PATH.d`. Fails if it is missing or replaced, which must not look like "no markers".
    fn checked_listing(&self) -> Result<Vec<String>> {
        let names = files::list(self.generations.dir())?;
        self.lock.check_listed(&names)?;
        Ok(names)
    }

    /// Syncs a new generation file, prunes the old ones, and refreshes the map file. If this fails,
    /// the next publisher makes up for it.
    fn finish_publishing(&self, previous: &Nodes) -> Result<()> {
        files::sync(self.generations.dir())?;
        self.generations.prune(self.seen.roster.generation())?;
        map_file::refresh(&self.path, &self.generations, previous, &self.seen)
    }

    /// Reads the newest map, and checks that this is still the storage that was opened.
    fn newest(&mut self) -> Result<VnnMap> {
        let unchecked = self.generations.newest();
        // The lock is checked after the read, to prove that the read was of the right directory.
        let state = self.lock.state()?;
        let newest = if state == LockState::Held {
            unchecked?
        } else {
            self.reacquire_lock(state)?;
            self.generations.newest()?
        };
        let seen = &self.seen.roster;
        match newest {
            Some(map)
                if map.roster.generation > seen.generation
                    || same_publication(&map.roster, seen) =>
            {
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

    /// Acquires the lock again, if the directory now at the path continues this cluster's history.
    fn reacquire_lock(&mut self, state: LockState) -> Result<()> {
        // Missing storage must give `Io` rather than `Replaced`: no second cluster can form on it,
        // so this node may keep serving.
        files::open(self.generations.dir())?;
        let seen = &self.seen.roster;
        if state == LockState::Replaced
            && seen.generation > 0
            && self.generations.find(seen)?.is_none()
        {
            return Err(self.replaced(seen));
        }
        self.lock = NodeLock::acquire(self.generations.dir(), self.me)?;
        tracing::warn!(
            "this node's lock in {:?} was lost, and is taken again",
            self.generations.dir()
        );
        Ok(())
    }

    fn replaced(&self, ours: &Roster) -> StorageError {
        StorageError::Replaced {
            path: self.generations.dir().to_owned(),
            generation: ours.generation,
        }
    }
}
