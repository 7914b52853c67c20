//! A daemon's handle on the shared storage, through which it reads and publishes generations.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use ctdb_protocol::vnnmap::{ClusterId, Nodes, Roster, Snapshot, Survey, VnnMap};
use ctdb_protocol::{Generation, NodeId, NodeSet, Peer};

use super::cephfs::{Flusher, Losses, Recall};
use super::error::{Result, StorageError};
use super::files::{self, AsOwner, Draft, parse_map, resolve};
use super::generations::{GenerationFiles, same_publication};
use super::holder::Run;
use super::lock::{self, NodeLock};
use super::map_file::MapFile;
use super::markers::Markers;
use super::snapshot::snapshot;
use super::tidy::{Tidy, TidyThread};
use super::{deaths, identity};

const PREAMBLE: &str = "\
# The nodes of a CTDB cluster, as \"node NUMBER ADDRESS\". You may edit those lines, and add comments.
# The daemons write the \"generation\", \"member\" and \"#:\" lines.
";

/// How a compare-and-swap ended.
#[derive(Clone, Debug)]
pub enum Published {
    /// This node published the generation. Later generations may have followed already.
    Won,
    /// Another publisher came first. After a stall of 16 generations, this may also stand for a win.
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
    /// The incarnation that made the last survey.
    current: Option<Peer>,
    /// Whether the lock was last held by a daemon of release 0.1.0, which has ended.
    follows_old: bool,
    /// The nodes whose locks the last survey could not test, which is logged only once.
    untestable: NodeSet,
    /// This node's last challenge, and the map in it.
    challenge: Option<(Draft, VnnMap)>,
    tidy_thread: Option<TidyThread>,
    /// This is set on CephFS alone, and only there do the fields after it have an effect.
    pub(super) recall: Option<Recall>,
    losses: Losses,
    untidy: Option<Tidy>,
    flusher: Option<Flusher>,
}

impl Storage {
    /// Writes a map of generation 0, unless there is a file at `path` already.
    pub fn create(path: impl AsRef<Path>, nodes: &Nodes) -> Result<()> {
        Self::create_for(path, nodes, None)
    }

    /// Like [`Self::create`], for a map that states its cluster. If `PATH.d` has outlasted an earlier
    /// map, the identity there counts instead.
    pub fn create_for(
        path: impl AsRef<Path>,
        nodes: &Nodes,
        cluster: Option<ClusterId>,
    ) -> Result<()> {
        let path = resolve(path.as_ref())?;
        let _owner = AsOwner::of_directory(&path);
        let map = VnnMap { nodes: nodes.clone(), roster: Roster::default() };
        let text = format!("{PREAMBLE}{map}");
        let text =
            identity::recorded(&path)?.or(cluster).map(|it| it.label_map(&text)).unwrap_or(text);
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
        let address = file.as_ref().ok().and_then(|map| map.nodes.get(&me)).cloned();
        let seen = newest.map_or(file, Ok)?;
        let is_unmoved = address.is_none() || address.as_ref() == seen.nodes.get(&me);
        generations.create_dir()?;
        let (lock, before) = NodeLock::acquire(generations.dir(), me)?;
        // A free lock is no proof, so a daemon at another address may still run.
        let follows_old =
            before.is_some_and(|old| old.last.is_none() && (is_unmoved || old.seems_dead()));
        let mut losses = Losses::default();
        losses.update(seen.roster.nodes(), Instant::now());
        Ok(Self {
            recall: Recall::on_cephfs(generations.dir(), me),
            path,
            generations,
            me,
            lock,
            seen,
            current: None,
            follows_old,
            untestable: NodeSet::EMPTY,
            challenge: None,
            tidy_thread: None,
            losses,
            untidy: None,
            flusher: None,
        })
    }

    /// From now on, a publication does not wait long for the map file to be refreshed, nor
    /// [`Self::visit`] for the journal of CephFS.
    pub fn start_threads(&mut self) -> io::Result<()> {
        let dir = self.generations.dir();
        self.flusher = self.recall.as_ref().map(|_| Flusher::spawn(dir)).transpose()?;
        TidyThread::spawn().map(|thread| self.tidy_thread = Some(thread))
    }

    /// Makes a series of `calls`, and leaves nothing by which this host's death would hold up others.
    pub fn visit<T>(&mut self, calls: impl FnOnce(&mut Self) -> T) -> T {
        let _attended = self.flusher.as_ref().map(Flusher::attend);
        let result = calls(self);
        self.tidy();
        self.recall.iter().for_each(Recall::run);
        result
    }

