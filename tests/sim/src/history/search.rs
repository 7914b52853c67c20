//! The search for an order of one key's operations, which `todc-utils` does (Wing, Gong and Lowe).

use std::cell::{Cell, RefCell};
use std::fmt;
use std::marker::PhantomData;
use std::rc::Rc;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action as Edge, History as Edges};
use todc_utils::specifications::Specification;

use super::facts::Facts;
use super::model::{Record, Step};
use super::{Action, Operation, Outcome, Violation};

/// The most steps that one search tries, beyond a hundred for each operation.
const MAX_TRIES: usize = 2_000_000;

/// Finds an order that the model accepts.
///
/// Each rehearsal doubles the orders to try, and one that nobody saw rarely matters. So those are
/// left out at first.
pub fn linearize(key: u64, operations: &[&Operation], facts: &Facts) -> Result<(), Violation> {
    let attempt = |thorough, tries: usize| {
        let tries = Cell::new(tries + 100 * operations.len());
        let search = Search { facts, tries, impasse: RefCell::default() };
        if search.run(steps(operations, facts, thorough)) {
            return Ok(());
        }
        let Impasse { state, step, .. } = search.impasse.take();
        let impasse = format!("{step:?}\ncannot follow {:?}", state.records);
        Err(match search.tries.get() {
            0 => Violation::Undecided { key, impasse },
            _ => Violation::NotLinearizable { key, impasse },
        })
    };
    attempt(false, MAX_TRIES / 100)
        .or_else(|_| attempt(true, MAX_TRIES / 100))
        .or_else(|_| attempt(false, MAX_TRIES))
        .or_else(|_| attempt(true, MAX_TRIES))
}

/// The steps to put in order, each with its earliest and latest time.
fn steps<'h>(
    operations: &[&'h Operation],
    facts: &'h Facts,
    thorough: bool,
) -> Vec<(u64, u64, Step<'h>)> {
    let departures = facts.departures.iter();
    let mut steps: Vec<_> = departures.map(|d| (d.from, d.until, Step::Departure(d))).collect();
    for &op in operations {
        let writes = matches!(op.action, Action::Store | Action::Delete | Action::Append(_));
        let counts = match op.outcome {
            Outcome::Unknown | Outcome::Unanswered => writes,
            Outcome::Refused => op.under.is_some(),
            _ => true,
        };
        steps.extend(counts.then(|| (op.start, facts.last_effect(op), Step::Operation(op))));

        let losses = facts.losses_during(op).filter(|loss| writes && loss.life != op.client.life);
        let mut losses: Vec<_> = losses.collect();
        losses.dedup_by_key(|loss| loss.until);
        for loss in losses {
            if thorough || facts.first_seen(op.id) < loss.until {
                let end = loss.until.min(facts.last_effect(op));
                steps.push((op.start, end, Step::Rehearsal(op, loss)));
            }
        }
    }
    steps
}

/// Every record that the steps so far can have led to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    steps: usize,
    records: Rc<[Record]>,
}

/// The furthest that a search came, and the most urgent step that could not follow.
#[derive(Default)]
struct Impasse<'h> {
    state: State,
    end: u64,
    step: Option<Step<'h>>,
}

struct Search<'h> {
    facts: &'h Facts<'h>,
    tries: Cell<usize>,
    impasse: RefCell<Impasse<'h>>,
}

impl<'h> Search<'h> {
    fn run(&self, steps: Vec<(u64, u64, Step<'h>)>) -> bool {
        let mut edges = Vec::new();
        for (place, &(start, end, _)) in steps.iter().enumerate() {
            edges.extend([(start, false, place), (end, true, place)]);
        }
        edges.sort_unstable();
        let edges = edges.into_iter().map(|(_, is_end, place)| {
            let turn = Turn { search: self, step: steps[place].2, end: steps[place].1 };
            (place, if is_end { Edge::Response(turn) } else { Edge::Call(turn) })
        });
        steps.is_empty()
            || WGLChecker::<Model>::is_linearizable(Edges::from_actions(edges.collect()))
    }

    fn apply(&self, step: Step<'h>, end: u64, state: &State) -> Option<State> {
        self.tries.set(self.tries.get().checked_sub(1)?);
        let mut next = Vec::new();
        state.records.iter().for_each(|record| record.step(step, self.facts, &mut next));
        if next.is_empty() {
            let mut impasse = self.impasse.borrow_mut();
            if impasse.step.is_none() || (state.steps, impasse.end) > (impasse.state.steps, end) {
                *impasse = Impasse { state: state.clone(), end, step: Some(step) };
            }
            return None;
        }
        next.sort();
        next.dedup();
        Some(State { steps: state.steps + 1, records: next.into() })
    }
}

/// A step, with what it takes to apply it.
#[derive(Clone, Copy)]
struct Turn<'s, 'h> {
    search: &'s Search<'h>,
    step: Step<'h>,
    end: u64,
}

impl fmt::Debug for Turn<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.step.fmt(f)
    }
}

struct Model<'s, 'h>(PhantomData<Turn<'s, 'h>>);

impl<'s, 'h> Specification for Model<'s, 'h> {
    type State = State;
    type Operation = Turn<'s, 'h>;

    fn init() -> State {
        State { steps: 0, records: [Record::default()].into() }
    }

    fn apply(turn: &Turn<'s, 'h>, state: &State) -> (bool, State) {
        match turn.search.apply(turn.step, turn.end, state) {
            Some(next) => (true, next),
            None => (false, state.clone()),
        }
    }
}
