//! The pid file. Its lock, not its text, says whether a daemon runs.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// How often to try again when a daemon that is exiting removes the file under us.
const MAX_TRIES: usize = 8;

/// Holds a classic fcntl lock, since that is the kind whose holder the kernel names.
pub struct PidFile {
    path: PathBuf,
    _lock: File,
}

impl PidFile {
    pub fn claim(path: &Path) -> Result<Self> {
        super::make_parent(path)?;
        let failed = || format!("cannot write the pid file {path:?} (set by `pid_file`)");
        for _ in 0..MAX_TRIES {
            let file = options().write(true).create(true).open(path).with_context(failed)?;
            match fcntl(&file, FcntlArg::F_SETLK(&whole_file())) {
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

    /// The process that has claimed `path`. It must not ask this itself, or it loses the lock.
    pub fn holder(path: &Path) -> io::Result<Option<u32>> {
        match options().open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => holder(&file?),
        }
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

fn whole_file() -> libc::flock {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 }
}

fn holder(file: &File) -> io::Result<Option<u32>> {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_GETLK(&mut lock))?;
    Ok((i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid as u32))
}

/// A crash may also have left it empty, or filled with zeros.
fn holds_a_pid(file: &File) -> bool {
    let mut text = Vec::new();
    file.take(32).read_to_end(&mut text).is_ok_and(|length| length < 32)
        && text.trim_ascii().iter().all(|&byte| byte.is_ascii_digit() || byte == 0)
}
