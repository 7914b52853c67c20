//! Creates and reads the files that hold a secret key: the cluster's, or the mirrors'.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_protocol::text;
use nix::libc;

/// How many bytes of a key file are read at most.
const MAX_BYTES: u64 = 4096;

/// Writes a new random key, and the directories above it. Fails if `path` exists.
///
/// The file is closed to other users from the start, and appears whole or not at all.
pub fn create_key(path: &Path) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    fs::create_dir_all(dir)?;
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    writeln!(file, "{}", ClusterKey::generate().to_hex())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path).map(drop).map_err(|failure| failure.error)
}

/// Reads a key. Fails if other users could read or change the file.
pub fn read_key(path: &Path) -> Result<ClusterKey> {
    let unreadable = || {
        format!("cannot read the cluster key {path:?} (copy another node's, or run `ctdb init`)")
    };
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.with_context(unreadable)?;
    let metadata = file.metadata().with_context(unreadable)?;
    ensure!(metadata.is_file(), "the cluster key {path:?} is not a file; correct `key_file`");
    // The daemon's group may read a key that root owns, so the daemon need not own its key.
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
