//! The errors of reading and writing the shared storage.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::{ClusterId, MapError};
use ctdb_protocol::{NodeId, NodeSet};

pub(super) type Result<T> = std::result::Result<T, StorageError>;

/// Why the VNN map could not be read or published.
///
/// A running node may keep serving after [`Self::Io`] and [`Self::Invalid`]. After the other
/// errors, a second cluster or a second daemon for this node may exist.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// A filesystem operation failed. A later attempt may succeed.
    #[error("cannot {action} {path:?}: {cause}; {}", advice(.cause))]
    Io {
        /// The operation, as a verb.
        action: &'static str,
        /// The file or directory that it was tried on.
        path: PathBuf,
        /// The error that the filesystem returned.
        cause: io::Error,
    },
    /// There is a map already where a new one was to be made.
    #[error("{0:?} exists already; edit it, or choose another path for the new VNN map")]
    Exists(PathBuf),
    /// The text of a map is wrong.
    #[error("{path:?}: {cause}")]
    Invalid {
        /// The file that the text came from, or was meant for.
        path: PathBuf,
        /// The line and the fault.
        cause: MapError,
    },
    /// The map file is not of the cluster whose files lie beside it.
    #[error(
        "{path:?} is the map of another cluster, {theirs}, but the files beside it belong to \
         cluster {ours}; put this cluster's map back, or remove the file, and the next recovery \
         writes it again"
    )]
    OtherCluster {
        /// The map file.
        path: PathBuf,
        /// The identity in `PATH.d`.
        ours: ClusterId,
        /// The identity in the map file.
        theirs: ClusterId,
    },
    /// Another daemon runs as this node.
    #[error(
        "node {node} is running already: {holder} holds {path:?}; \
         stop that daemon, or give this one another node number. \
         If its machine is down for good, run `ctdb node dead {node} --map MAP`"
    )]
    AlreadyRunning {
        /// The node.
        node: NodeId,
        /// Its lock file.
        path: PathBuf,
        /// The other daemon's pid and host, safe to show.
        holder: String,
    },
    /// Daemons run on a map that was to be started afresh, or were to be declared dead.
    #[error(
        "{path:?} is in use by {nodes}; stop every daemon first, and use `ctdb node dead` for \
         one whose machine is down"
    )]
    InUse {
        /// The map.
        path: PathBuf,
        /// The nodes whose daemons hold their locks.
        nodes: NodeSet,
    },
    /// Published generations are gone, and with them the proof that their members are dead.
    #[error(
        "{0:?} has lost generations that were published, so a cluster may still be running on \
         them. If other hosts see them, mount the storage again. Otherwise put it back, or stop \
         every daemon and run `ctdb init --afresh` on the map"
    )]
    Incomplete(PathBuf),
    /// The storage no longer holds this node's generation. A second cluster can form on it, so the
    /// node must stop serving.
    #[error(
        "{path:?} was replaced, and does not continue this node's generation {generation}; \
         put the original back, or restart every daemon"
    )]
    Replaced {
        /// The directory of generation files.
        path: PathBuf,
        /// The generation that it should hold.
        generation: u64,
    },
}

impl StorageError {
    pub(super) fn io(action: &'static str, path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::Io { action, path: path.to_owned(), cause: cause.into() }
    }
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => {
            "check the path and that the shared storage is mounted (`ctdb init` makes a new map)"
        }
        _ if cause.raw_os_error() == Some(nix::libc::ESHUTDOWN) => {
            "the file server has evicted this host, so mount the storage again"
        }
        ErrorKind::PermissionDenied if nix::unistd::geteuid().is_root() => {
            "the file server may deny root its rights (root_squash): give the map's directory \
             to the daemon's user, on a writable mount"
        }
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
            "the daemon's user needs to read the map, and to read and write its directory and all \
             under `PATH.d`, on a writable mount"
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space there",
        _ => "check the shared storage, which must support links and fcntl locks",
    }
}
