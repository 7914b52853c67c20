//! The filesystem operations that the other storage modules are built from. A process can stall
//! between any two of them, so each that has an effect or a result goes through [`operation`], where
//! tests can stop it.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown, lchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use ctdb_protocol::vnnmap::{MAX_MAP_BYTES, VnnMap};
use nix::libc::{O_NOFOLLOW, O_NONBLOCK, S_ISGID};
use nix::unistd::{AccessFlags, Gid, Uid, access, geteuid, setfsgid, setfsuid};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tempfile::TempPath;

use super::error::{Result, StorageError};

/// The most symbolic links that are followed to reach the map.
const MAX_SYMLINKS: usize = 8;
/// The pauses between looks at a file that another host may be linking. They outlast a cache of 1 s.
const REREAD_AFTER_MS: [u64; 4] = [10, 50, 300, 1000];

/// Runs one operation on `path`. If it fails, the error names `action` and the path.
pub(super) fn operation<T>(
    action: &'static str,
    path: &Path,
    run: impl FnOnce(&Path) -> io::Result<T>,
) -> Result<T> {
    #[cfg(test)]
    super::hook::before_operation(action);
    run(path).map_err(|cause| StorageError::io(action, path, cause))
}

/// Turns the error for a missing file into `None`.
pub(super) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        // On NFS, a file that another machine has just removed is stale instead of missing.
        Err(StorageError::Io { cause, .. })
            if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle) =>
        {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Follows links to the map, even if it is deleted, so that every node finds the same `PATH.d`.
pub(super) fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = operation("find", path, |path| std::path::absolute(path))?;
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(target);
    }
    Err(StorageError::io("find", &path, nix::errno::Errno::ELOOP))
}

/// Parses the text of a map. `path` only names the file in an error.
pub(super) fn parse_map(path: &Path, bytes: &[u8]) -> Result<VnnMap> {
    VnnMap::parse(bytes).map_err(|cause| StorageError::Invalid { path: path.to_owned(), cause })
}

/// Makes this machine drop what it has cached of `path` and of the names in its directory, if they
/// have changed. An NFS client otherwise remembers for a minute that a name was missing, and with
/// `nocto` it does not even ask when a file is opened.
pub(super) fn revalidate(path: &Path) -> Result<()> {
    use rustix::io::Errno;
    let ask = |path: &Path| {
        match statx(CWD, path, AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS) {
            // The caller's next operation finds a missing file. A sandbox may forbid this call.
            Ok(_) | Err(Errno::NOENT | Errno::STALE | Errno::NOSYS | Errno::PERM) => Ok(()),
            Err(errno) => Err(errno),
        }
    };
    let asked = path.parent().map_or(Ok(()), ask).and_then(|()| ask(path));
    asked.map_err(|errno| StorageError::io("examine", path, errno))
}

/// Waits until no other machine has a delegation on a file that is about to be removed or replaced.
///
/// For a dead machine that takes minutes. The removal would wait as well, but with its directory
/// locked, which would stop every other use of that directory on this machine.
pub(super) fn recall(path: &Path) {
    let mut options = OpenOptions::new();
    options.write(true).custom_flags(O_NONBLOCK | O_NOFOLLOW);
    options.open(path).ok();
}

/// Opens a file to read. Unlike `stat`, this makes an NFS client ask its server.
pub(super) fn open(path: &Path) -> Result<File> {
    // A FIFO in the file's place would otherwise block for ever.
    operation("open", path, |path| {
        OpenOptions::new().read(true).custom_flags(O_NONBLOCK).open(path)
    })
}

pub(super) fn exists(path: &Path) -> Result<bool> {
    Ok(optional(open(path))?.is_some())
}

/// Reads a map, or enough of it to show that it is too large.
pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    let mut file = open(path)?.take(MAX_MAP_BYTES as u64 + 1);
    let mut bytes = Vec::new();
    operation("read", path, |_| file.read_to_end(&mut bytes))?;
    Ok(bytes)
}

/// Reads a file that was whole before it got this name. While a distributed GlusterFS volume makes
/// a link, other hosts can find an empty file there, so an empty one is read again.
pub(super) fn read_linked(path: &Path) -> Result<Vec<u8>> {
    for pause_ms in REREAD_AFTER_MS {
        match read(path)? {
            bytes if bytes.is_empty() => thread::sleep(Duration::from_millis(pause_ms)),
            bytes => return Ok(bytes),
        }
        revalidate(path)?;
    }
    read(path)
}

