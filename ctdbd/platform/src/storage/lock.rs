//! The lock that each daemon holds for as long as it runs, so that others can tell when it is dead.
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
use crate::sys::whole_file_lock;

const PREFIX: &str = "node-";
/// The most bytes of a lock file that an error message quotes.
const MAX_HOLDER_BYTES: u64 = 100;

/// This daemon's lock on the file `PATH.d/node-N`.
#[derive(Debug)]
pub(super) struct NodeLock {
    file: File,
    path: PathBuf,
}

/// How this daemon's lock looks to other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LockState {
    Held,
    /// A file server gave up on this machine, and dropped the lock.
    Revoked,
    /// The file that we locked is no longer the one at its path.
    Replaced,
}

impl NodeLock {
    pub(super) fn acquire(dir: &Path, node: NodeId) -> Result<Self> {
        let path = path(dir, node);
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).custom_flags(libc::O_NOFOLLOW);
        let file = operation("open", &path, |path| options.open(path))?;
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file_lock())) {
            Ok(_) => {}
            Err(Errno::EAGAIN | Errno::EACCES) => {
                return Err(StorageError::AlreadyRunning {
                    node,
                    path,
                    holder: read_holder(&file),
                });
            }
            Err(errno) => return Err(StorageError::io("lock", &path, errno)),
        }
        // The holder's name only improves a message, so a full disk need not stop the daemon.
        write_holder(&file).ok();
        Ok(Self { file, path })
    }

    /// Fails unless `names`, a listing just made, are of the directory that holds this lock.
    pub(super) fn check_listed(&self, names: &[String]) -> Result<()> {
        let is_listed = names.iter().any(|name| self.path.ends_with(name));
        if is_listed && self.state()? != LockState::Replaced {
            return Ok(());
        }
        Err(StorageError::io("find this node's lock", &self.path, Errno::ENOENT))
    }

    pub(super) fn state(&self) -> Result<LockState> {
        let Some(found) = optional(files::open(&self.path))? else {
            return Ok(LockState::Replaced);
        };
        let identity = |file: &File| file.metadata().map(|meta| (meta.dev(), meta.ino()));
        operation("test the lock on", &self.path, |_| {
            if Some(identity(&found)?) != identity(&self.file).ok() {
                return Ok(LockState::Replaced);
            }
            Ok(if is_locked(&found)? { LockState::Held } else { LockState::Revoked })
        })
    }
}

/// The nodes that are not provably dead.
///
/// Each of `members` made a lock file, and no daemon removes one. If the file is gone all the same,
/// its daemon may still hold the lock, so that node counts as running.
pub(super) fn running(dir: &Path, members: NodeSet) -> Result<NodeSet> {
    let number = |name: &String| NodeId::new(name.strip_prefix(PREFIX)?.parse::<u8>().ok()?);
    let listed: NodeSet = files::list(dir)?.iter().filter_map(number).collect();
    let mut running = NodeSet::EMPTY;
    for node in (listed | members).iter() {
        let path = path(dir, node);
        let may_run = match optional(files::open(&path))? {
            Some(file) => operation("test the lock on", &path, |_| is_locked(&file))?,
            None => members.contains(node),
        };
        if may_run {
            running.insert(node);
        }
    }
    Ok(running)
}

fn path(dir: &Path, node: NodeId) -> PathBuf {
    dir.join(format!("{PREFIX}{node}"))
}

/// Tests the lock without taking it. Holding it even briefly could make its own daemon fail to
/// start.
fn is_locked(file: &File) -> io::Result<bool> {
    let mut lock = whole_file_lock();
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

/// Writes this pid and host to the lock file, since the kernel names no holder across machines.
fn write_holder(file: &File) -> io::Result<()> {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or("this host".into());
    let text = format!("pid {} on {}\n", std::process::id(), host.trim());
    file.set_len(0)?;
    file.write_all_at(text.as_bytes(), 0)?;
    file.sync_data()
}

fn read_holder(file: &File) -> String {
    let mut text = String::new();
    match file.take(MAX_HOLDER_BYTES).read_to_string(&mut text) {
        Ok(1..) => text.trim().escape_debug().to_string(),
        _ => "another process".into(),
    }
}
