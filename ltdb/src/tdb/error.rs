//! Why an operation on a tdb file failed.

use std::io;

use nix::libc::{EDQUOT, EFBIG, ENOMEM, ENOSPC};

/// Why an operation on a tdb file failed. The caller adds the file's name.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Somebody holds a lock that the operation needs. Nothing has changed.
    #[error("thread {holder} holds a lock in the file")]
    Busy {
        /// The holder's thread id in its own PID namespace, or 0 if that is unknown.
        holder: u32,
    },
    /// The file cannot grow. Nothing has changed.
    #[error("the file cannot grow: {0}")]
    Full(io::Error),
    /// The file breaks the rules of the format.
    #[error("the file is damaged: {0}")]
    Damaged(&'static str),
    /// A system call failed, or an argument is out of range.
    #[error("{0}")]
    Io(io::Error),
}

impl Error {
    pub(super) fn invalid(reason: &'static str) -> Self {
        Self::Io(io::Error::new(io::ErrorKind::InvalidInput, reason))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(ENOSPC | EDQUOT | EFBIG | ENOMEM) => Self::Full(error),
            _ => Self::Io(error),
        }
    }
}
