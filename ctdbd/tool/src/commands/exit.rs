//! The exit codes, which scripts rely on.

use std::process::ExitCode;

use ctdb_platform::output::StdoutClosed;
use libctdb::Error;

pub const HELP: &str = "\
Exit codes:
  0  done
  1  failed
  2  an argument is wrong
  3  the daemon cannot be reached, or its node does not serve
  4  this user may not do that
  5  no answer in time, so the command may still take effect
  6  there is no such record, database or node
  7  the lock is taken
  8  the lock was lost";

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Unavailable = 3,
    Denied = 4,
    Unknown = 5,
    NotFound = 6,
    Taken = 7,
    Lost = 8,
    /// Nobody reads the output. It is what a shell reports for a death by SIGPIPE.
    Closed = 141,
}

/// An argument that is wrong in a way that the parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// A failure that has an exit code of its own.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub struct Coded(pub Exit, pub String);

impl Exit {
    pub fn of(error: &anyhow::Error) -> Self {
        if let Some(Coded(exit, _)) = error.downcast_ref() {
            return *exit;
        }
        match error.downcast_ref() {
            Some(Error::Invalid(_) | Error::TooLarge(_)) => Self::Usage,
            Some(Error::Unavailable(_)) => Self::Unavailable,
            Some(Error::Denied(_)) => Self::Denied,
            Some(Error::Timeout(_) | Error::OutcomeUnknown(_)) => Self::Unknown,
            _ if error.is::<Usage>() => Self::Usage,
            _ if error.is::<StdoutClosed>() => Self::Closed,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
