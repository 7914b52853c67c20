//! The search for an order of one key's operations, which `todc-utils` does (Wing, Gong and Lowe).

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::marker::PhantomData;
use std::rc::Rc;

use ctdb_protocol::FastMap;
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action as Edge, History as Edges};
use todc_utils::specifications::Specification;

use super::data::{Action, Operation, Outcome, Violation};
use super::facts::Facts;
use super::model::{Record, Step};

/// The most steps that one search tries on a record, beyond a hundred for each operation.
const MAX_TRIES: usize = 10_000_000;

/// How many short searches follow one that has run out of tries.
const GUESSES: u64 = 2000;

/// Finds an order that the model accepts.
///
/// Each lost attempt doubles the orders to try, and one that no client saw rarely matters. So only
/// a `thorough` search includes those. If every search runs out of tries, random guesses follow.
pub fn linearize(key: u64, operations: &[&Operation], facts: &Facts) -> Result<(), Violation> {
    let guess = |seed: u64| {
        let steps = steps(operations, facts, seed % 2 == 1);
        let search = Search::new(steps, facts, MAX_TRIES / 100);
        search.run(search.guess_starts(seed))
    };
    let attempt = |thorough, tries: usize| {
        let search = Search::new(steps(operations, facts, thorough), facts, tries);
        if search.run(search.steps.iter().map(|step| step.0)) {
            return Ok(());
        }
        let (state, place) = search.dead_end.take().unwrap_or_default();
        let dead_end = format!("{:?}\ncannot follow {:?}", search.steps[place].2, state.records);
        Err(match search.tries.get() {
            0 => Violation::Undecided { key, dead_end },
            _ => Violation::NotLinearizable { key, dead_end },
        })
    };
    attempt(false, MAX_TRIES / 100)
        .or_else(|_| attempt(true, MAX_TRIES / 100))
        .or_else(|_| attempt(false, MAX_TRIES))
        .or_else(|_| attempt(true, MAX_TRIES))
        .or_else(|violation| {
            let is_open = matches!(violation, Violation::Undecided { .. });
            if is_open && (0..GUESSES).any(guess) { Ok(()) } else { Err(violation) }
        })
}

/// The steps to put in order, each with its earliest and latest time.
fn steps<'h>(
    operations: &[&'h Operation],
    facts: &'h Facts,
    thorough: bool,
) -> Vec<(u64, u64, Step<'h>)> {
    let mut resumptions = BTreeMap::<u64, u64>::new();
    for departure in facts.departures {
        let served = operations.iter().filter(|op| op.client.incarnation == departure.incarnation);
        let served = served.filter(|op| op.outcome.is_success()).map(|op| op.start);
        let from = resumptions.entry(departure.until).or_default();
        *from = served.fold(departure.from.max(*from), u64::max);
    }
    let resumptions = resumptions.into_iter();
    let mut steps: Vec<_> =
        resumptions.map(|(at, from)| (from, at, Step::Resumption(at))).collect();
    for &op in operations {
        let writes = matches!(op.action, Action::Store | Action::Delete | Action::Append(_));
        let counts = match op.outcome {
            Outcome::Unknown | Outcome::Unanswered => writes,
            Outcome::Refused => op.under.is_some(),
            _ => true,
        };
        steps.extend(counts.then(|| (op.start, facts.last_effect(op), Step::Operation(op))));

        let outlives = |until| facts.departure(op.client).is_none_or(|own| own.until > until);
        let losses = facts.losses_during(op).filter(|loss| writes && outlives(loss.until));
        let mut losses: Vec<_> = losses.collect();
        losses.dedup_by_key(|loss| loss.until);
        for loss in losses {
            if thorough || facts.first_seen(op.id) < loss.until {
                let end = loss.until.min(facts.last_effect(op));
                steps.push((op.start, end, Step::LostAttempt(op, loss)));
            }
        }
    }
    steps.sort_by_key(|&(start, ..)| start);
    steps
}

