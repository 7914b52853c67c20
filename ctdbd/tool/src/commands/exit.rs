//! The exit codes, which scripts rely on, and which error leads to which.

use std::fmt::Display;
use std::process::ExitCode;

use ctdb_platform::output::StdoutClosed;
use ctdb_replica::format::NO_SUCH_DATABASE;
use libctdb::Error;

pub(crate) const HELP: &str = "\
Exit codes:
  0  done
  1  failed
  2  an argument is wrong
  3  the daemon cannot be reached, or its node does not serve
  4  this user may not do that
  5  no answer in time, so the command may still take effect
  6  there is no such record, database or node
  7  the lock is taken
  8  the lock was lost
  9  the condition of a put or delete is not met";

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Unavailable = 3,
    Denied = 4,
    OutcomeUnknown = 5,
    NotFound = 6,
    LockTaken = 7,
    LockLost = 8,
    Unmet = 9,
    /// Nobody reads the output. A shell reports this code for a death by SIGPIPE.
    StdoutClosed = 141,
}

/// A failure that the tool finds itself, and that has its own exit code.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// An argument is wrong in a way that the parser cannot see.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    NotFound(String),
    #[error("the lock on {key} is taken: {cause}")]
    LockTaken { key: String, cause: Error },
    #[error("the lock is lost: {0}")]
    LockLost(String),
    #[error("nothing was changed: {0}")]
    Unmet(String),
}

impl Failure {
    pub(crate) fn no_node(node: impl Display) -> Self {
        Self::NotFound(format!("the map has no node {node}; `ctdb status` lists the nodes"))
    }
}

impl Exit {
    pub(crate) fn of(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(Failure::Usage(_)) => return Self::Usage,
            Some(Failure::NotFound(_)) => return Self::NotFound,
            Some(Failure::LockTaken { .. }) => return Self::LockTaken,
            Some(Failure::LockLost(_)) => return Self::LockLost,
            Some(Failure::Unmet(_)) => return Self::Unmet,
            None => {}
        }
        match error.downcast_ref() {
            // The protocol has no status of its own for this.
            Some(Error::Invalid(why)) if why.starts_with(NO_SUCH_DATABASE) => Self::NotFound,
            Some(Error::Invalid(_) | Error::TooLarge(_)) => Self::Usage,
            Some(Error::Unavailable(_)) => Self::Unavailable,
            Some(Error::Denied(_)) => Self::Denied,
            Some(Error::Timeout(_) | Error::OutcomeUnknown(_)) => Self::OutcomeUnknown,
            _ if error.is::<StdoutClosed>() => Self::StdoutClosed,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
