//! The filesystem operations that the rest is built from. A process can stall between any two.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use ctdb_protocol::vnnmap::MAX_MAP_BYTES;
use nix::libc::{O_NOFOLLOW, O_NONBLOCK, S_ISGID};
use tempfile::TempPath;

use super::{Result, StorageError};

/// Runs one operation on `path`, and names both if it fails.
pub(super) fn step<T>(
    action: &'static str,
    path: &Path,
    operation: impl FnOnce(&Path) -> io::Result<T>,
) -> Result<T> {
    #[cfg(test)]
    super::tests::stall::point(action);
    operation(path).map_err(|cause| StorageError::io(action, path, cause))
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

/// Opens a file to read. Unlike `stat`, this makes an NFS client ask its server.
pub(super) fn open(path: &Path) -> Result<File> {
    // A FIFO in the file's place would otherwise block for ever.
    step("open", path, |path| OpenOptions::new().read(true).custom_flags(O_NONBLOCK).open(path))
}

pub(super) fn exists(path: &Path) -> Result<bool> {
    Ok(optional(open(path))?.is_some())
}

/// Reads a map, or enough of it to show that it is too large.
pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    let mut file = open(path)?.take(MAX_MAP_BYTES as u64 + 1);
    let mut bytes = Vec::new();
    step("read", path, |_| file.read_to_end(&mut bytes))?;
    Ok(bytes)
}

/// The names in a directory, which has none if it is missing.
pub(super) fn list(dir: &Path) -> Result<Vec<String>> {
    let names = step("list", dir, |dir| {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    });
    Ok(optional(names)?.unwrap_or_default())
}

/// Removes a file, unless someone else just has.
pub(super) fn remove(path: &Path) -> Result<()> {
    optional(step("remove", path, |path| fs::remove_file(path))).map(drop)
}

/// Makes the names in a directory survive a power cut.
pub(super) fn sync(dir: &Path) -> Result<()> {
    step("sync", dir, |dir| match File::open(dir)?.sync_all() {
        // Some network filesystems change directories synchronously, and have no such call.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        other => other,
    })
}

/// Opens a new file or directory to those who can use the file `model`, whatever the umask is.
/// It gets that file's mode and, if we may, its owner.
pub(super) fn share_like(path: &Path, model: &Path) -> Result<()> {
    let model = step("examine", model, |model| fs::metadata(model))?;
    step("set the mode of", path, |path| {
        // Root must not follow a link that the daemons' user has put here.
        let file =
            OpenOptions::new().read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path)?;
        let (found, mut mode) = (file.metadata()?, model.mode() & 0o666);
        if found.is_dir() {
            let searchable = (mode & 0o044) >> 2;
            mode |= 0o700 | searchable | (found.mode() & S_ISGID);
        }
        for (user, group) in [(None, Some(model.gid())), (Some(model.uid()), None)] {
            std::os::unix::fs::fchown(&file, user, group).ok();
        }
        file.set_permissions(Permissions::from_mode(mode))
    })
}

/// A complete, durable file under a temporary name, which goes when this is dropped.
pub(super) struct Draft {
    path: TempPath,
    inode: u64,
}

impl Draft {
    pub(super) fn write(dir: &Path, prefix: &str, text: &str) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(prefix).rand_bytes(12).permissions(Permissions::from_mode(0o666));
        let create = |dir: &Path| builder.tempfile_in(dir);
        let (mut file, path) = step("create a file in", dir, create)?.into_parts();
        step("write", &path, |_| {
            file.write_all(text.as_bytes())?;
            file.sync_all()
        })?;
        let inode = step("examine", &path, |_| file.metadata())?.ino();
        Ok(Self { path, inode })
    }

    /// Gives the draft the name `to` as well. Fails if that is taken, or the draft was removed.
    pub(super) fn link(&self, to: &Path) -> Result<()> {
        step("create", to, |to| match fs::hard_link(&self.path, to) {
            // If an NFS server's reply is lost, the repeated request trips over the first.
            Err(_) if fs::metadata(to).is_ok_and(|found| found.ino() == self.inode) => Ok(()),
            other => other,
        })
    }

    /// Puts the draft in the place of the file `to`, with its mode and, if we may, its owner.
    pub(super) fn replace(&self, to: &Path) -> Result<()> {
        step("replace", to, |to| {
            let old = fs::metadata(to)?;
            for (user, group) in [(None, Some(old.gid())), (Some(old.uid()), None)] {
                std::os::unix::fs::lchown(&self.path, user, group).ok();
            }
            fs::set_permissions(&self.path, old.permissions())?;
            fs::rename(&self.path, to)
        })
    }
}
