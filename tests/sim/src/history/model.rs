//! The promises as a sequential model of one record.
//!
//! Where the promises leave a choice (how far a loss rolls back, whether an unanswered store happened), a
//! step leads to several records. What happens with no request (a lock expires, a dead client's
//! piece goes) is put off until an outcome needs it.

use super::data::{Action, Departure, Operation, Outcome, Rule};
use super::facts::{Facts, NEVER};

/// Stands for every value that nobody read, so that their order makes no difference.
const UNREAD: u64 = u64::MAX;

/// Something that happens to the record in one instant.
#[derive(Clone, Copy, Debug)]
pub enum Step<'h> {
    /// An operation takes effect, or perhaps does if its outcome is not known.
    Operation(&'h Operation),
    /// An operation may take effect on a node that is about to be lost. The operation is tried
    /// again afterwards, so the loss must undo this attempt: its piece goes, or its value rolls back.
    LostAttempt(&'h Operation, &'h Departure),
    /// The cluster goes on without the nodes whose departures are over at this time.
    Resumption(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Record {
    contents: Contents,
    lock: Option<u64>,
    /// The contents that a loss could roll the record back to. Each has the time from which that is
    /// allowed, which is when every node that saw them replaced has gone.
    past: Vec<(Contents, u64)>,
    /// If the record builds on a lost attempt to store or delete: the time by which it must roll back.
    roll_back_by: Option<u64>,
    /// The lost attempts to append, each with the time by which its piece must go.
    lost_appends: Vec<(u64, u64)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Contents {
    value: Option<u64>,
    /// The pieces, sorted by id.
    pieces: Vec<u64>,
}

impl Record {
    /// Adds to `next` each record that `step` can turn this one into.
    pub fn step(&self, step: Step, facts: &Facts, next: &mut Vec<Self>) {
        match step {
            Step::Resumption(until) => self.resume(until, facts, next),
            Step::Operation(op) | Step::LostAttempt(op, _) if self.needs_loss_before(op) => {}
            Step::Operation(op) => self.operate(op, facts, next),
            Step::LostAttempt(op, loss) => {
                next.push(self.clone());
                let mut record = self.clone();
                if let Action::Append(_) = op.action {
                    record.lost_appends.push((op.id, loss.until));
                } else {
                    record.remember();
                    record.roll_back_by = self.roll_back_by.or(Some(loss.until));
                }
                let unseen = Operation { outcome: Outcome::Unknown, ..op.clone() };
                record.change(&unseen, loss.until, facts, next);
            }
        }
    }

    /// The values, pieces and lock that the record has, or could get back.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        let all = [&self.contents].into_iter().chain(self.past.iter().map(|(past, _)| past));
        all.flat_map(|contents| contents.value.iter().chain(&contents.pieces).copied())
            .chain(self.lock)
    }

    /// Whether a lost attempt has yet to be undone before `op` can take effect.
    fn needs_loss_before(&self, op: &Operation) -> bool {
        self.roll_back_by.is_some_and(|time| time < op.start)
            || self.lost_appends.iter().any(|&(id, time)| id == op.id || time < op.start)
    }

    fn operate(&self, op: &Operation, facts: &Facts, next: &mut Vec<Self>) {
        let pieces = &self.contents.pieces;
        match (&op.outcome, op.action) {
            (Outcome::Read { value, pieces }, _) => {
                next.extend(self.read(op, *value, pieces, facts));
            }
            (Outcome::Value(value), _) => next.extend(self.read(op, *value, pieces, facts)),
            (Outcome::Done, _) => self.clone().change(op, op.end, facts, next),
            (Outcome::Unknown | Outcome::Unanswered, _) => {
                next.push(self.clone());
                self.clone().change(op, facts.last_effect(op), facts, next);
            }
            (Outcome::Conflict(obstacle), Action::Append(rule)) => {
                let is_there = obstacle.is_none_or(|piece| pieces.contains(&piece));
                next.extend((is_there && self.is_full(rule, facts)).then(|| self.clone()));
            }
            (Outcome::NotHeld, Action::Remove(piece)) => {
                if !pieces.contains(&piece) || facts.may_be_gone(piece, op.end) {
                    next.push(self.clone().without(|other| other == piece));
                }
            }
            (Outcome::NotLocked | Outcome::Refused, _) => {
                let lock = self.lock.filter(|&lock| Some(lock) != op.under);
                next.push(Self { lock, ..self.clone() });
            }
            (Outcome::Conflict(_) | Outcome::NotHeld, _) => {}
        }
    }

    fn read(&self, op: &Operation, value: Option<u64>, seen: &[u64], f: &Facts) -> Option<Self> {
        let locks = matches!(op.action, Action::Lock(_));
        if value != self.contents.value || locks && !self.lock_allows(op, op.end, f) {
            return None;
        }
        let mut record = self.clone();
        let pieces = &mut record.contents.pieces;
        pieces.retain(|piece| seen.contains(piece) || !f.may_be_gone(*piece, op.end));
        record.lock = if locks { Some(op.id) } else { self.lock };
        (pieces.len() == seen.len() && pieces.iter().all(|piece| seen.contains(piece)))
            .then_some(record)
    }

    /// Carries out `op`, no later than `by`.
    fn change(mut self, op: &Operation, by: u64, facts: &Facts, next: &mut Vec<Self>) {
        if let Action::Remove(piece) = op.action {
            let is_held = self.contents.pieces.contains(&piece) || facts.removes_are_blind;
            return next.extend(is_held.then(|| self.without(|other| other == piece)));
        }
        if !self.lock_allows(op, by, facts) {
            return;
        }
        self.lock = None;
        match op.action {
            Action::Store | Action::Delete => {
                let value = if facts.first_seen(op.id) == NEVER { UNREAD } else { op.id };
                self.remember();
                let value = (op.action == Action::Store).then_some(value);
                self.contents = Contents { value, pieces: Vec::new() };
                next.push(self.witnessed(op, facts));
            }
            Action::Append(rule) => self.append(op, rule, by, facts, next),
            Action::Unlock => next.push(self),
            Action::Fetch | Action::Lock(_) | Action::Remove(_) => {}
        }
    }

    fn append(mut self, op: &Operation, rule: Rule, by: u64, facts: &Facts, next: &mut Vec<Self>) {
        if !self.is_full(rule, facts) {
            if let Err(place) = self.contents.pieces.binary_search(&op.id) {
                self.contents.pieces.insert(place, op.id);
                next.push(self.witnessed(op, facts));
            }
            return;
        }
        for (place, &piece) in self.contents.pieces.iter().enumerate() {
            if facts.is_of_class(piece, rule.class) && facts.may_be_gone(piece, by) {
                let mut record = self.clone();
                record.contents.pieces.remove(place);
                record.append(op, rule, by, facts, next);
            }
        }
    }

    /// Drops the pieces of the departed nodes. If one was lost, the record may also roll back.
    fn resume(&self, until: u64, facts: &Facts, next: &mut Vec<Self>) {
        let gone = || facts.departures.iter().filter(|departure| departure.until == until);
        let mut record = self
            .clone()
            .without(|p| gone().any(|gone| gone.incarnation == facts.incarnation_of(p)));
        if gone().any(|gone| gone.lost) {
            let lost_appends = std::mem::take(&mut record.lost_appends);
            record = record.without(|piece| lost_appends.iter().any(|&(id, _)| id == piece));
            for (contents, _) in record.past.iter().filter(|(_, from)| *from <= until) {
                let (contents, past) = (contents.clone(), record.past.clone());
                next.push(Self { contents, past, ..Self::default() });
            }
        }
        next.push(record);
    }

    /// Whether the record's lock, if it has one, allows `op` by the time `by`.
    fn lock_allows(&self, op: &Operation, by: u64, facts: &Facts) -> bool {
        match op.under {
            Some(lock) => self.lock == Some(lock),
            None => self.lock.is_none_or(|lock| facts.may_be_gone(lock, by)),
        }
    }

    fn is_full(&self, rule: Rule, facts: &Facts) -> bool {
        let rivals = self.contents.pieces.iter().filter(|&&p| facts.is_of_class(p, rule.class));
        rivals.count() >= rule.limit.into()
    }

    /// Removes pieces from the past contents too, since no rollback brings a removed piece back.
    fn without(mut self, goes: impl Fn(u64) -> bool) -> Self {
        let past = self.past.iter_mut().map(|(contents, _)| contents);
        for contents in past.chain([&mut self.contents]) {
            contents.pieces.retain(|&piece| !goes(piece));
        }
        self.normalized()
    }

    /// Keeps the contents, which are about to be replaced, as a state to roll back to.
    fn remember(&mut self) {
        if self.roll_back_by.is_none() {
            self.past.push((self.contents.clone(), 0));
        }
    }

    /// Forbids a rollback past an operation that a client saw succeed, while its node survives.
    fn witnessed(mut self, op: &Operation, facts: &Facts) -> Self {
        let survives = match facts.departure(op.client) {
            _ if op.outcome != Outcome::Done => 0,
            departure => departure.map_or(NEVER, |departure| departure.from),
        };
        self.past.retain_mut(|(_, from)| {
            *from = survives.max(*from);
            op.start.max(*from) <= facts.last_loss
        });
        self.normalized()
    }

    /// Makes equivalent records equal, so that the search visits only one of them.
    fn normalized(mut self) -> Self {
        self.lost_appends.sort_unstable();
        self.past.sort();
        self.past.dedup_by(|later, earlier| later.0 == earlier.0);
        self
    }
}