fn only_reads(op: &Operation) -> bool {
    op.action == Action::Fetch || matches!(op.outcome, Outcome::Conflict(_))
}

/// Where the steps taken so far have led.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct State {
    /// Every record that those steps can have made.
    records: Rc<[Record]>,
    digest: u64,
    /// The steps before this place are taken, except those that are `skipped`.
    frontier: usize,
    skipped: Vec<usize>,
}

impl State {
    fn has_taken(&self, place: usize) -> bool {
        place < self.frontier && !self.skipped.contains(&place)
    }

    fn taken(&self) -> usize {
        self.frontier - self.skipped.len()
    }

    fn untaken_before(&self, place: usize) -> impl Iterator<Item = usize> {
        let skipped = self.skipped.iter().copied().filter(move |&other| other < place);
        skipped.chain(self.frontier..place)
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.digest);
    }
}

/// A search, and two rules that spare it most of its dead ends without hiding any order:
/// a read that fits is never put off, and nothing is destroyed that a later step needs.
struct Search<'h> {
    steps: Vec<(u64, u64, Step<'h>)>,
    facts: &'h Facts<'h>,
    /// For each value, piece and lock: the step that makes it, and the steps that need it.
    makers: FastMap<u64, usize>,
    users: FastMap<u64, Vec<usize>>,
    tries: Cell<usize>,
    /// The furthest state that the search reached, and the most urgent step that could not follow.
    dead_end: RefCell<Option<(State, usize)>>,
}

