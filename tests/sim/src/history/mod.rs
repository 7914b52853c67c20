//! What clients asked and saw, as plain data, and whether the promises allow it.
//!
//! Times are nanoseconds on one clock. Each operation has an id of its own, which is also the value
//! that it stores, the piece that it appends, or the name of the lock that it takes.

mod facts;
mod model;
mod search;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use self::facts::Facts;

/// Everything that the checker needs to know of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// In any order.
    pub operations: Vec<Operation>,
    /// The clients that died or disconnected, and when at the earliest.
    pub exits: Vec<(Client, u64)>,
    /// The incarnations of nodes that ceased to be members.
    pub departures: Vec<Departure>,
}

/// One connection to one incarnation of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Client {
    /// Names the node's incarnation.
    pub life: u64,
    /// Tells that incarnation's clients apart.
    pub serial: u64,
}

/// The end of an incarnation of a node. Its clients' locks and pieces go with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    /// Which one.
    pub life: u64,
    /// Until then, it was a member in good standing.
    pub from: u64,
    /// By then, the cluster served without it. Departures that agree on this make one rollback.
    pub until: u64,
    /// Whether it went without handing its records over, so that values may roll back.
    pub lost: bool,
}

/// One call by a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    /// No other operation has the same.
    pub id: u64,
    /// Who called.
    pub client: Client,
    /// Names the record.
    pub key: u64,
    /// What it asked for.
    pub action: Action,
    /// The lock that it needs, and releases.
    pub under: Option<u64>,
    /// A time before the call.
    pub start: u64,
    /// A time after it returned, or after its client died.
    pub end: u64,
    /// What came of it.
    pub outcome: Outcome,
}

/// What a client can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Read the record.
    Fetch,
    /// Read it and lock it, with this LCKTIMEOUT in milliseconds.
    Lock(u32),
    /// Only release the lock.
    Unlock,
    /// Replace the record with a value.
    Store,
    /// Replace it with nothing.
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
    /// One, for a mutex.
    pub limit: u16,
}

/// What a client can be told.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// A fetch or a lock found this.
    Read {
        /// The store that the value is from.
        value: Option<u64>,
        /// The appends that the pieces are from.
        pieces: Vec<u64>,
    },
    /// Anything else succeeded.
    Done,
    /// The rule refused the piece, and perhaps named one that was in the way.
    Conflict(Option<u64>),
    /// The piece to remove was not there.
    NotHeld,
    /// The lock had expired, or was lost.
    NotLocked,
    /// Any other error that promises no effect: a timeout, a cancellation, a full store.
    Refused,
    /// A recovery could not tell whether it took effect. It will not do so later.
    Unknown,
    /// The client died, lost its daemon or gave up. It may take effect even after its `end`.
    Unanswered,
}

impl Outcome {
    /// Whether it is no error.
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Read { .. } | Self::Done)
    }
}

/// Why a history is not accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    /// This operation failed without cause, or succeeded on a node that had departed.
    Unexcused(Operation),
    /// No order of the operations on a key explains their outcomes.
    NotLinearizable {
        /// The key.
        key: u64,
        /// How far the best attempt came.
        impasse: String,
    },
    /// The search ran out of steps, because too many operations on a key overlap.
    Undecided {
        /// The key.
        key: u64,
        /// How far the best attempt came.
        impasse: String,
    },
}

impl History {
    /// Checks that each key's operations are linearizable, but for what a departure excuses.
    pub fn check(&self) -> Result<(), Violation> {
        let mut by_key = BTreeMap::<u64, Vec<&Operation>>::new();
        for operation in &self.operations {
            by_key.entry(operation.key).or_default().push(operation);
        }
        let exits = self.exits.iter().copied().collect();
        by_key.into_iter().try_for_each(|(key, operations)| {
            let facts = Facts::new(&operations, &exits, &self.departures);
            match operations.iter().find(|operation| !facts.excuses(operation)) {
                Some(&operation) => Err(Violation::Unexcused(operation.clone())),
                None => search::linearize(key, &operations, &facts),
            }
        })
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unexcused(operation) => write!(f, "nothing excuses the outcome of {operation:?}"),
            Self::NotLinearizable { key, impasse } => {
                write!(f, "key {key} is not linearizable: {impasse}")
            }
            Self::Undecided { key, impasse } => {
                write!(f, "the search for an order of key {key} ran out of steps: {impasse}")
            }
        }
    }
}

impl std::error::Error for Violation {}