    /// Reads the newest generation, the administrator's edits, and who is running.
    pub fn read(&mut self) -> Result<Snapshot> {
        let map = self.newest()?;
        let running = lock::running(self.generations.dir(), map.roster.nodes())?;
        Ok(snapshot(&self.path, &self.generations, map, running.without(self.me)))
    }

    /// Reads the map for this node's incarnation `me`, which listens on the node's address, and
    /// tests the locks of the nodes `heard`. If `me` is a member, this removes every challenge.
    ///
    /// A member leaves the files of silent nodes alone, since using a dead host's file can hang.
    pub fn survey(&mut self, me: Peer, heard: NodeSet) -> Result<Survey> {
        // A challenge that is published meanwhile shows in the listing, or else in the read.
        let challenges = self.generations.challenges()?;
        let mut map = self.newest()?;
        if map.roster.includes(me) && !challenges.is_empty() {
            challenges.iter().try_for_each(|challenge| files::remove(challenge))?;
            map = self.newest()?;
        }
        if self.current != Some(me) {
            self.introduce(me);
        }
        let running = self.locked(heard.without(self.me));
        let (dir, roster) = (self.generations.dir(), map.roster.clone());
        let mut survey = Survey::from(snapshot(&self.path, &self.generations, map, running));
        survey.dead = NodeSet::EMPTY;
        if !roster.includes(me) {
            (survey.dead, survey.old) = deaths::examine(dir, &roster)?;
            survey.previous_nodes = match roster.generation {
                // Generation 0 has no members, so it expects any node.
                0 | 1 => Some(survey.snapshot.map.nodes.clone()),
                newest => {
                    let previous = self.generations.get(Generation(newest - 1));
                    previous.ok().flatten().map(|map| map.nodes)
                }
            };
        }
        Ok(survey)
    }

    /// Records that the incarnation of the last survey has ended, so that any node may take over.
    pub fn retire(&mut self) -> Result<()> {
        let member = self.current.filter(|&me| self.seen.roster.includes(me));
        member.map_or(Ok(()), |me| deaths::record(self.generations.dir(), me))
    }

    /// Publishes `next` if `base` is still the newest generation.
    ///
    /// After an error, the generation may or may not be published: [`Self::read`] shows which.
    ///
    /// # Panics
    ///
    /// If `next` is not the generation after `base`.
    pub fn publish(&mut self, base: &Roster, next: &VnnMap) -> Result<Published> {
        if self.propose(base, next)? {
            Ok(Published::Won)
        } else {
            self.read().map(Published::Lost)
        }
    }

    /// Like [`Self::publish`], but only says whether `next` was published.
    pub fn propose(&mut self, base: &Roster, next: &VnnMap) -> Result<bool> {
        let (text, next) = self.as_stored(next)?;
        let draft = self.generations.draft(next.roster.generation(), &text)?;
        self.commit(base, next, draft)
    }

    /// Leaves `next` as a challenge to the members, in place of this node's last one.
    pub fn challenge(&mut self, next: &VnnMap) -> Result<()> {
        self.challenge = None;
        let (text, next) = self.as_stored(next)?;
        let draft = self.generations.challenge(next.roster.generation(), &text)?;
        self.challenge = Some((draft, next));
        Ok(())
    }