/// Whether a file that another host may be linking is there, or soon will be.
pub(super) fn appears(path: &Path) -> bool {
    REREAD_AFTER_MS.into_iter().any(|pause_ms| {
        thread::sleep(Duration::from_millis(pause_ms));
        revalidate(path).and_then(|()| exists(path)).unwrap_or(false)
    })
}

/// Lists the names in a directory. A missing directory counts as empty.
pub(super) fn list(dir: &Path) -> Result<Vec<String>> {
    Ok(optional(list_existing(dir))?.unwrap_or_default())
}

/// Lists the names in a directory, and fails if it is missing.
pub(super) fn list_existing(dir: &Path) -> Result<Vec<String>> {
    revalidate(dir)?;
    operation("list", dir, |dir| {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    })
}

/// Removes a file, unless someone else just has.
pub(super) fn remove(path: &Path) -> Result<()> {
    optional(operation("remove", path, |path| fs::remove_file(path))).map(drop)
}

/// Makes the names in a directory survive a power cut.
pub(super) fn sync(dir: &Path) -> Result<()> {
    operation("sync", dir, |dir| match File::open(dir)?.sync_all() {
        // Some network filesystems change directories synchronously, and have no such call.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        other => other,
    })
}

/// Gives a new file or directory the mode of `model` and, if permitted, its owner. Then
/// whoever can use `model` can use `path`, whatever the umask is.
pub(super) fn copy_access(path: &Path, model: &Path) -> Result<()> {
    let model = operation("examine", model, |model| fs::metadata(model))?;
    operation("set the mode of", path, |path| {
        // Root must not follow a link that the daemons' user has put here.
        let file =
            OpenOptions::new().read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path)?;
        let (found, mut mode) = (file.metadata()?, model.mode() & 0o666);
        if found.is_dir() {
            let searchable = (mode & 0o044) >> 2;
            mode |= 0o700 | searchable | (found.mode() & S_ISGID);
        }
        // The group is set on its own, since a user may change that but not the owner.
        fchown(&file, None, Some(model.gid())).ok();
        fchown(&file, Some(model.uid()), None).ok();
        file.set_permissions(Permissions::from_mode(mode))
    })
}

/// While this lives, the thread uses files as another user.
pub(super) struct AsOwner(Uid, Gid);

impl AsOwner {
    /// Acts as the owner of the map's directory, if this is root and the file server denies it.
    pub(super) fn of_directory(map: &Path) -> Option<Self> {
        let dir = map.parent().filter(|_| geteuid().is_root())?;
        access(dir, AccessFlags::W_OK).err().filter(|&why| why == nix::errno::Errno::EACCES)?;
        let found = fs::metadata(dir).ok()?;
        let group = setfsgid(found.gid().into());
        Some(Self(setfsuid(found.uid().into()), group))
    }
}

impl Drop for AsOwner {
    fn drop(&mut self) {
        setfsuid(self.0);
        setfsgid(self.1);
    }
}

/// A complete, synced file under a temporary name. That name is removed when this is dropped.
#[derive(Debug)]
pub(super) struct Draft {
    path: TempPath,
    inode: u64,
}

impl Draft {
    pub(super) fn write(dir: &Path, prefix: &str, text: &str) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(prefix).rand_bytes(12).permissions(Permissions::from_mode(0o666));
        let create = |dir: &Path| builder.tempfile_in(dir);
        let (mut file, path) = operation("create a file in", dir, create)?.into_parts();
        operation("write", &path, |_| {
            file.write_all(text.as_bytes())?;
            file.sync_all()
        })?;
        let inode = operation("examine", &path, |_| file.metadata())?.ino();
        Ok(Self { path, inode })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Leaves the file in place when this is dropped.
    pub(super) fn keep(&mut self) {
        self.path.disable_cleanup(true);
    }

    /// Gives the draft the name `to` as well. Fails if that is taken, or the draft was removed.
    pub(super) fn link(&self, to: &Path) -> Result<()> {
        operation("create", to, |to| match fs::hard_link(&self.path, to) {
            // If an NFS reply is lost, the repeated request fails although the link was made.
            Err(_) if fs::metadata(to).is_ok_and(|found| found.ino() == self.inode) => Ok(()),
            other => other,
        })
    }

    /// Renames the draft over the file `to`, keeping that file's mode and, if permitted, its owner.
    pub(super) fn replace(&self, to: &Path) -> Result<()> {
        operation("replace", to, |to| {
            let old = fs::metadata(to)?;
            lchown(&self.path, None, Some(old.gid())).ok();
            lchown(&self.path, Some(old.uid()), None).ok();
            fs::set_permissions(&self.path, old.permissions())?;
            fs::rename(&self.path, to)
        })
    }
}
