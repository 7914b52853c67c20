//! The errors of creating and opening an LTDB. Once it is open, no operation has an error.

use std::io;
use std::path::{Path, PathBuf};

use super::limits::{Geometry, LAYOUT};

/// Why an LTDB could not be created or opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory that it was tried on.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The geometry is out of range.
    #[error(
        "an LTDB cannot have {} shards of {} bytes: choose a power of two up to 256, \
         and a size from 1 MiB to 16 GiB", .0.shards, .0.shard_bytes
    )]
    Geometry(Geometry),
    /// The file was not made by this version.
    #[error("{0:?} is not part of an LTDB of layout {LAYOUT}: use the daemon's version of libctdb")]
    Layout(PathBuf),
    /// The program is linked with an LMDB whose pages may be laid out differently.
    #[error("the LTDB needs LMDB 0.9, not {0}.{1}: build with LIBLMDB_NO_PKG_CONFIG=1")]
    Lmdb(i32, i32),
    /// The daemon has not assigned this client slot to the client, or has taken it back.
    #[error("client slot {0} of the LTDB is not this client's: connect to the daemon again")]
    Seat(u32),
}

impl Error {
    pub(super) fn io<E: Into<io::Error>>(
        action: &'static str,
        path: &Path,
    ) -> impl FnOnce(E) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause: cause.into() }
    }
}
