//! Facts about one key's operations that hold in whichever order those took effect.

use std::ops::RangeInclusive;

use ctdb_protocol::FastMap;

use super::data::{Action, Client, Departure, Operation, Outcome};

/// The time of what does not happen.
pub const NEVER: u64 = u64::MAX;

pub struct Facts<'h> {
    pub departures: &'h [Departure],
    failed_joins: &'h [RangeInclusive<u64>],
    operations: FastMap<u64, &'h Operation>,
    /// For each piece and lock: the time from which it may go without its holder releasing it.
    may_lapse_from: FastMap<u64, u64>,
    /// For each value and piece: the earliest end of an operation that saw it.
    seen: FastMap<u64, u64>,
    /// When the last loss of a node was over.
    pub last_loss: u64,
    /// Whether a remove may succeed though its piece was replaced. It does not wait to learn of a
    /// write in Samba's files.
    pub removes_are_blind: bool,
}

impl<'h> Facts<'h> {
    pub fn new(
        operations: &[&'h Operation],
        exits: &FastMap<Client, u64>,
        departures: &'h [Departure],
        failed_joins: &'h [RangeInclusive<u64>],
    ) -> Self {
        let losses = departures.iter().filter(|departure| departure.lost);
        let mut facts = Self {
            departures,
            failed_joins,
            operations: operations.iter().map(|&operation| (operation.id, operation)).collect(),
            may_lapse_from: FastMap::default(),
            seen: FastMap::default(),
            last_loss: losses.map(|loss| loss.until).max().unwrap_or(0),
            removes_are_blind: operations.iter().any(|it| matches!(it.outcome, Outcome::Value(_))),
        };
        for operation in operations {
            facts.record_lapse(operation, exits.get(&operation.client).copied().unwrap_or(NEVER));
            let (one, more) = match &operation.outcome {
                Outcome::Read { value, pieces } => (*value, &pieces[..]),
                Outcome::Value(id) | Outcome::Conflict(id) => (*id, &[][..]),
                _ => continue,
            };
            for &id in one.iter().chain(more) {
                lower(&mut facts.seen, id, operation.end);
            }
        }
        facts
    }

    /// Records from when the operation lets a piece or lock go unreleased. Its client ended at `exit`.
    fn record_lapse(&mut self, operation: &Operation, exit: u64) {
        let &Operation { id, start, end, .. } = operation;
        let gone = exit.min(self.departure(operation.client).map_or(NEVER, |own| own.from));
        let unsure = matches!(operation.outcome, Outcome::Unknown | Outcome::Unanswered);
        match operation.action {
            Action::Append(_) => {
                lower(&mut self.may_lapse_from, id, if unsure { gone.min(end) } else { gone })
            }
            Action::Remove(piece) if unsure => lower(&mut self.may_lapse_from, piece, start),
            Action::Lock(lock_ms) => {
                // The clock that times the lock may be 2% fast, and any departing node may own it.
                let expiry = start + u64::from(lock_ms) * 980_000;
                let later = self.departures.iter().filter(|departure| departure.until >= start);
                let broken = later.map(|departure| departure.from).fold(expiry, u64::min);
                lower(&mut self.may_lapse_from, id, gone.min(broken));
            }
            _ => {}
        }
        if let Some(lock) = operation.under.filter(|_| unsure) {
            lower(&mut self.may_lapse_from, lock, start);
        }
    }

    /// Whether the outcome has the cause that it needs, such as a lost node for `Unknown`.
    pub fn allows(&self, operation: &Operation) -> bool {
        let is_fenced = |own: &Departure| own.until < operation.start;
        let overlaps = |span: &RangeInclusive<u64>| {
            *span.start() <= operation.end && operation.start <= *span.end()
        };
        match (&operation.outcome, operation.action) {
            (outcome, _) if outcome.is_success() => {
                !self.departure(operation.client).is_some_and(is_fenced)
            }
            (Outcome::Unknown, Action::Remove(_)) if self.failed_joins.iter().any(overlaps) => true,
            (Outcome::Unknown, _) => self.losses_during(operation).next().is_some(),
            (Outcome::NotLocked, _) => {
                operation.under.is_some_and(|lock| self.may_be_gone(lock, operation.end))
            }
            _ => true,
        }
    }

    pub fn losses_during(&self, operation: &Operation) -> impl Iterator<Item = &Departure> {
        let (start, end) = (operation.start, self.last_effect(operation));
        self.departures.iter().filter(move |d| d.lost && d.from <= end && start <= d.until)
    }

    /// The latest time at which the operation can take effect.
    pub fn last_effect(&self, operation: &Operation) -> u64 {
        match operation.outcome {
            Outcome::Unanswered => {
                self.departure(operation.client).map_or(NEVER, |own| own.until.max(operation.start))
            }
            _ => operation.end,
        }
    }

    pub fn departure(&self, client: Client) -> Option<&Departure> {
        self.departures.iter().find(|departure| departure.incarnation == client.incarnation)
    }

    /// Whether a piece or a lock may have gone by itself at `time`.
    pub fn may_be_gone(&self, id: u64, time: u64) -> bool {
        self.may_lapse_from.get(&id).is_some_and(|&from| from <= time)
    }

    /// The time by which some client had certainly seen a value or a piece.
    pub fn first_seen(&self, id: u64) -> u64 {
        self.seen.get(&id).copied().unwrap_or(NEVER)
    }

    pub fn is_of_class(&self, piece: u64, class: u32) -> bool {
        matches!(self.operations[&piece].action, Action::Append(rule) if rule.class == class)
    }

    pub fn incarnation_of(&self, piece: u64) -> u64 {
        self.operations[&piece].client.incarnation
    }
}

/// Sets the time of `id`, unless it has an earlier one.
fn lower(times: &mut FastMap<u64, u64>, id: u64, time: u64) {
    let earliest = times.entry(id).or_insert(time);
    *earliest = time.min(*earliest);
}
