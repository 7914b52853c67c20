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

use super::dirs::ensure_others_cannot_replace;
use crate::config::Config;

/// The directory, which stays locked while this value lives and is removed when it is dropped.
pub struct LtdbDir {
    path: PathBuf,
    dir: File,
}

impl LtdbDir {
    /// The directory's path. It is the same for each run of one node, so that a restarted daemon
    /// finds what a crash left.
    pub fn path(config: &Config) -> PathBuf {
        // Only the map's directory is canonicalized, as the map itself may be missing for a moment.
        let dir = config.vnnmap.parent().and_then(|dir| dir.canonicalize().ok());
        let map = dir.zip(config.vnnmap.file_name()).map(|(dir, name)| dir.join(name));
        let map = map.as_ref().unwrap_or(&config.vnnmap).as_os_str().as_encoded_bytes();
        let hash: String =
            digest(&SHA256, map).as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        config.ltdb_dir.join(format!("ctdbd-{}-{hash}-node{}", geteuid(), config.node))
    }

    /// Creates or takes over the directory, locks and empties it, and opens it to `group`.
    pub fn acquire(config: &Config, group: Option<Gid>) -> Result<Self> {
        let path = Self::path(config);
        let acquired = Self { dir: Self::lock(&path, config)?, path };
        (acquired.clear().and_then(|()| acquired.set_access(group))).with_context(|| {
            format!("cannot take over the LTDB's directory {:?}", acquired.path)
        })?;
        Ok(acquired)
    }

    fn lock(path: &Path, config: &Config) -> Result<File> {
        let failed = || format!("cannot make the LTDB's directory {path:?} (under `ltdb_dir`)");
        ensure_others_cannot_replace(&config.ltdb_dir, "an LTDB").with_context(failed)?;
        match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => created.with_context(failed)?,
        }
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let dir = OpenOptions::new().read(true).custom_flags(flags).open(path);
        // The checks use the descriptor if there is one, because the path can change meanwhile.
        let found = dir.as_ref().map_or_else(|_| fs::symlink_metadata(path), File::metadata);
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
        Ok(dir)
    }

    /// Makes the directory again if somebody has removed it.
    pub fn restore(&mut self, config: &Config, group: Option<Gid>) -> Result<()> {
        if self.dir.metadata()?.nlink() == 0 {
            self.dir = Self::lock(&self.path, config)?;
            self.set_access(group)?;
        }
        Ok(())
    }

    /// The path at which an incarnation creates its LTDB.
    pub fn ltdb_path(&self, incarnation: Incarnation) -> PathBuf {
        self.path.join(format!("{:016x}", incarnation.0))
    }

    /// The path of the directory in which an incarnation makes Samba's files.
    pub fn samba_path(&self, incarnation: Incarnation) -> PathBuf {
        self.path.join(format!("{:016x}-samba", incarnation.0))
    }

    /// The path of the control page, which tells clients which persistent records they may read by
    /// the bypass.
    pub fn board_path(&self) -> PathBuf {
        self.path.join("board")
    }

    fn clear(&self) -> io::Result<()> {
        let remove = |path: PathBuf| fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        fs::read_dir(&self.path)?.try_for_each(|entry| remove(entry?.path()))
    }

    fn set_access(&self, group: Option<Gid>) -> io::Result<()> {
        std::os::unix::fs::fchown(&self.dir, None, group.map(Gid::as_raw))?;
        let mode = if group.is_some() { 0o750 } else { 0o700 };
        self.dir.set_permissions(Permissions::from_mode(mode))
    }
}

impl Drop for LtdbDir {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.path).ok();
    }
}
