//! Creates and reads the files that hold a secret key: the cluster's, or the mirrors'.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ctdb_link::ClusterKey;
use ctdb_protocol::text;
use ctdb_protocol::vnnmap::ClusterId;
use nix::libc;
use nix::unistd::{getegid, geteuid};
use ring::hmac;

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
    let unreadable = || format!("cannot read the cluster key {path:?}");
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::NotFound => {
                "copy another node's, or correct `key_file`; only a new cluster gets one from \
                 `ctdb init`. A `mirror_key_file` comes from a peer, or from `ctdb mirror key`"
            }
            ErrorKind::PermissionDenied => {
                "give it to the daemon's group, with `chown root:GROUP` and `chmod 640`, and let \
                 that group enter its directory"
            }
            _ => "correct `key_file`",
        };
        anyhow!("{}: {error}; {advice}", unreadable())
    })?;
    let metadata = file.metadata().with_context(unreadable)?;
    ensure!(metadata.is_file(), "the cluster key {path:?} is not a file; correct `key_file`");
    let (mode, owner) = (metadata.mode() & 0o777, (metadata.uid(), metadata.gid()));
    if let Some(advice) = exposure(mode, owner, (geteuid().as_raw(), getegid().as_raw())) {
        bail!("the cluster key {path:?} is open to other users (mode {mode:o}); {advice}");
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes).with_context(unreadable)?;
    let text = text::decode(&bytes).with_context(|| format!("{path:?}"))?;
    text.parse().with_context(|| format!("{path:?}"))
}

/// The identity of a cluster that begins with `key`. It reveals nothing of the key.
///
/// A random one would do, but this lets a map that replaces a lost one come to the same.
pub fn first_identity(key: &ClusterKey) -> ClusterId {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.bytes()), b"CTDB cluster identity");
    ClusterId::from_bytes(*tag.as_ref().first_chunk().expect("the tag has 32 bytes"))
}

/// If a key is open to other users, returns how to close it without locking the daemon out.
/// `owner` and `reader` are each a uid and a gid.
fn exposure(mode: u32, owner: (u32, u32), reader: (u32, u32)) -> Option<&'static str> {
    // The daemon's group may read a key that root owns, so the daemon need not own its key.
    let by_group = owner == (0, reader.1);
    (mode & if by_group { 0o026 } else { 0o066 } != 0).then_some(match (owner.0, reader.0) {
        // Root may only be checking on behalf of the daemon's user.
        (0, 0) => {
            "if the daemon has a user of its own, run `chown root:GROUP` with that user's group \
             and `chmod 640` on it, and check as that user; if it runs as root, `chmod 600`"
        }
        _ if by_group => "run `chmod 640` on it",
        _ if [0, owner.0].contains(&reader.0) => "run `chmod 600` on it",
        _ => "run `chown root:GROUP` with the daemon's group, and `chmod 640` on it",
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_gives_the_same_identity_in_every_release() {
        assert_eq!(
            first_identity(&ClusterKey::from_bytes([7; 32])).to_string(),
            "5d32aae4b4532ac7"
        );
    }

    #[test]
    fn the_advice_on_an_open_key_leaves_it_readable_to_the_daemon() {
        let daemon = (100, 200);
        assert_eq!(exposure(0o640, (0, 200), daemon), None);
        assert_eq!(exposure(0o644, (0, 200), daemon), Some("run `chmod 640` on it"));
        assert_eq!(exposure(0o644, daemon, daemon), Some("run `chmod 600` on it"));
        for (owner, reader) in [((0, 0), daemon), ((7, 200), daemon), ((0, 200), (0, 0))] {
            assert!(exposure(0o644, owner, reader).unwrap().contains("chown root:GROUP"));
        }
    }
}
