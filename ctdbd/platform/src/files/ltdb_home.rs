//! The daemon's directory on the ramdisk, in which each incarnation makes its LTDB.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ctdb_protocol::Incarnation;
use nix::libc;
use nix::unistd::{Gid, geteuid};
use ring::digest::{SHA256, digest};

use crate::config::Config;

/// An empty directory of our own, which is locked until it is dropped, and then removed.
pub struct LtdbHome {
    path: PathBuf,
    dir: File,
}

impl LtdbHome {
    /// The same for each run of one node, so that a restart finds what a crash left.
    pub fn path(config: &Config) -> PathBuf {
        // The map itself may be missing for a moment, and its directory has many spellings.
        let dir = config.vnnmap.parent().and_then(|dir| dir.canonicalize().ok());
        let map = dir.zip(config.vnnmap.file_name()).map(|(dir, name)| dir.join(name));
        let map = map.as_ref().unwrap_or(&config.vnnmap).as_os_str().as_encoded_bytes();
        let hash: String =
            digest(&SHA256, map).as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        config.ltdb_dir.join(format!("ctdbd-{}-{hash}-node{}", geteuid(), config.node))
    }

    pub fn claim(config: &Config, group: Option<Gid>) -> Result<Self> {
        let path = Self::path(config);
        let failed = || format!("cannot make the LTDB's directory {path:?} (under `ltdb_dir`)");
        super::ensure_guarded(&config.ltdb_dir, "an LTDB").with_context(failed)?;
        match DirBuilder::new().mode(0o700).create(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => created.with_context(failed)?,
        }
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let dir = OpenOptions::new().read(true).custom_flags(flags).open(&path);
        // Judged by the descriptor where there is one, because the path can change under us.
        let found = dir.as_ref().map_or_else(|_| fs::symlink_metadata(&path), File::metadata);
        let found = found.with_context(failed)?;
        ensure!(
            found.is_dir() && found.uid() == geteuid().as_raw(),
            "{path:?} is a symbolic link, a file or another user's directory, so it is not \
             trusted with the LTDB; remove it, or choose another `ltdb_dir`"
        );
        let dir = dir.with_context(failed)?;
        match dir.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another daemon for this node and map uses {path:?}; stop that one first")
            }
            locked => locked.with_context(failed)?,
        }
        let home = Self { path: path.clone(), dir };
        home.clear().and_then(|()| home.open_to(group)).with_context(failed)?;
        Ok(home)
    }

    /// Where an incarnation is to make its LTDB.
    pub fn place(&self, incarnation: Incarnation) -> PathBuf {
        self.path.join(format!("{:016x}", incarnation.0))
    }

    /// Where the board of the persistent databases is to be.
    pub fn board(&self) -> PathBuf {
        self.path.join("board")
    }

    fn clear(&self) -> io::Result<()> {
        fs::read_dir(&self.path)?.try_for_each(|entry| remove(&entry?.path()))
    }

    fn open_to(&self, group: Option<Gid>) -> io::Result<()> {
        std::os::unix::fs::fchown(&self.dir, None, group.map(Gid::as_raw))?;
        let mode = if group.is_some() { 0o750 } else { 0o700 };
        self.dir.set_permissions(Permissions::from_mode(mode))
    }
}

impl Drop for LtdbHome {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.path).ok();
    }
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))
}
