//! The pid file. Its lock, not its text, says whether a daemon runs.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::dirs::create_parent;
use crate::process::Process;
use crate::sys::whole_file_lock;

/// How often to start again when a daemon that is exiting removes the file meanwhile.
const MAX_ATTEMPTS: usize = 8;

/// A locked pid file, which is removed when this is dropped.
///
/// The lock is a classic fcntl lock, since the kernel reports the pid of the holder only for those.
pub struct PidFile {
    path: PathBuf,
    _lock: File,
}

impl PidFile {
    /// Locks the file and writes this process's pid. Fails if another process holds the lock.
    pub fn acquire(path: &Path) -> Result<Self> {
        create_parent(path)?;
        let failed = || format!("cannot write the pid file {path:?} (set by `pid_file`)");
        for _ in 0..MAX_ATTEMPTS {
            let file = options().write(true).create(true).open(path).with_context(failed)?;
            match fcntl(&file, FcntlArg::F_SETLK(&whole_file_lock())) {
                Err(Errno::EAGAIN | Errno::EACCES) => match holder(&file).with_context(failed)? {
                    Some(pid) => bail!(
                        "a daemon is running already: pid {pid} holds {path:?}; \
                         stop it, or give this one its own node, socket and pid file"
                    ),
                    None => continue,
                },
                locked => locked.with_context(failed)?,
            };
            let ours = file.metadata().with_context(failed)?;
            if !fs::symlink_metadata(path).is_ok_and(|there| there.ino() == ours.ino()) {
                continue;
            }
            ensure!(
                ours.is_file() && ours.nlink() == 1 && holds_a_pid(&file),
                "{path:?} is not a pid file, so it is left alone; correct `pid_file`"
            );
            let pid = format!("{}\n", std::process::id());
            let written = file.set_len(0).and_then(|()| file.write_all_at(pid.as_bytes(), 0));
            written.with_context(failed)?;
            return Ok(Self { path: path.to_owned(), _lock: file });
        }
        bail!("the pid file {path:?} keeps changing; check what else uses it")
    }

    /// The pid of the process that holds the lock on `path`, if any.
    ///
    /// The holder must not call this: closing any descriptor of the file drops a classic lock.
    pub fn holder(path: &Path) -> io::Result<Option<u32>> {
        match options().open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => holder(&file?),
        }
    }

    /// Like [`Self::holder`], with a handle on that process.
    pub fn open_holder(path: &Path) -> Option<(u32, Process)> {
        let holder = || Self::holder(path).ok().flatten();
        let pid = holder()?;
        let process = Process::open(pid).ok().filter(|it| !it.has_ended())?;
        // Reading the holder a second time proves that its pid was not reused before it was opened.
        (holder() == Some(pid)).then_some((pid, process))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).mode(0o644).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn holder(file: &File) -> io::Result<Option<u32>> {
    let mut lock = whole_file_lock();
    fcntl(file, FcntlArg::F_GETLK(&mut lock))?;
    Ok((i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid as u32))
}

/// Whether the file looks like a pid file. A crash may have left it empty, or filled with zeros.
fn holds_a_pid(file: &File) -> bool {
    let mut text = Vec::new();
    file.take(32).read_to_end(&mut text).is_ok_and(|length| length < 32)
        && text.trim_ascii().iter().all(|&byte| byte.is_ascii_digit() || byte == 0)
}
