//! The history of a run, and its check, which takes one key at a time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::data::{Client, Departure, Operation, Violation};
use super::facts::Facts;
use super::search;

/// Everything that the checker needs to know of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The operations of all clients, in any order.
    pub operations: Vec<Operation>,
    /// The clients that died or disconnected, each with the earliest time at which it may have.
    pub exits: Vec<(Client, u64)>,
    /// The incarnations of nodes that ceased to be members.
    pub departures: Vec<Departure>,
    /// The times from a node's joining until the others served without it, if it never served. It had
    /// no records, but the others cannot know that, so a remove may end as unknown.
    pub failed_joins: Vec<std::ops::RangeInclusive<u64>>,
}

impl History {
    /// Checks that each key's operations are linearizable, apart from what a departure allows.
    pub fn check(&self) -> Result<(), Violation> {
        let mut by_key = BTreeMap::<u64, Vec<&Operation>>::new();
        for operation in &self.operations {
            by_key.entry(operation.key).or_default().push(operation);
        }
        let exits = self.exits.iter().copied().collect();
        by_key.into_iter().try_for_each(|(key, operations)| {
            let facts = Facts::new(&operations, &exits, &self.departures, &self.failed_joins);
            match operations.iter().find(|operation| !facts.allows(operation)) {
                Some(&operation) => Err(Violation::Unexplained(operation.clone())),
                None => search::linearize(key, &operations, &facts),
            }
        })
    }
}