impl<'h> Search<'h> {
    fn new(steps: Vec<(u64, u64, Step<'h>)>, facts: &'h Facts, tries: usize) -> Self {
        let (mut makers, mut users) = (FastMap::default(), FastMap::<_, Vec<_>>::default());
        for (place, (.., step)) in steps.iter().enumerate() {
            let Step::Operation(op) = step else { continue };
            makers.insert(op.id, place);
            let (one, more) = match (&op.outcome, op.action) {
                (Outcome::Read { value, pieces }, _) => (*value, &pieces[..]),
                (Outcome::Value(id) | Outcome::Conflict(id), _) => (*id, &[][..]),
                (Outcome::Done, Action::Remove(piece)) if !facts.removes_are_blind => {
                    (Some(piece), &[][..])
                }
                (Outcome::Done, _) => (op.under, &[][..]),
                _ => continue,
            };
            one.iter().chain(more).for_each(|&id| users.entry(id).or_default().push(place));
        }
        let tries = Cell::new(tries + 100 * steps.len());
        Self { steps, facts, makers, users, tries, dead_end: RefCell::default() }
    }

    /// Guesses later starts for most steps, since one that waited long mostly takes effect just
    /// before it ends or is seen. An order that fits these starts also fits the true ones.
    fn guess_starts(&self, seed: u64) -> impl Iterator<Item = u64> {
        let mut random = fastrand::Rng::with_seed(seed);
        let (lead, odds) = (10u64.pow(random.u32(2..10)), 1 << random.u32(1..7));
        // The search takes the earliest start first, so this also shuffles those that end together.
        self.steps.iter().map(move |&(start, end, step)| match step {
            Step::Operation(op) if !only_reads(op) && random.u32(..odds) > 0 => {
                let lead = random.u64(lead / 2..=lead);
                start.max(end.min(self.facts.first_seen(op.id)).saturating_sub(lead))
            }
            Step::LostAttempt(..) | Step::Resumption(_) if random.bool() => {
                random.u64(start..=end.max(start))
            }
            _ => start,
        })
    }

    /// Whether some order fits, if the steps begin no earlier than `starts`.
    fn run(&self, starts: impl Iterator<Item = u64>) -> bool {
        let mut edges = Vec::new();
        for (place, (start, &(_, end, _))) in starts.zip(&self.steps).enumerate() {
            edges.extend([(start, false, place), (end, true, place)]);
        }
        edges.sort_unstable();
        let edges = edges.into_iter().map(|(_, is_end, place)| {
            let step = SearchStep { search: self, place };
            (place, if is_end { Edge::Response(step) } else { Edge::Call(step) })
        });
        self.steps.is_empty()
            || WGLChecker::<Model>::is_linearizable(Edges::from_actions(edges.collect()))
    }

    /// The state after the step at `place`, or `None` if that step cannot or need not come next.
    fn apply(&self, place: usize, state: &State) -> Option<State> {
        self.tries.set(self.tries.get().checked_sub(1)?.saturating_sub(state.records.len() - 1));
        let mut after = State { frontier: state.frontier.max(place + 1), ..State::default() };
        after.skipped = state.untaken_before(after.frontier).filter(|&at| at != place).collect();

        let (step, mut records, mut next) = (self.steps[place].2, Vec::new(), Vec::new());
        let made = if let Step::Operation(op) = step { Some(op.id) } else { None };
        for old in state.records.iter() {
            old.step(step, self.facts, &mut next);
            let ids = old.ids().chain(made).take_while(|_| !next.is_empty());
            let needed: Vec<_> = ids.filter(|&id| self.is_needed(id, &after)).collect();
            records.extend(
                next.drain(..)
                    .filter(|new| needed.iter().all(|&id| new.ids().any(|has| has == id))),
            );
        }
        if records.is_empty() {
            self.record_dead_end(place, state);
            return None;
        }
        if state.untaken_before(place).any(|earlier| self.is_idle_read(earlier, state)) {
            return None;
        }
        records.sort();
        records.dedup();
        after.digest = self.makers.hasher().hash_one(&records);
        Some(State { records: records.into(), ..after })
    }

    /// Whether a step is still to come that needs `id`, and none that could make it again.
    fn is_needed(&self, id: u64, state: &State) -> bool {
        let is_remade =
            |place: usize| matches!(self.steps[place].2, Step::LostAttempt(op, _) if op.id == id);
        self.users.get(&id).is_some_and(|users| users.iter().any(|&user| !state.has_taken(user)))
            && self.makers.get(&id).is_some_and(|&maker| {
                // An operation's lost attempts start when it does, and so come right after it.
                let mut attempts = (maker + 1..self.steps.len()).take_while(|&at| is_remade(at));
                state.has_taken(maker) && attempts.all(|at| state.has_taken(at))
            })
    }

    /// Whether a step only reads, and finds every record as it expects.
    fn is_idle_read(&self, place: usize, state: &State) -> bool {
        let (step, mut next) = (self.steps[place].2, Vec::new());
        let Step::Operation(op) = step else { return false };
        only_reads(op)
            && state.records.iter().all(|record| {
                record.step(step, self.facts, &mut next);
                next.pop().as_ref() == Some(record)
            })
    }

    fn record_dead_end(&self, place: usize, state: &State) {
        let rank = |state: &State, place: usize| (state.taken(), u64::MAX - self.steps[place].1);
        let mut dead_end = self.dead_end.borrow_mut();
        if dead_end.as_ref().is_none_or(|(old, at)| rank(state, place) > rank(old, *at)) {
            *dead_end = Some((state.clone(), place));
        }
    }
}

/// A step together with its search, which is the form that `todc-utils` takes.
#[derive(Clone, Copy)]
struct SearchStep<'s, 'h> {
    search: &'s Search<'h>,
    place: usize,
}

impl fmt::Debug for SearchStep<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.search.steps[self.place].fmt(f)
    }
}

struct Model<'s, 'h>(PhantomData<SearchStep<'s, 'h>>);

impl<'s, 'h> Specification for Model<'s, 'h> {
    type State = State;
    type Operation = SearchStep<'s, 'h>;

    fn init() -> State {
        State { records: [Record::default()].into(), ..State::default() }
    }

    fn apply(step: &SearchStep<'s, 'h>, state: &State) -> (bool, State) {
        step.search.apply(step.place, state).map_or_else(Default::default, |next| (true, next))
    }
}
