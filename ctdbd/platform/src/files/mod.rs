//! The files of one daemon on its own machine.
//!
//! Each is claimed in a way that ends with the process, so whatever a crash leaves is simply taken
//! over, and a file that a running daemon has is never touched.

mod key;
mod listener;
mod ltdb_home;
mod pid_file;

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::libc;

pub use self::key::read_key;
pub use self::listener::{Listener, socket_address};
pub use self::ltdb_home::LtdbHome;
pub use self::pid_file::PidFile;

/// Makes the directory of `path`, which under /run is gone after each boot.
fn make_parent(path: &Path) -> Result<()> {
    let Some(dir) = path.parent() else { return Ok(()) };
    DirBuilder::new().recursive(true).mode(0o755).create(dir).with_context(|| {
        format!("cannot create {dir:?}, which must be a directory that the daemon's user may write")
    })
}

/// Fails if any user at all could swap `what`, which is in `dir`, for something else.
pub fn ensure_guarded(dir: &Path, what: &str) -> Result<()> {
    let mode = dir.metadata()?.mode();
    ensure!(
        mode & libc::S_IWOTH == 0 || mode & libc::S_ISVTX != 0,
        "any user could replace {what} in {dir:?}; run `chmod +t` on it"
    );
    Ok(())
}
