//! The lock that each daemon holds for as long as it runs.
//!
//! A file server can drop a live holder's lock and keep a dead one's, so the lock proves nothing.
//! It catches mistakes: a second daemon for one node, or a node with a map of its own. Daemons of
//! release 0.1.0 also take a free lock for a dead member, so a lost one is taken again.
//!
//! These are open file description locks. Unlike the classic kind, they are not dropped when the
//! process closes some other descriptor of the file, and they exclude threads of one process too.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ctdb_protocol::{NodeId, NodeSet};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::error::{Result, StorageError};
use super::files::{self, operation, optional};
use super::holder::{Holder, Run};
use crate::sys::whole_file_lock;

const PREFIX: &str = "node-";
/// The most bytes of a lock file that are read.
const MAX_HOLDER_BYTES: u64 = 256;

/// This daemon's lock on the file `PATH.d/node-N`.
#[derive(Debug)]
pub(super) struct NodeLock {
    file: File,
    path: PathBuf,
    /// The file's device and inode. A descriptor that has lost its server can no longer tell them.
    identity: (u64, u64),
    is_held: bool,
    /// What this daemon writes to the file.
    holder: Holder,
}

impl NodeLock {
    /// Takes the lock, and returns it with the holder that the file named before.
    pub(super) fn acquire(dir: &Path, node: NodeId) -> Result<(Self, Option<Holder>)> {
        let path = path(dir, node);
        let (file, identity) = open(&path)?;
        let before = read_holder(&file);
        let holder = Holder::this_process(before.as_ref().and_then(|it| it.last.clone()));
        let mut lock = Self { file, path, identity, is_held: false, holder };
        lock.take(before.as_ref().is_some_and(Holder::seems_dead))?;
        if !lock.is_held {
            let holder = before.map_or("another process".into(), |it| it.name());
            return Err(StorageError::AlreadyRunning { node, path: lock.path, holder });
        }
        Ok((lock, before))
    }

    /// Takes the lock again if the server has dropped it. A daemon goes on without it otherwise.
    pub(super) fn renew(&mut self) {
        // An NFS client answers a test of its own lock by itself, but sends this to the server.
        if !self.is_held || !try_lock(&self.file).unwrap_or(false) {
            self.reopen().ok();
        }
    }

    /// Locks the file that is at the path now.
    pub(super) fn reopen(&mut self) -> Result<()> {
        let was_held = self.is_held;
        // This closes the old descriptor, whose lock a server may still count against this daemon.
        (self.file, self.identity) = open(&self.path)?;
        self.is_held = false;
        let found = read_holder(&self.file);
        self.take(found.as_ref().is_some_and(|it| it.is_this_process() || it.seems_dead()))?;
        let path = &self.path;
        if self.is_held {
            tracing::warn!("this node's lock on {path:?} was lost, and is taken again");
        } else if was_held {
            let other = found.map_or("another process".into(), |it| it.name());
            tracing::warn!("this node's lock on {path:?} was lost, and {other} has it; going on");
        }
        Ok(())
    }

    /// The incarnation that the file names.
    pub(super) fn last_run(&self) -> Option<&Run> {
        self.holder.last.as_ref()
    }

    /// Names an incarnation of this process in the file.
    pub(super) fn record(&mut self, run: Run) {
        self.holder.last = Some(run);
        // An NFS client refuses writes through a descriptor whose lock was lost.
        if self.is_held && self.write_holder().is_err() {
            self.reopen().ok();
        }
    }

    /// Fails unless `names`, a listing just made, are of the directory that holds this lock.
    pub(super) fn check_listed(&self, names: &[String]) -> Result<()> {
        if names.iter().any(|name| self.path.ends_with(name)) && self.is_in_place()? {
            return Ok(());
        }
        Err(StorageError::io("find this node's lock", &self.path, Errno::ENOENT))
    }

    /// Whether the file that was opened is still the one at its path.
    pub(super) fn is_in_place(&self) -> Result<bool> {
        let Some(found) = optional(files::open(&self.path))? else { return Ok(false) };
        let found =
            identity(&found).map_err(|cause| StorageError::io("examine", &self.path, cause));
        Ok(found? == self.identity)
    }

    /// Tries the lock. If it is taken and `is_stale`, a new file gets rid of it.
    fn take(&mut self, is_stale: bool) -> Result<()> {
        self.is_held = operation("lock", &self.path, |_| try_lock(&self.file))?;
        if !self.is_held && is_stale {
            files::remove(&self.path)?;
            (self.file, self.identity) = open(&self.path)?;
            self.is_held = operation("lock", &self.path, |_| try_lock(&self.file))?;
        }
        if self.is_held {
            // Without the text it only takes longer to replace this daemon, so a full disk need not
            // stop it.
            self.write_holder().ok();
        }
        Ok(())
    }

    fn write_holder(&self) -> io::Result<()> {
        let text = self.holder.to_string();
        self.file.write_all_at(text.as_bytes(), 0)?;
        self.file.set_len(text.len() as u64)?;
        self.file.sync_data()
    }
}

/// The nodes whose locks are held, and those of `members` whose lock files are gone: their daemons
/// may hold the lock on a file that was removed.
pub(super) fn running(dir: &Path, members: NodeSet) -> Result<NodeSet> {
    let number = |name: &String| NodeId::new(name.strip_prefix(PREFIX)?.parse::<u8>().ok()?);
    let listed: NodeSet = files::list(dir)?.iter().filter_map(number).collect();
    Ok(locked(dir, listed)? | (members - listed))
}

/// Those of `nodes` whose locks are held.
pub(super) fn locked(dir: &Path, nodes: NodeSet) -> Result<NodeSet> {
    let mut locked = NodeSet::EMPTY;
    for node in nodes.iter() {
        let path = path(dir, node);
        if let Some(file) = optional(files::open(&path))?
            && operation("test the lock on", &path, |_| is_locked(&file))?
        {
            locked.insert(node);
        }
    }
    Ok(locked)
}

/// Who last took the lock of `node`, if its file says so.
pub(super) fn holder(dir: &Path, node: NodeId) -> Result<Option<Holder>> {
    Ok(optional(files::open(&path(dir, node)))?.as_ref().and_then(read_holder))
}

/// Puts an empty file in the place of the lock file of `node`, and returns its path.
pub(super) fn clear(dir: &Path, node: NodeId) -> Result<PathBuf> {
    let path = path(dir, node);
    files::remove(&path)?;
    open(&path).map(|_| path)
}

fn path(dir: &Path, node: NodeId) -> PathBuf {
    dir.join(format!("{PREFIX}{node}"))
}

fn open(path: &Path) -> Result<(File, (u64, u64))> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).custom_flags(libc::O_NOFOLLOW);
    operation("open", path, |path| {
        let file = options.open(path)?;
        identity(&file).map(|identity| (file, identity))
    })
}

fn identity(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|found| (found.dev(), found.ino()))
}

fn try_lock(file: &File) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&whole_file_lock())) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Tests the lock without taking it. Holding it even briefly could make its own daemon fail to
/// start.
fn is_locked(file: &File) -> io::Result<bool> {
    let mut lock = whole_file_lock();
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

fn read_holder(file: &File) -> Option<Holder> {
    let mut text = String::new();
    file.take(MAX_HOLDER_BYTES).read_to_string(&mut text).ok()?;
    Holder::parse(&text)
}
