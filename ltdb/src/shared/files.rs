//! The LTDB's directory, and control files mapped as structs.

#![allow(unsafe_code)]

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::ErrorKind;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::posix_fallocate;
use nix::libc::{O_DIRECTORY, O_NOFOLLOW};
use nix::sys::statfs::{Statfs, TMPFS_MAGIC, statfs};

use super::error::Error;
use crate::mapping::Mapping;

/// An LTDB's directory, which its daemon owns. Dropping this removes the directory.
#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    group: Option<u32>,
}

/// How many bytes the filesystem of `path` has left. A ramdisk with no limit has no size to report.
pub fn free_bytes(path: &Path) -> usize {
    let free = |it: Statfs| match it.blocks() {
        0 => usize::MAX,
        _ => (it.blocks_available() as usize).saturating_mul(it.block_size() as _),
    };
    statfs(path).map_or(0, free)
}

impl Directory {
    /// Makes a directory that did not exist, closed to all but its owner and `group`.
    pub fn create(path: &Path, group: Option<u32>) -> Result<Self, Error> {
        let path = std::path::absolute(path).map_err(Error::io("find", path))?;
        DirBuilder::new().mode(0o700).create(&path).map_err(Error::io("create", &path))?;
        let this = Self { path, group };
        this.open_to_group().map(|()| this)
    }

    /// Makes the directory again if somebody has removed it.
    pub fn restore(&self) -> Result<(), Error> {
        match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => {
                made.map_err(Error::io("create", &self.path)).and_then(|()| self.open_to_group())
            }
        }
    }

    fn open_to_group(&self) -> Result<(), Error> {
        let opened = File::options().read(true).custom_flags(O_DIRECTORY | O_NOFOLLOW).clone();
        let handle = opened.open(&self.path).map_err(Error::io("open", &self.path))?;
        self.set_access(&handle, &self.path, 0o770)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_ramdisk(&self) -> bool {
        statfs(&self.path).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC)
    }

    /// How many bytes the filesystem has left.
    pub fn free_bytes(&self) -> usize {
        free_bytes(&self.path)
    }

    /// Makes a file that did not exist, so a planted link is never followed.
    pub fn create_file(&self, path: &Path) -> Result<File, Error> {
        let file = options().create_new(true).mode(0o600).open(path);
        let file = file.map_err(Error::io("create", path))?;
        self.set_access(&file, path, 0o660)?;
        Ok(file)
    }

    fn set_access(&self, file: &File, path: &Path, mode: u32) -> Result<(), Error> {
        if self.group.is_some() {
            fchown(file, None, self.group).map_err(Error::io("set the group of", path))?;
        }
        let mode = if self.group.is_some() { mode } else { mode & 0o700 };
        file.set_permissions(Permissions::from_mode(mode))
            .map_err(Error::io("set the mode of", path))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // A failure cannot be reported here. Files that stay do no harm, since their lease is over.
        let _ = fs::remove_dir_all(&self.path);
    }
}

fn options() -> OpenOptions {
    File::options().read(true).write(true).custom_flags(O_NOFOLLOW).clone()
}

/// Opens a file that the daemon has made.
pub fn open(path: &Path) -> Result<File, Error> {
    options().open(path).map_err(Error::io("open", path))
}

/// Backs part of a file with memory. Without that, touching it on a full ramdisk raises SIGBUS.
pub fn allocate(file: impl AsFd, offset: usize, len: usize) -> nix::Result<()> {
    const TRIES: usize = 8;
    let results = (0..TRIES).map(|_| posix_fallocate(&file, offset as _, len as _));
    results.into_iter().find(|result| *result != Err(Errno::EINTR)).unwrap_or(Err(Errno::EINTR))
}

/// A struct that processes can share.
///
/// # Safety
///
/// The type is `repr(C)`, any bytes are a valid value, and all its fields allow shared mutation.
pub unsafe trait Shareable: Sync {}

/// A mapped file that holds one `T`. The mapping keeps no descriptor.
pub struct Mapped<T: Shareable>(Mapping, PhantomData<T>);

impl<T: Shareable> Mapped<T> {
    /// Creates and maps a file whose `T` is all zeroes.
    pub fn create(directory: &Directory, path: &Path) -> Result<Self, Error> {
        let file = directory.create_file(path)?;
        allocate(&file, 0, size_of::<T>()).map_err(Error::io("find room for", path))?;
        Self::map(&file, path)
    }

    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::map(&open(path)?, path)
    }

    pub fn map(file: &File, path: &Path) -> Result<Self, Error> {
        if file.metadata().map_err(Error::io("examine", path))?.len() != size_of::<T>() as u64 {
            return Err(Error::Layout(path.into()));
        }
        let mapping = Mapping::new(file, size_of::<T>(), true).map_err(Error::io("map", path))?;
        Ok(Self(mapping, PhantomData))
    }
}

impl<T: Shareable> Deref for Mapped<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the mapping is aligned to a page, is as long as a `T`, and lives as long as
        // `self`. `Shareable` makes any contents valid.
        unsafe { self.0.start().cast().as_ref() }
    }
}
