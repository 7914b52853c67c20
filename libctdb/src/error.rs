//! The errors that calls return, and the reasons for which a request can go unanswered.

use std::fmt;
use std::path::Path;

use ctdb_protocol::Pieces;
use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Failure, Status};

use crate::record::Piece;

/// The words with which a daemon of release 0.1.0 refuses what it does not know.
const OLD_REFUSALS: [&str; 2] =
    ["has no built-in condition of that id", "a later release has written"];
/// Each error that is due to such a daemon has these words, whoever has worded it.
const OLD_NODE: &str = "runs release 0.1.0";

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The texts are for people, and may change.
///
/// A call that fails has changed no record, unless the error is [`Error::OutcomeUnknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The condition refused the piece.
    #[error("{0}")]
    Conflict(Conflict),
    /// A record is not as [expected](crate::Expect), or a precondition of a
    /// [`Transaction`](crate::Transaction) does not hold.
    #[error("{0}")]
    Unmet(String),
    /// This client has no such piece on the record.
    #[error("this client holds no such piece")]
    NotHeld,
    /// The lock has expired or was lost.
    #[error("the record's lock has expired or was lost: lock the record again")]
    NotLocked,
    /// The record stayed locked, or did not change, for as long as the call could wait.
    #[error("timed out: {0}")]
    Timeout(String),
    /// The operation was withdrawn with [`Queue::cancel`](crate::Queue::cancel).
    #[error("the operation was cancelled")]
    Cancelled,
    /// An argument or a setting is wrong.
    #[error("{0}")]
    Invalid(String),
    /// The key or the record would exceed a limit.
    #[error("{0}")]
    TooLarge(String),
    /// Neither this client nor the daemon has the condition.
    #[error("the condition is not registered: set it on this database before appending")]
    UnknownCondition,
    /// The daemon cannot be reached, or its node does not serve.
    #[error("{0}")]
    Unavailable(String),
    /// A store or delete was interrupted, and may have taken effect. Fetch the record to find out.
    #[error("the outcome is unknown: {0}")]
    OutcomeUnknown(String),
    /// The client has too many operations in flight.
    #[error("{0}")]
    Overloaded(String),
    /// The node's ramdisk is full, or for a persistent database some node's disk.
    #[error("{0}")]
    NoSpace(String),
    /// This process's user lacks the right to make the call.
    #[error("{0}")]
    Denied(String),
    /// The operating system or the daemon failed in some other way.
    #[error("{0}")]
    Internal(String),
}

impl Error {
    /// The error for a status of the protocol. An empty `message` is replaced by a general one.
    #[cold]
    pub(crate) fn from_status(status: Status, message: &str) -> Self {
        let or = |fallback: &str| if message.is_empty() { fallback } else { message }.to_owned();
        match status {
            Status::CONFLICT => Self::Conflict(Conflict::new(None)),
            Status::UNMET => Self::Unmet(or("a precondition is not met")),
            Status::NOT_HELD => Self::NotHeld,
            Status::NOT_LOCKED => Self::NotLocked,
            Status::CANCELLED => Self::Cancelled,
            Status::UNKNOWN_CONDITION => Self::UnknownCondition,
            Status::TIMEOUT => Self::Timeout(or("the record stayed locked, or did not change")),
            Status::INVALID if OLD_REFUSALS.iter().any(|words| message.contains(words)) => {
                Self::Invalid(format!("if a node {OLD_NODE}, upgrade it for this call: {message}"))
            }
            Status::INVALID => Self::Invalid(or("the daemon found the request malformed")),
            Status::TOO_LARGE => Self::TooLarge(or("the key or the record is too large")),
            Status::UNAVAILABLE | Status::NOT_DMASTER | Status::VNN_MAP => {
                Self::Unavailable(or("the node does not serve: see `ctdb status`"))
            }
            Status::OUTCOME_UNKNOWN => Self::OutcomeUnknown(or("the record's node was lost")),
            Status::OVERFLOW => Self::Overloaded(or("too many answers are unread: collect them")),
            Status::NO_MEMORY => Self::NoSpace(or("the node's ramdisk is full: enlarge it")),
            Status::DENIED => Self::Denied(or("the daemon does not let this user do that")),
            Status(code) => Self::Internal(format!("daemon error {code}: {}", or("see its log"))),
        }
    }

    pub(crate) fn from_failure(failure: &Failure) -> Self {
        match failure.status {
            Status::CONFLICT => {
                Self::Conflict(Conflict::new(Pieces(&failure.obstacle).next().map(Piece::new)))
            }
            status => Self::from_status(status, &failure.message),
        }
    }

    pub(crate) fn unexpected_answer() -> Self {
        Self::Internal("the daemon's answer does not fit the request: check its version".into())
    }

    /// Whether a node of release 0.1.0 stands in the call's way. This is for the `ctdb` tool, and is
    /// not stable.
    #[doc(hidden)]
    pub fn is_due_to_old_node(&self) -> bool {
        matches!(self, Self::Invalid(why) if why.contains(OLD_NODE))
    }

    pub(crate) fn overloaded() -> Self {
        Self::Overloaded(format!(
            "a client has at most {MAX_IN_FLIGHT} operations, and 64 MiB, in flight: collect some first"
        ))
    }

    /// The error for a failed system call. `action` completes the words "cannot ...".
    pub(crate) fn system(action: &str, cause: nix::Error) -> Self {
        Self::Internal(format!("cannot {action}: {}", cause.desc()))
    }
}

/// Why a request to the daemon got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoAnswer {
    /// The request was not sent, since too many others are in flight. The connection stays open.
    Overloaded,
    /// The connection ended before the whole request was sent, so the daemon cannot have run it.
    Unsent,
    /// The connection ended after the request was sent, so the daemon may have run it.
    Disconnected,
    /// The daemon stayed silent for too long.
    TimedOut,
}

impl NoAnswer {
    /// The text of an error about the daemon at `socket`.
    pub(crate) fn explain(self, socket: &Path) -> String {
        let what =
            if self == Self::TimedOut { "stopped answering" } else { "ended the connection" };
        format!("the daemon at {socket:?} {what}: see its log")
    }
}

/// A condition's refusal of a piece.
#[derive(Clone, PartialEq, Eq)]
pub struct Conflict(Option<Box<(Piece<'static>, Vec<u8>)>>);

impl Conflict {
    pub(crate) fn new(obstacle: Option<Piece<'_>>) -> Self {
        Self(obstacle.map(|piece| Box::new((piece.with_data(&[]), piece.data().into()))))
    }

    /// The piece that the new one conflicts with, if the condition named one.
    pub fn piece(&self) -> Option<Piece<'_>> {
        self.0.as_deref().map(|(piece, data)| piece.with_data(data))
    }
}

impl fmt::Debug for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.piece().fmt(f)
    }
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.piece() {
            Some(piece) => write!(f, "held by pid {} on node {}", piece.pid(), piece.node()),
            None => f.write_str("the condition refused the piece"),
        }
    }
}
