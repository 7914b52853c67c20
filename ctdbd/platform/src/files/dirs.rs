//! Creates and checks the directories that hold a daemon's files.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::libc;

/// Creates the directory that is to hold `path`. Under /run it is gone after each boot.
pub(super) fn create_parent(path: &Path) -> Result<()> {
    let Some(dir) = path.parent() else { return Ok(()) };
    DirBuilder::new().recursive(true).mode(0o755).create(dir).with_context(|| {
        format!("cannot create {dir:?}, which must be a directory that the daemon's user may write")
    })
}

/// Fails if `dir` is world-writable and not sticky. `what` names its contents in the message.
pub fn ensure_others_cannot_replace(dir: &Path, what: &str) -> Result<()> {
    let mode = dir.metadata()?.mode();
    ensure!(
        mode & libc::S_IWOTH == 0 || mode & libc::S_ISVTX != 0,
        "any user could replace {what} in {dir:?}; run `chmod +t` on it"
    );
    Ok(())
}
