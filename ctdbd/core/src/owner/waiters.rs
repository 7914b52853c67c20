//! The requests that wait at one record, indexed by what each waits for.
//!
//! A change to the record wakes only the requests that it could unblock. They are tried oldest
//! first, one at a time, so that the work can stop and go on later at any point.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ctdb_protocol::{FastMap, NodeSet, Time, Vnn};

use super::lines::{Line, Standing};
use super::request::{OwnerRequest, Wait, WaitsFor};

/// A request's place in the order of arrival.
type Place = u64;

/// The waiters of one record. The queue exists just while the record is pinned.
#[derive(Default)]
pub struct WaitQueue {
    waiters: BTreeMap<Place, Waiter>,
    next_place: Place,
    by_cause: BTreeSet<(WaitsFor, Place)>,
    by_deadline: BTreeSet<(Time, Place)>,
    by_line: BTreeSet<(Line, Place)>,
    by_request: FastMap<(Vnn, u32), Place>,
    /// The waiters that have been woken and not yet tried. Each entry stands for those of its
    /// selection from its place on, so waking any number of them takes one step.
    woken: BTreeSet<(Place, Selection)>,
    /// The checkouts that wait, at most one from each node. Only the first is tried.
    pub checkouts: VecDeque<OwnerRequest>,
    /// When to try the first checkout again.
    pub retry_at: Option<Time>,
    /// When the lock expires that some waiter waits for.
    pub lock_expiry: Option<Time>,
    /// The holders of read copies that have been asked to give them up, and have not yet answered.
    pub revoking: NodeSet,
    /// The time under which `Owner` has filed this queue's next deadline.
    pub filed_deadline: Option<Time>,
}

struct Waiter {
    request: OwnerRequest,
    cause: WaitsFor,
    deadline: Option<Time>,
    line: Option<Line>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Selection {
    One,
    Group(WaitsFor),
    All,
}

/// A woken waiter that is to be tried now, and then given to [`WaitQueue::finish`].
#[derive(Clone, Copy)]
pub struct Turn(Place, Selection);

impl WaitQueue {
    pub fn len(&self) -> usize {
        self.waiters.len() + self.checkouts.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty() && self.checkouts.is_empty()
    }

    /// The waiting requests, oldest first, and then the checkouts.
    pub fn requests(&self) -> impl Iterator<Item = &OwnerRequest> {
        self.waiters.values().map(|waiter| &waiter.request).chain(&self.checkouts)
    }

    /// Takes the newest parked request out, which nobody waits behind.
    pub fn pop_parked(&mut self) -> Option<OwnerRequest> {
        let request = self.remove(*self.waiters.last_key_value()?.0)?.request;
        self.by_request.remove(&(request.src, request.reqid));
        Some(request)
    }

    /// Adds a checkout. That of this node goes first, or a record could leave before it was used.
    /// The others go by how often the record has escaped them, so that none is always last.
    pub fn push_checkout(&mut self, request: OwnerRequest, me: Vnn) {
        let rank = |it: &OwnerRequest| (it.src == me, it.body.route.hops);
        let place = self.checkouts.partition_point(|other| rank(other) >= rank(&request));
        self.checkouts.insert(place, request);
    }

