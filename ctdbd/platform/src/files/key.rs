//! The file with the cluster's key.

use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_protocol::text;
use nix::libc;

/// The most of the file that is read, in bytes.
const MAX_BYTES: u64 = 4096;

/// Reads the key, unless other users could too.
pub fn read_key(path: &Path) -> Result<ClusterKey> {
    let unreadable = || {
        format!("cannot read the cluster key {path:?} (copy another node's, or run `ctdb init`)")
    };
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.with_context(unreadable)?;
    let metadata = file.metadata().with_context(unreadable)?;
    ensure!(metadata.is_file(), "the cluster key {path:?} is not a file; correct `key_file`");
    // Its group may read it, so that root can own the key of a daemon that runs as another user.
    let foreign_group = metadata.gid() != nix::unistd::getegid().as_raw() || metadata.uid() != 0;
    let mode = metadata.mode() & 0o777;
    ensure!(
        mode & if foreign_group { 0o066 } else { 0o026 } == 0,
        "the cluster key {path:?} is open to other users (mode {mode:o}); run `chmod 600` on it"
    );
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes).with_context(unreadable)?;
    let text = text::decode(&bytes).with_context(|| format!("{path:?}"))?;
    text.parse().with_context(|| format!("{path:?}"))
}
