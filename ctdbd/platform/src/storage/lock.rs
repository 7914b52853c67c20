//! The lock that each daemon holds for life, so that others can tell when it is dead.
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

use super::files::{self, optional, step};
use super::{Result, StorageError};

const PREFIX: &str = "node-";
/// The most bytes of a lock file that are shown.
const MAX_HOLDER: u64 = 100;

#[derive(Debug)]
pub(super) struct NodeLock {
    file: File,
    path: PathBuf,
}

/// How our lock looks to other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Held,
    /// A file server gave up on this machine, and dropped the lock.
    Revoked,
    /// The file that we locked is no longer the one at its path.
    Displaced,
}

impl NodeLock {
    pub(super) fn take(dir: &Path, node: NodeId) -> Result<Self> {
        let path = path(dir, node);
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).custom_flags(libc::O_NOFOLLOW);
        let file = step("open", &path, |path| options.open(path))?;
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file())) {
            Ok(_) => {}
            Err(Errno::EAGAIN | Errno::EACCES) => {
                return Err(StorageError::AlreadyRunning { node, path, holder: holder(&file) });
            }
            Err(errno) => return Err(StorageError::io("lock", &path, errno)),
        }
        // The note only improves a message, so a full disk need not stop the daemon.
        sign(&file).ok();
        Ok(Self { file, path })
    }

    /// Fails unless `names`, which were just listed, are of the directory that has this lock.
    pub(super) fn check_among(&self, names: &[String]) -> Result<()> {
        let is_listed = names.iter().any(|name| self.path.ends_with(name));
        if is_listed && self.standing()? != Standing::Displaced {
            return Ok(());
        }
        Err(StorageError::io("find this node's lock", &self.path, Errno::ENOENT))
    }

    pub(super) fn standing(&self) -> Result<Standing> {
        let Some(found) = optional(files::open(&self.path))? else {
            return Ok(Standing::Displaced);
        };
        let identity = |file: &File| file.metadata().map(|meta| (meta.dev(), meta.ino()));
        step("test the lock on", &self.path, |_| {
            if Some(identity(&found)?) != identity(&self.file).ok() {
                return Ok(Standing::Displaced);
            }
            Ok(if is_locked(&found)? { Standing::Held } else { Standing::Revoked })
        })
    }
}

/// The nodes that are not provably dead.
///
/// Each of `members` made a lock file, and we never remove one. If it is gone all the same, its
/// daemon may still hold it, so that node counts too.
pub(super) fn running(dir: &Path, members: NodeSet) -> Result<NodeSet> {
    let number = |name: &String| NodeId::new(name.strip_prefix(PREFIX)?.parse::<u8>().ok()?);
    let listed: NodeSet = files::list(dir)?.iter().filter_map(number).collect();
    let mut running = NodeSet::EMPTY;
    for node in (listed | members).iter() {
        let path = path(dir, node);
        let may_run = match optional(files::open(&path))? {
            Some(file) => step("test the lock on", &path, |_| is_locked(&file))?,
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

fn whole_file() -> libc::flock {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 }
}

/// Only asks: to take the lock even for a moment could turn its own daemon away.
fn is_locked(file: &File) -> io::Result<bool> {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

/// Notes who holds the lock, which the kernel does not tell across machines.
fn sign(file: &File) -> io::Result<()> {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or("this host".into());
    let note = format!("pid {} on {}\n", std::process::id(), host.trim());
    file.set_len(0)?;
    file.write_all_at(note.as_bytes(), 0)?;
    file.sync_data()
}

fn holder(file: &File) -> String {
    let mut note = String::new();
    match file.take(MAX_HOLDER).read_to_string(&mut note) {
        Ok(1..) => note.trim().escape_debug().to_string(),
        _ => "another process".into(),
    }
}