    /// Whether some waiter may be able to go on, and has yet to be tried.
    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    /// When the waiters next need attention.
    pub fn next_deadline(&self) -> Option<Time> {
        let timeout = self.by_deadline.first().map(|&(at, _)| at);
        [self.has_woken().then_some(Time::ZERO), timeout, self.lock_expiry, self.retry_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// Adds a request behind all the others.
    pub fn push(&mut self, request: OwnerRequest, wait: Wait) {
        let place = self.next_place;
        self.next_place += 1;
        self.by_request.insert((request.src, request.reqid), place);
        if wait.cause == WaitsFor::Turn {
            self.woken.insert((place, Selection::One));
        }
        self.insert(place, request, wait);
    }

    /// Takes a request out, and returns whether it did.
    pub fn cancel(&mut self, src: Vnn, reqid: u32) -> bool {
        let waiter = self.by_request.get(&(src, reqid)).and_then(|at| self.waiters.get_mut(at));
        if let Some(Waiter {
            request,
            cause: WaitsFor::Turn | WaitsFor::Files | WaitsFor::Deadline,
            ..
        }) = waiter
            && request.body.route.in_doubt
        {
            // A lost node may have carried it out, which only a try can tell. It waits no longer.
            (request.body.timeout_ms, request.body.wait_ms) = (0, 0);
            return false;
        }
        let waiter = self.by_request.remove(&(src, reqid)).and_then(|place| self.remove(place));
        waiter.map(|waiter| self.move_up(waiter.line)).is_some()
    }

    /// Wakes the requests that wait for `cause`.
    pub fn wake(&mut self, cause: WaitsFor) {
        let group = Selection::Group(cause);
        self.woken.extend(self.first_of(group, 0).map(|place| (place, group)));
    }

    pub fn wake_all(&mut self) {
        self.woken.extend(self.first_of(Selection::All, 0).map(|place| (place, Selection::All)));
    }

    /// The oldest waiter that has been woken, or whose time is up at `now`.
    pub fn next_turn(&mut self, now: Time) -> Option<(Turn, &OwnerRequest)> {
        if self.lock_expiry.take_if(|at| *at <= now).is_some() {
            self.wake(WaitsFor::Lock);
        }
        let late = self.by_deadline.first().filter(|&&(at, _)| at <= now);
        self.woken.extend(late.map(|&(_, place)| (place, Selection::One)));
        while let Some((from, selection)) = self.woken.pop_first() {
            match self.first_of(selection, from) {
                Some(place) if place == from => {
                    return Some((Turn(place, selection), &self.waiters[&place].request));
                }
                later => self.woken.extend(later.map(|place| (place, selection))),
            }
        }
        None
    }

    /// Ends a turn. The request is answered, unless it has to `wait` on.
    pub fn finish(&mut self, Turn(place, selection): Turn, wait: Option<Wait>) {
        let Some(Waiter { request, line, .. }) = self.remove(place) else { return };
        let blocks_rest = wait.as_ref().is_some_and(|Wait { cause, .. }| {
            cause.blocks_whole_group() && selection == Selection::Group(*cause)
        });
        match wait {
            Some(wait) => self.insert(place, request, wait),
            None => _ = self.by_request.remove(&(request.src, request.reqid)),
        }
        self.move_up(line);
        if selection != Selection::One && !blocks_rest {
            self.woken.extend(self.first_of(selection, place + 1).map(|next| (next, selection)));
        }
    }

    /// The oldest waiter of `selection` at the place `from` or later.
    fn first_of(&self, selection: Selection, from: Place) -> Option<Place> {
        match selection {
            Selection::One => self.waiters.contains_key(&from).then_some(from),
            Selection::All => self.waiters.range(from..).next().map(|(&place, _)| place),
            Selection::Group(cause) => {
                self.by_cause.range((cause, from)..=(cause, Place::MAX)).next().map(|entry| entry.1)
            }
        }
    }

    fn first_in(&self, line: &Line) -> Option<Place> {
        self.by_line.range((line.clone(), 0)..).next().filter(|it| it.0 == *line).map(|it| it.1)
    }

    /// Wakes the first in a line that somebody has left, if it has been waiting to become that.
    fn move_up(&mut self, line: Option<Line>) {
        let first = line.and_then(|line| self.first_in(&line));
        let waits = |place: &Place| matches!(self.waiters[place].cause, WaitsFor::Predecessor(_));
        self.woken.extend(first.filter(waits).map(|place| (place, Selection::One)));
    }

    fn insert(&mut self, place: Place, request: OwnerRequest, wait: Wait) {
        let Wait { mut cause, until: deadline, standing, .. } = wait;
        if let Some(Standing { line, holders }) = standing.as_deref() {
            if self.first_in(line).is_some_and(|first| first < place) {
                cause = WaitsFor::Predecessor(holders.map(|(own, _)| own));
            } else if let Some((_, holder)) = holders {
                self.wake(WaitsFor::Predecessor(Some(*holder)));
            }
            self.by_line.insert((line.clone(), place));
        }
        self.by_cause.insert((cause, place));
        self.by_deadline.extend(deadline.map(|at| (at, place)));
        let line = standing.map(|standing| standing.line);
        self.waiters.insert(place, Waiter { request, cause, deadline, line });
    }

    fn remove(&mut self, place: Place) -> Option<Waiter> {
        let waiter = self.waiters.remove(&place)?;
        self.by_cause.remove(&(waiter.cause, place));
        if let Some(line) = waiter.line.clone() {
            self.by_line.remove(&(line, place));
        }
        if let Some(at) = waiter.deadline {
            self.by_deadline.remove(&(at, place));
        }
        Some(waiter)
    }
}
