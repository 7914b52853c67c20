//! The history checker accepts what the promises allow, and rejects the nearest histories that they forbid.

use ctdb_sim::history::Action::{Append, Delete, Fetch, Lock, Remove, Store};
use ctdb_sim::history::Outcome::{Conflict, Done, NotLocked, Unanswered, Unknown};
use ctdb_sim::history::{Action, Client, Departure, History, Operation, Outcome};
use ctdb_sim::world::MUTEX;

/// A history of one key, in which each step follows the one before. Each node has one client.
#[derive(Clone, Default)]
struct Story(History, u64);

impl Story {
    /// Adds an operation, whose id is its place among the operations.
    fn then(mut self, incarnation: u64, action: Action, outcome: Outcome) -> Self {
        let (id, client) = (self.0.operations.len() as u64, Client { incarnation, serial: 0 });
        let (start, end) = (self.tick(), self.tick());
        let operation = Operation { id, client, key: 0, action, under: None, start, end, outcome };
        self.0.operations.push(operation);
        self
    }

    fn reads(self, value: Option<u64>, pieces: &[u64]) -> Self {
        self.then(9, Fetch, Outcome::Read { value, pieces: pieces.into() })
    }

    /// The last operation was made under the lock that the first took.
    fn under_lock(mut self) -> Self {
        self.0.operations.last_mut().unwrap().under = Some(0);
        self
    }

    /// The first operation returns only now.
    fn first_returns(mut self) -> Self {
        self.0.operations[0].end = self.tick();
        self
    }

    fn departs(mut self, incarnation: u64, lost: bool) -> Self {
        let (from, until) = (self.tick(), self.tick());
        self.0.departures.push(Departure { incarnation, from, until, lost });
        self
    }

    fn exits(mut self, incarnation: u64) -> Self {
        let at = self.tick();
        self.0.exits.push((Client { incarnation, serial: 0 }, at));
        self
    }

    fn tick(&mut self) -> u64 {
        self.1 += 1_000_000;
        self.1
    }

    fn is_accepted(&self) -> bool {
        self.0.check().is_ok()
    }
}

fn first(incarnation: u64, action: Action, outcome: Outcome) -> Story {
    Story::default().then(incarnation, action, outcome)
}

#[test]
fn a_value_rolls_back_only_at_a_loss_and_never_past_a_survivors_write() {
    let story = || first(1, Store, Done).then(2, Store, Done);
    assert!(story().reads(Some(1), &[]).is_accepted());
    assert!(story().departs(2, true).reads(Some(0), &[]).is_accepted());
    assert!(story().departs(2, true).departs(1, true).reads(None, &[]).is_accepted());
    assert!(!story().reads(Some(0), &[]).is_accepted());
    assert!(!story().departs(2, true).then(2, Store, Done).is_accepted());
    assert!(!story().departs(2, false).reads(Some(0), &[]).is_accepted());
    assert!(!story().departs(1, true).reads(Some(0), &[]).is_accepted());
    assert!(!story().departs(2, true).reads(None, &[]).is_accepted());
    assert!(!story().departs(2, true).reads(Some(1), &[]).reads(Some(0), &[]).is_accepted());
    assert!(!story().then(1, Delete, Done).departs(2, true).reads(Some(0), &[]).is_accepted());
}

#[test]
fn a_piece_goes_with_its_owner_and_not_otherwise() {
    let story = || first(1, Append(MUTEX), Done);
    assert!(story().then(2, Append(MUTEX), Conflict(Some(0))).is_accepted());
    assert!(story().exits(1).reads(None, &[0]).then(2, Append(MUTEX), Done).is_accepted());
    assert!(!story().then(2, Append(MUTEX), Done).is_accepted());
    assert!(!story().reads(None, &[0, 0]).is_accepted());
    assert!(!story().departs(2, true).reads(None, &[]).is_accepted());
    assert!(!story().departs(1, false).reads(None, &[0]).is_accepted());
    assert!(!story().exits(1).reads(None, &[]).reads(None, &[0]).is_accepted());
    assert!(!story().then(1, Remove(0), Done).departs(2, true).reads(None, &[0]).is_accepted());
}

#[test]
fn a_lock_holds_until_it_expires_or_a_node_goes() {
    let story = |ms| first(1, Lock(ms), Outcome::Read { value: None, pieces: Vec::new() });
    assert!(story(1).then(2, Store, Done).then(1, Store, NotLocked).under_lock().is_accepted());
    assert!(story(99).departs(2, true).then(1, Store, NotLocked).under_lock().is_accepted());
    assert!(!story(99).then(2, Store, Done).is_accepted());
    assert!(!story(99).then(1, Store, NotLocked).under_lock().is_accepted());
    assert!(!story(1).then(2, Store, Done).then(1, Store, Done).under_lock().is_accepted());
}

#[test]
fn a_store_happens_at_most_once_unless_the_first_is_rolled_back() {
    let story =
        |incarnation| first(1, Store, Done).reads(Some(0), &[]).then(incarnation, Store, Done);
    let repeated =
        |incarnation| story(incarnation).departs(2, true).first_returns().reads(Some(0), &[]);
    assert!(repeated(2).is_accepted());
    assert!(!repeated(3).is_accepted());
}

#[test]
fn a_node_that_joins_and_never_serves_leaves_only_a_remove_unknown() {
    for (action, span, is_accepted) in
        [(Remove(0), 0..=u64::MAX, true), (Remove(0), 0..=1, false), (Store, 0..=u64::MAX, false)]
    {
        let mut story = first(1, Append(MUTEX), Done).then(1, action, Unknown);
        story.0.failed_joins.push(span);
        assert_eq!(story.is_accepted(), is_accepted);
    }
}

#[test]
fn an_outcome_is_unknown_only_at_a_loss() {
    assert!(first(1, Store, Unknown).departs(2, true).first_returns().is_accepted());
    assert!(!first(1, Store, Unknown).departs(2, false).first_returns().is_accepted());
    let story = || first(1, Store, Unanswered).reads(None, &[]).reads(Some(0), &[]);
    assert!(story().is_accepted());
    assert!(!story().reads(None, &[]).is_accepted());
}
