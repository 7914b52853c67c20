//! The files of one daemon on its own machine.
//!
//! Each is claimed in a way that ends with the process, so whatever a crash leaves is simply taken
//! over, and a file that a running daemon has is never touched.

mod key;
mod listener;
mod ltdb_home;
mod pid_file;

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result};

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