    /// Publishes the last challenge, if no member has removed it and `base` is still the newest
    /// generation. Returns whether it did.
    pub fn publish_challenge(&mut self, base: &Roster) -> Result<bool> {
        match self.challenge.take() {
            Some((draft, next)) if files::exists(draft.path())? => self.commit(base, next, draft),
            _ => Ok(false),
        }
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

    /// Those of `nodes` whose locks are held. A lock that cannot be tested only keeps its node out,
    /// since a failed survey would cost the members their storage lease.
    fn locked(&mut self, nodes: NodeSet) -> NodeSet {
        let (mut held, logged) = (NodeSet::EMPTY, std::mem::take(&mut self.untestable));
        for node in nodes.iter() {
            match lock::locked(self.generations.dir(), NodeSet::only(node)) {
                Ok(found) => held = held | found,
                Err(error) => {
                    self.untestable.insert(node);
                    if !logged.contains(node) {
                        tracing::warn!("the lock of node {node} counts as lost: {error}");
                    }
                }
            }
        }
        held
    }

    /// Lists `PATH.d`. Fails if it is missing or replaced, which must not look like "no markers".
    fn checked_listing(&self) -> Result<Vec<String>> {
        let names = files::list(self.generations.dir())?;
        self.lock.check_listed(&names)?;
        Ok(names)
    }

    /// The text of `map`, and what readers will make of it. A generation file that nobody can parse
    /// would stop the cluster for good.
    fn as_stored(&self, map: &VnnMap) -> Result<(String, VnnMap)> {
        let text = map.to_string();
        let stored = parse_map(&self.generations.path(map.roster.generation()), text.as_bytes())?;
        Ok((text, stored))
    }

    /// Publishes `draft`, which holds `next`, and returns whether it did. The draft must be written
    /// before this compares `base`: see the rules in `generations.rs`.
    fn commit(&mut self, base: &Roster, next: VnnMap, mut draft: Draft) -> Result<bool> {
        let generation = next.roster.generation();
        assert_eq!(base.generation.checked_add(1), Some(generation.0), "a generation was skipped");
        // Generation 0 is the map file itself. An edit since the caller read it must stay pending.
        let first_nodes = (base.generation == 0).then(|| self.seen.nodes.clone());
        let previous = self.newest()?;
        if previous.roster.generation > base.generation {
            return Ok(false);
        }
        if !same_publication(&previous.roster, base) {
            return Err(self.replaced(base));
        }
        let is_linked = self.generations.decide(generation, &mut draft)?;
        drop(draft);
        files::sync(self.generations.dir())?;
        // Another publisher may have linked this draft, or this one another's.
        let Some(map) = self.generations.get(generation)? else { return Ok(is_linked) };
        let has_won = same_publication(&map.roster, &next.roster);
        if has_won {
            self.seen = next;
            let previous = first_nodes.unwrap_or(previous.nodes);
            let recall = self.recall.clone();
            self.untidy = Some(Tidy { path: self.path.clone(), previous, map, recall });
            self.tidy();
        }
        Ok(has_won)
    }

    /// Does what this node's last publication has left, unless that could wait for a dead host.
    fn tidy(&mut self) {
        self.losses.update(self.seen.roster.nodes(), Instant::now());
        let must_wait = self.recall.is_some() && self.losses.are_recent();
        match (self.untidy.take_if(|_| !must_wait), &self.tidy_thread) {
            (Some(job), Some(thread)) => thread.run(job),
            (Some(job), None) => job.run(),
            (None, _) => {}
        }
    }

    /// Names `me` in the lock file. That overwrites the evidence about the incarnation before it,
    /// so that one's death is recorded first, if it is known and still matters.
    fn introduce(&mut self, me: Peer) {
        let mut members = self.seen.roster.members.iter().map(|member| member.peer);
        let has_ended = |peer: &Peer| {
            let last = self.lock.last_run().filter(|run| run.incarnation == peer.incarnation);
            self.current == Some(*peer)
                || self.follows_old
                || last.is_some_and(|run| run.has_ended())
        };
        if let Some(peer) = members.find(|&it| it.node == me.node && it != me).filter(has_ended) {
            // Without the record, the others wait for this node's heartbeats or their challenge.
            deaths::record(self.generations.dir(), peer).ok();
        }
        self.lock.record(Run::in_this_process(me.incarnation));
        (self.current, self.follows_old) = (Some(me), false);
    }

    /// Reads the newest map, and checks that this is still the storage that was opened.
    fn newest(&mut self) -> Result<VnnMap> {
        // Storage that comes back in the middle of a read looks emptied, which would stop the daemon.
        match self.read_newest() {
            Err(StorageError::Replaced { .. }) => self.read_newest(),
            other => other,
        }
    }

    fn read_newest(&mut self) -> Result<VnnMap> {
        let unchecked = self.generations.newest();
        // The lock file is checked after the read, to show that the read was of the right directory.
        let newest = if self.lock.is_in_place()? {
            self.lock.renew();
            unchecked?
        } else {
            self.follow_directory()?;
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

    /// Opens the lock file again, if the directory now at the path continues this cluster's history.
    fn follow_directory(&mut self) -> Result<()> {
        // Missing storage must give `Io` rather than `Replaced`: no second cluster can form on it,
        // so this node may keep serving.
        files::open(self.generations.dir())?;
        let seen = &self.seen.roster;
        if seen.generation > 0 && self.generations.find(seen)?.is_none() {
            return Err(self.replaced(seen));
        }
        self.lock.reopen()
    }

    fn replaced(&self, ours: &Roster) -> StorageError {
        StorageError::Replaced {
            path: self.generations.dir().to_owned(),
            generation: ours.generation,
        }
    }
}
