//! The plain data that a history consists of, and the ways in which it can fail its check.

use serde::{Deserialize, Serialize};

/// One connection to one incarnation of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Client {
    /// Names the node's incarnation.
    pub incarnation: u64,
    /// Tells that incarnation's clients apart.
    pub serial: u64,
}

/// The end of an incarnation of a node. Its clients' locks and pieces go with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    /// The incarnation.
    pub incarnation: u64,
    /// Until this time, the incarnation was certainly a member.
    pub from: u64,
    /// By this time, the cluster served without it. Departures with the same `until` were handled
    /// by one recovery, and allow one rollback.
    pub until: u64,
    /// Whether it went without handing its records over, so that values may roll back.
    pub lost: bool,
}

/// One call by a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    /// No other operation has the same id.
    pub id: u64,
    /// The client that called.
    pub client: Client,
    /// Names the record.
    pub key: u64,
    /// What the client asked for.
    pub action: Action,
    /// The lock that the operation needs and releases.
    pub under: Option<u64>,
    /// A time before the call.
    pub start: u64,
    /// A time after the call returned, or after its client died.
    pub end: u64,
    /// What the client was told.
    pub outcome: Outcome,
}

/// What a client can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Read the record.
    Fetch,
    /// Read and lock the record, with this LCKTIMEOUT in milliseconds.
    Lock(u32),
    /// Only release the lock.
    Unlock,
    /// Replace the record with a value.
    Store,
    /// Delete the record.
    Delete,
    /// Add a piece, if the rule admits it.
    Append(Rule),
    /// Remove this piece, which the same client appended.
    Remove(u64),
}

/// A condition: it admits a piece while the record has fewer than `limit` of the same `class`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// The condition's id.
    pub class: u32,
    /// The most pieces of the class that a record may have: one, for a mutex.
    pub limit: u16,
}

/// What a client can be told.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// A fetch or a lock succeeded, and found these contents.
    Read {
        /// The store that the value is from.
        value: Option<u64>,
        /// The appends that the pieces are from.
        pieces: Vec<u64>,
    },
    /// A fetch or a lock of a process that sees no pieces succeeded, and found this store's value.
    Value(Option<u64>),
    /// An operation other than a fetch or a lock succeeded.
    Done,
    /// The rule refused the piece, and perhaps named one that was in the way.
    Conflict(Option<u64>),
    /// The piece to remove was not there.
    NotHeld,
    /// The lock had expired, or was lost.
    NotLocked,
    /// Any other error that promises no effect: a timeout, a cancellation, a full store.
    Refused,
    /// A recovery could not tell whether the operation took effect. It cannot take effect later.
    Unknown,
    /// The client died, lost its daemon or gave up. The operation may take effect even after its
    /// `end`.
    Unanswered,
}

impl Outcome {
    /// Whether the operation succeeded.
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Read { .. } | Self::Value(_) | Self::Done)
    }
}

/// Why a history is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// This operation failed without cause, or succeeded on a node that had departed.
    #[error("nothing explains the outcome of {0:?}")]
    Unexplained(Operation),
    /// No order of the operations on a key explains their outcomes.
    #[error("key {key} is not linearizable: {dead_end}")]
    NotLinearizable {
        /// The key.
        key: u64,
        /// The step at which the longest attempt got stuck, and the records before it.
        dead_end: String,
    },
    /// The search ran out of steps, because too many operations on a key overlap.
    #[error("the search for an order of key {key} ran out of steps: {dead_end}")]
    Undecided {
        /// The key.
        key: u64,
        /// The step at which the longest attempt got stuck, and the records before it.
        dead_end: String,
    },
}
