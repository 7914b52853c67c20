//! What clients have written and read, and the checks of that. They use no stamps.
//!
//! A *group* is some keys that are always written together. A put's value is its own number, and
//! each write has the precondition that it replaces what its client has just read.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ctdb_protocol::Time;
use ctdb_protocol::message::{Body, Reply, Status};
use ctdb_protocol::persistent::{Change, Step};

use super::world::Place;

/// How many keys each group has. The last is large enough for its ranges to be split.
pub const GROUPS: [usize; 6] = [1, 1, 1, 1, 2, 40];

pub fn keys(group: usize) -> impl Iterator<Item = Bytes> {
    (0..GROUPS[group]).map(move |index| Bytes::from(vec![group as u8, index as u8]))
}

/// The put that has stored a value.
pub fn put_of(value: &[u8]) -> usize {
    usize::from_be_bytes(*value.first_chunk().unwrap())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Unknown,
    Acknowledged,
    Refused,
}

#[derive(Debug)]
struct Write {
    site: usize,
    group: usize,
    is_delete: bool,
    /// The put that it replaces, if it takes effect.
    over: Option<usize>,
    began: Time,
    ended: Time,
    outcome: Outcome,
    /// Whether another site has shown it.
    has_spread: bool,
}

#[derive(Default)]
pub struct Writes {
    all: Vec<Write>,
    /// For each node and group: the put that it last showed, and those that it showed before.
    shown: BTreeMap<(Place, usize), (Option<usize>, BTreeSet<usize>)>,
    /// The puts that some site has listed as the loser of a conflict.
    pub losers: BTreeSet<usize>,
}

impl Writes {
    /// Starts a write over the value `old`. Returns its number and its change.
    pub fn begin(
        &mut self,
        now: Time,
        (site, group): (usize, usize),
        old: Option<Vec<u8>>,
        is_delete: bool,
    ) -> (usize, Change) {
        let (number, over) = (self.all.len(), old.as_deref().map(put_of));
        let (ended, outcome) = (Time(u64::MAX), Outcome::Unknown);
        self.all.push(Write {
            site,
            group,
            is_delete,
            over,
            began: now,
            ended,
            outcome,
            has_spread: false,
        });
        let value = (!is_delete).then(|| Bytes::copy_from_slice(&number.to_be_bytes()));
        let expect = Step::Expect { key: keys(group).next().unwrap(), value: old.map(Bytes::from) };
        let sets = keys(group).map(|key| Step::Set { key, value: value.clone() });
        (
            number,
            Change::Write { steps: [Step::WITHIN_SITE, expect].into_iter().chain(sets).collect() },
        )
    }

    pub fn end(&mut self, now: Time, number: usize, reply: Body) {
        let write = &mut self.all[number];
        match reply {
            Body::Reply(Reply::Stored(_)) => {
                (write.outcome, write.ended) = (Outcome::Acknowledged, now)
            }
            Body::Reply(Reply::Error(failure)) if failure.status == Status::OUTCOME_UNKNOWN => {}
            _ => write.outcome = Outcome::Refused,
        }
    }

    pub fn acknowledged(&self) -> usize {
        self.all.iter().filter(|it| it.outcome == Outcome::Acknowledged).count()
    }

    /// A node shows this put, or a missing record.
    pub fn observe(&mut self, place: Place, group: usize, put: Option<usize>) {
        let (last, earlier) = self.shown.entry((place, group)).or_default();
        if *last != put {
            earlier.extend(std::mem::replace(last, put));
        }
        if let Some(number) = put {
            let write = &mut self.all[number];
            assert!(!earlier.contains(&number), "at {place:?}, put {number} is back: {write:?}");
            assert_ne!(write.outcome, Outcome::Refused, "{place:?} shows the refused put {number}");
            write.has_spread |= write.site != place.0;
        }
    }

    /// A site has gone back to its files as they were at `then`, and so may have lost its writes.
    pub fn roll_back(&mut self, site: usize, then: Time) {
        self.shown.retain(|(place, _), _| place.0 != site);
        for write in self.all.iter_mut().filter(|it| it.site == site && it.ended >= then) {
            if write.outcome == Outcome::Acknowledged && !write.has_spread {
                write.outcome = Outcome::Unknown;
            }
        }
    }

    /// Checks the put that all sites have ended with in a group. If the clocks were right and every
    /// tombstone was kept for long enough, the order of time has decided.
    pub fn check_end(&self, group: usize, last: Option<usize>, time_decides: bool) {
        let possible = || {
            let all = self.all.iter().enumerate();
            all.filter(|(_, it)| it.group == group && it.outcome != Outcome::Refused)
        };
        let acknowledged = || possible().filter(|(_, it)| it.outcome == Outcome::Acknowledged);
        for (number, write) in acknowledged() {
            assert!(last.is_none() || write.over != last, "put {last:?} is back after {write:?}");
            let is_replaced = possible().any(|(_, it)| it.over == Some(number));
            let is_known = last == Some(number) || is_replaced || self.losers.contains(&number);
            assert!(write.is_delete || is_known, "put {number} is lost silently: {write:?}");
        }
        let latest = acknowledged().map(|(_, it)| it.began).max().filter(|_| time_decides);
        let is_winner = |number, it: &Write| last.map_or(it.is_delete, |last| last == number);
        assert!(
            latest.is_none_or(|at| possible().any(|(n, it)| is_winner(n, it) && it.ended >= at)),
            "group {group} ends with {last:?}, though a write began later, at {latest:?}"
        );
    }
}
