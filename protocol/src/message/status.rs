//! How a request fails: the contents of CTDB_REPLY_ERROR.

use bytes::Bytes;

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// STATUS: the kind of failure.
    pub status: Status,
    /// MSG: an explanation for people, which may be empty.
    pub message: String,
    /// After a conflict, the piece that was in the way: its header and its data.
    pub obstacle: Bytes,
}

impl Failure {
    /// A failure with an explanation.
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), obstacle: Bytes::new() }
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::new(status, String::new())
    }
}

/// A CTDB_ERR_* code. This is not an enum, because later versions may add codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// The receiver is not the DMASTER, and the request has used up its redirects.
    pub const NOT_DMASTER: Self = Self(1);
    /// The message names a VNN of another generation.
    pub const VNN_MAP: Self = Self(2);
    /// The node's store failed.
    pub const INTERNAL_ERROR: Self = Self(3);
    /// The node's ramdisk is full.
    pub const NO_MEMORY: Self = Self(4);
    /// The record stayed locked, or did not change, for the whole timeout.
    pub const TIMEOUT: Self = Self(5);
    /// The lock has expired, or was lost in a recovery.
    pub const NOT_LOCKED: Self = Self(6);
    /// The condition refused the piece.
    pub const CONFLICT: Self = Self(7);
    /// The client has no such piece.
    pub const NOT_HELD: Self = Self(8);
    /// The request is malformed.
    pub const INVALID: Self = Self(9);
    /// The key or the record would exceed a limit.
    pub const TOO_LARGE: Self = Self(10);
    /// The daemon does not have the condition.
    pub const UNKNOWN_CONDITION: Self = Self(11);
    /// The request was withdrawn, and had no effect.
    pub const CANCELLED: Self = Self(12);
    /// The node is not serving. The request had no effect.
    pub const UNAVAILABLE: Self = Self(13);
    /// Nobody can tell whether the request took effect.
    pub const OUTCOME_UNKNOWN: Self = Self(14);
    /// The client has too many requests in flight, or too many answers unread.
    pub const OVERFLOW: Self = Self(15);
    /// The client's user may not do this.
    pub const DENIED: Self = Self(16);
    /// A precondition of a transaction does not hold.
    pub const UNMET: Self = Self(17);
}
