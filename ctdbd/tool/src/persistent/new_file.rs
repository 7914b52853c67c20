//! A file that gets its name only once it is whole, so a process that is killed leaves nothing.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::unistd::linkat;
use tempfile::{NamedTempFile, TempPath};

pub(super) struct NewFile {
    pub(super) file: File,
    /// The temporary name, if the system cannot do without one.
    temporary: Option<TempPath>,
}

impl NewFile {
    /// Creates a file in `directory` that only its owner can read.
    pub(super) fn create(directory: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).mode(0o600).custom_flags(OFlag::O_TMPFILE.bits());
        let unnamed = options.open(directory).map(|file| Self { file, temporary: None });
        if let Some(unnamed) = unnamed.ok().filter(|it| it.path().exists()) {
            return Ok(unnamed);
        }
        let (file, temporary) = NamedTempFile::new_in(directory)?.into_parts();
        Ok(Self { file, temporary: Some(temporary) })
    }

    /// A path by which this process can open the file.
    pub(super) fn path(&self) -> PathBuf {
        match &self.temporary {
            Some(path) => path.into(),
            None => format!("/proc/self/fd/{}", self.file.as_raw_fd()).into(),
        }
    }

    /// Gives the file its name, unless another file has that.
    pub(super) fn persist(self, path: &Path) -> io::Result<()> {
        match self.temporary {
            Some(temporary) => Ok(temporary.persist_noclobber(path)?),
            None => Ok(linkat(AT_FDCWD, &self.path(), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_has_no_name_until_it_is_whole_and_replaces_no_other() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("backup");
        let [mut first, second] = [(); 2].map(|()| NewFile::create(directory.path()).unwrap());
        first.file.write_all(b"whole").unwrap();
        if first.temporary.is_none() {
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
        }
        first.persist(&path).unwrap();
        assert_eq!(second.persist(&path).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(fs::read(path).unwrap(), b"whole");
    }
}
