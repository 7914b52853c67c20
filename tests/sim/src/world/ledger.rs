//! What the applications have done and seen, and the checks of their counters and messages.
//!
//! Each increment adds its own power of four. So the digits of a sum show which increments it
//! includes, and how often.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ctdb_sim_library::Record;

use super::cluster::Cluster;
use super::event::{App, DaemonId};

/// How many increments one counter takes. The next ones go to a new counter.
const DIGITS: usize = 24;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Increment { counter: usize, digit: usize },
    Fetch(usize),
    Delete(usize),
    Publish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    Done,
    /// The counter's value, which is 0 if it is missing.
    Sum(i64),
    Refused,
    Unknown,
}

#[derive(Debug)]
pub struct Call {
    pub app: App,
    pub daemon: DaemonId,
    pub kind: Kind,
    pub start: Duration,
    pub end: Option<(Duration, Ended)>,
}

#[derive(Default)]
pub struct Ledger {
    /// A message is the number of the call that has published it.
    pub calls: Vec<Call>,
    increments: usize,
    /// When each application's subscription was confirmed.
    pub subscribed: BTreeMap<App, Duration>,
    /// The messages that have arrived, by receiver and sender.
    received: BTreeSet<(App, App, usize)>,
    /// What a watcher had when it caught up, and when it had begun to list.
    pub listings: Vec<(Duration, BTreeMap<Vec<u8>, i64>)>,
}

pub fn key_of(counter: usize) -> Vec<u8> {
    format!("n{counter}").into()
}

pub fn sum_in(record: &Record) -> i64 {
    record.value().map_or(0, |digits| String::from_utf8_lossy(digits).parse().expect("it is a sum"))
}

impl Ledger {
    pub fn next_increment(&mut self) -> Kind {
        self.increments += 1;
        Kind::Increment {
            counter: (self.increments - 1) / DIGITS,
            digit: (self.increments - 1) % DIGITS,
        }
    }

    /// How many counters there are.
    pub fn counters(&self) -> usize {
        self.increments.div_ceil(DIGITS)
    }

    pub fn receive(&mut self, to: App, message: usize) {
        let from = self.calls[message].app;
        let later = self.received.range((to, from, message)..=(to, from, usize::MAX)).next();
        assert!(later.is_none(), "{to:?} got message {message} twice, or out of order");
        self.received.insert((to, from, message));
    }

    /// The messages that were published after some application had subscribed, and have not reached it.
    pub fn undelivered(&self) -> impl Iterator<Item = (&Call, App)> {
        let is_sent =
            |call: &Call| matches!((call.kind, call.end), (Kind::Publish, Some((_, Ended::Done))));
        self.calls.iter().zip(0..).filter(move |(call, _)| is_sent(call)).flat_map(
            move |(call, number)| {
                let owed = self.subscribed.iter().filter(move |&(&to, &since)| {
                    since < call.start && !self.received.contains(&(to, call.app, number))
                });
                owed.map(move |(&to, _)| (call, to))
            },
        )
    }

    /// Checks every sum that was seen, once all nodes serve again.
    pub fn check(&self, cluster: &Cluster) {
        let any_loss = cluster.departures().iter().any(|departure| departure.lost);
        for (call, number) in self.calls.iter().zip(0..) {
            let Kind::Increment { counter, digit } = call.kind else { continue };
            let (end, ended) = call.end.unwrap_or((Duration::MAX, Ended::Unknown));
            let is_explained = ended != Ended::Unknown || any_loss || call.end.is_none();
            assert!(is_explained, "the outcome of call {number} is unknown, and no node was lost");
            let lasts =
                matches!(ended, Ended::Sum(_)) && (!any_loss || cluster.is_running(call.daemon));
            let listed = self.listings.iter().map(|(since, copy)| {
                (*since, copy.get(&key_of(counter)).copied().unwrap_or(0), false)
            });
            let seen = self.calls.iter().zip(0..).filter_map(|(other, n)| {
                match (other.kind, other.end?.1) {
                    (Kind::Increment { counter: c, .. } | Kind::Fetch(c), Ended::Sum(sum))
                        if c == counter =>
                    {
                        Some((other.start, sum, n == number))
                    }
                    _ => None,
                }
            });
            for (start, sum, is_own) in seen.chain(listed) {
                let times = sum >> (2 * digit) & 3;
                let most = i64::from(ended != Ended::Refused);
                assert!(
                    times <= most,
                    "increment {number} was {ended:?}, and counted {times} times"
                );
                let is_due = is_own || lasts && end < start;
                assert!(
                    times == 1 || !is_due,
                    "increment {number} is missing at {start:?}: {call:?}"
                );
            }
        }
    }
}
