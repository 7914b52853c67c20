//! The DMASTER's part: carrying requests out, and keeping those that must wait in order.
//!
//! Requests of this node's own clients come here just as other nodes' do. A record that somebody
//! waits for is *pinned*: it does not migrate, and the bypass does not change it, so no waiter
//! misses a change.

pub mod checkout;
mod fanout;
pub mod handover;
mod lines;
pub mod read_copies;
mod request;
mod waiters;

use std::collections::BTreeSet;
use std::time::Duration;

use ctdb_protocol::message::{Failure, Op, Reply, Request, Status};
use ctdb_protocol::{FastMap, NodeSet, Time, Vnn};
use ltdb::{Change, Flags, Header, Store};

use self::checkout::Outcome;
use self::fanout::SharedImage;
use self::handover::Usage;
use self::request::{Attempt, OwnerRequest, Scratch, Wait, WaitsFor};
use self::waiters::WaitQueue;
use crate::check_in;
use crate::context::Context;
use crate::files::{Access, Obstacle};
use crate::key::OwnedKey;

/// Samba does not say when it changes a record, so a watch looks into the file this often.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

/// The requests that wait at this node's records.
#[derive(Default)]
pub struct Owner {
    queues: FastMap<OwnedKey, WaitQueue>,
    /// When each queue next needs attention.
    deadlines: BTreeSet<(Time, OwnedKey)>,
    shared_image: SharedImage,
    /// Whether some record has used up most of this generation's RSNs.
    is_short_of_rsns: bool,
    /// Whether this node's clients have too many answers left to read.
    pub clients_are_behind: bool,
}

impl Owner {
    /// Answers a request from `src`, parks it, or hands the record over.
    pub fn serve<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        key: &OwnedKey,
        src: Vnn,
        reqid: u32,
        request: Request,
    ) {
        // A lock that has just expired goes to the waiters, even if this request got here first.
        let is_due = |queue: &WaitQueue, now| queue.next_deadline().is_some_and(|at| at <= now);
        let queue_is_due = self.queues.get(key).map(|queue| is_due(queue, cx.now));
        if queue_is_due == Some(true) {
            self.wake(cx, key);
        }
        let borrowed = key.borrowed();
        let stored = cx.store.get(&borrowed);
        let (is_new, dmaster) = (stored.is_none(), stored.unwrap_or_default().header.dmaster);
        let Some(record) = cx.cluster.view.owned(&borrowed, stored) else {
            cx.budget.charge(0);
            let redirect = handover::redirect(cx, &borrowed, dmaster, request.route.hops);
            return cx.reply(src, key.db, reqid, redirect);
        };
        let usage = Usage::of(&record, is_new);
        self.is_short_of_rsns |= cx.cluster.view.is_short_of_rsns(usage.header.rsn.next());
        let request = OwnerRequest::new(src, reqid, request, cx.now);
        if Access::of(&request.body.op).is_some() {
            return self.check_out(cx, key, request);
        }
        if handover::is_due(cx, &borrowed, usage, &request) {
            return handover::give_up(cx, key, src, reqid);
        }

        let mut queue = queue_is_due.and_then(|_| self.queues.get_mut(key));
        let tried = if request.competes() && queue.as_ref().is_some_and(|it| is_due(it, cx.now)) {
            // The budget ran out before the older requests were tried, and this one must not pass.
            Attempt::Waits(Wait::of(WaitsFor::Turn, None))
        } else {
            let scratch = Scratch {
                image: &mut self.shared_image,
                pinned: queue.is_some(),
                clients_are_behind: self.clients_are_behind,
            };
            attempt(cx, key, &usage.header, &request, scratch, true)
        };
        match tried {
            Attempt::Answered { changed, freed } => match &mut queue {
                Some(queue) if changed => wake_freed(queue, freed),
                None if changed && request.body.op == Op::Delete && src != cx.cluster.vnn() => {
                    return handover::give_back(cx, key);
                }
                _ => return,
            },
            Attempt::Waits(wait) => {
                cx.reply(src, key.db, reqid, Reply::Parked);
                cx.counters.waits += 1;
                let queue = self.queue_of(cx, key);
                prepare_wait(cx, key, queue, &wait);
                queue.push(request, wait);
            }
        }
        self.wake(cx, key);
    }

    /// Answers a checkout, hands the record over for it, or has it wait.
    fn check_out<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, request: OwnerRequest) {
        let mut revoking = NodeSet::EMPTY;
        if !self.queues.contains_key(key) {
            match checkout::attempt(cx, key, &request, &mut revoking) {
                Outcome::Answered if revoking.is_empty() => return,
                Outcome::Answered => self.queue_of(cx, key).revoking = revoking,
                Outcome::Moves => return handover::give_up(cx, key, request.src, request.reqid),
                Outcome::Waits(until) => {
                    let queue = self.queue_of(cx, key);
                    (queue.revoking, queue.retry_at) = (revoking, until);
                    queue.checkouts.push_back(request);
                }
            }
            cx.counters.waits += 1;
            return self.file_deadline(cx, key);
        }
        cx.counters.waits += 1;
        self.queue_of(cx, key).push_checkout(request, cx.cluster.vnn());
        self.wake(cx, key);
    }

    /// Asks for all copies of a record back, so that it can be collected.
    pub fn recall<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) {
        cx.budget.charge(0);
        let Some(header) = cx.owned(&key.borrowed()).map(|record| record.header) else { return };
        // If the record is in use again, or its file is busy, the collector's next pass finds it.
        if self.queues.contains_key(key) {
            return;
        }
        check_in::take_back(cx, &key.borrowed(), None).ok();
        let holders = checkout::holders(&header).without(cx.cluster.me.node);
        if !holders.is_empty() {
            let queue = self.queue_of(cx, key);
            read_copies::revoke(cx, key, holders, &mut queue.revoking);
        }
    }

    fn queue_of<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) -> &mut WaitQueue {
        self.queues.entry(key.clone()).or_insert_with(|| {
            set_pinned(cx, key, true);
            WaitQueue::default()
        })
    }

    /// Tries the waiters that are woken or out of time, oldest first, as far as the budget goes.
    pub fn wake<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        while !cx.budget.is_spent()
            && let Some((turn, request)) = queue.next_turn(cx.now)
        {
            let scratch = Scratch {
                image: &mut self.shared_image,
                pinned: true,
                clients_are_behind: self.clients_are_behind,
            };
            let header = cx.store.get(&key.borrowed()).unwrap_or_default().header;
            match attempt(cx, key, &header, request, scratch, false) {
                Attempt::Answered { freed, .. } => {
                    queue.finish(turn, None);
                    wake_freed(queue, freed);
                }
                Attempt::Waits(wait) => {
                    prepare_wait(cx, key, queue, &wait);
                    queue.finish(turn, Some(wait));
                }
            }
        }
        queue.retry_at = None;
        while let Some(request) = queue.checkouts.front().filter(|_| !queue.has_woken()) {
            let before = check_in::state(cx, &key.borrowed());
            let outcome = checkout::attempt(cx, key, request, &mut queue.revoking);
            if check_in::state(cx, &key.borrowed()) != before {
                queue.wake_all();
            }
            match outcome {
                Outcome::Answered => drop(queue.checkouts.pop_front()),
                // The requests that waited for the files have their turn before the record goes.
                Outcome::Moves if queue.has_woken() => {}
                Outcome::Moves if send_waiters_away(cx, key, queue) => {
                    return self.hand_over(cx, key);
                }
                Outcome::Moves => {
                    queue.retry_at = Some(cx.now);
                    break;
                }
                Outcome::Waits(until) => {
                    queue.retry_at = until;
                    break;
                }
            }
        }
        self.file_deadline(cx, key);
    }

    /// Hands a record over for the first of its checkouts, which are all that waits for it.
    fn hand_over<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) {
        let queue = self.queues.remove(key).expect("a checkout waits in the queue");
        if let Some(old) = queue.filed_deadline {
            self.deadlines.remove(&(old, key.clone()));
        }
        let mut checkouts = queue.checkouts.into_iter();
        let first = checkouts.next().expect("a checkout waits in the queue");
        handover::give_up(cx, key, first.src, first.reqid);
        for request in checkouts {
            cx.reply(request.src, key.db, request.reqid, Reply::Redirect(first.src));
        }
    }

    /// Notes when a queue next needs attention, or drops it if nothing waits there any more.
    fn file_deadline<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        let is_over = queue.is_empty() && queue.revoking.is_empty();
        // Work that is put off is filed under the present time, behind that of other records.
        let deadline = queue.next_deadline().filter(|_| !is_over).map(|at| at.max(cx.now));
        if let Some(old) = std::mem::replace(&mut queue.filed_deadline, deadline) {
            self.deadlines.remove(&(old, key.clone()));
        }
        self.deadlines.extend(deadline.map(|at| (at, key.clone())));
        if is_over {
            self.queues.remove(key);
            set_pinned(cx, key, false);
        }
    }

    /// Withdraws a request, if it still waits.
    pub fn cancel<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, src: Vnn, reqid: u32) {
        cx.budget.charge(0);
        if self.queues.get_mut(key).is_some_and(|queue| queue.cancel(src, reqid)) {
            cx.reply(src, key.db, reqid, Reply::Error(Failure::from(Status::CANCELLED)));
            self.wake(cx, key);
        }
    }

    /// Takes the word of `src` that it has given up its read copy.
    pub fn revoked<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, src: Vnn, used: bool) {
        let holder = cx.cluster.node_of(src);
        let (Some(holder), Some(queue)) = (holder, self.queues.get_mut(key)) else { return };
        queue.revoking.remove(holder);
        read_copies::returned(cx, &key.borrowed(), holder, used);
        if queue.revoking.is_empty() {
            queue.wake(WaitsFor::ReadCopies);
            self.wake(cx, key);
        }
    }

    /// The oldest `limit` requests that wait for a record, and how many wait in all.
    pub fn waiters(&self, key: &OwnedKey, limit: usize) -> (Vec<Request>, usize) {
        let Some(queue) = self.queues.get(key) else { return (Vec::new(), 0) };
        (queue.requests().take(limit).map(|request| request.body.clone()).collect(), queue.len())
    }

    /// Whether some waiters of a record have been woken, and have yet to be tried.
    pub fn has_woken(&self, key: &OwnedKey) -> bool {
        self.queues.get(key).is_some_and(WaitQueue::has_woken)
    }

    /// Frees the record that the last answers shared, unless more of its watches are to be answered.
    pub fn drop_shared_image(&mut self) {
        if self.shared_image.key().is_some_and(|key| !self.has_woken(key)) {
            self.shared_image.clear();
        }
    }

    pub fn is_short_of_rsns(&self) -> bool {
        self.is_short_of_rsns
    }

    pub fn is_idle(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|&(at, _)| at)
    }

    /// A record whose waiters are due to be tried.
    pub fn pop_due(&mut self, now: Time) -> Option<OwnedKey> {
        self.next_deadline().filter(|&at| at <= now)?;
        self.deadlines.pop_first().map(|(_, key)| key)
    }
}

/// Tries a request on the record that has `header`, once this node's files allow that. A fetch
/// leaves the record in the files, so that looking at it costs Samba nothing.
#[inline]
fn attempt<S: Store>(
    cx: &mut Context<S>,
    key: &OwnedKey,
    header: &Header,
    request: &OwnerRequest,
    scratch: Scratch,
    first: bool,
) -> Attempt {
    if !check_in::is_lent_to(header, cx.cluster.me.node) {
        return request.attempt(cx, key, scratch, first);
    }
    let (borrowed, op) = (key.borrowed(), &request.body.op);
    let before = check_in::state(cx, &borrowed);
    let cleared = match op {
        _ if request.competes() => check_in::take_back(cx, &borrowed, None),
        Op::Fetch { .. } if before.is_checked_out => check_in::update(cx, &borrowed),
        // A release must never wait. So a remove succeeds even if a write in the file has replaced
        // its piece.
        _ => Ok(()),
    };
    let wait = match cleared {
        // Older requests may have waited for this, and must not be passed over.
        Ok(()) if scratch.pinned && check_in::state(cx, &borrowed) != before => {
            Wait { wakes_all: true, ..Wait::of(WaitsFor::Turn, None) }
        }
        Ok(()) => match request.attempt(cx, key, scratch, first) {
            Attempt::Waits(wait) if before.is_checked_out && !request.competes() => {
                Wait { until: wait.until.min(Some(cx.now + WATCH_INTERVAL)), ..wait }
            }
            tried => return tried,
        },
        Err(Obstacle::Busy(_)) if request.has_waited_out_files(cx.now) => {
            let why = "a process of Samba has locked the record; see `ctdb status`";
            return request.answer(cx, key.db, Reply::Error(Failure::new(Status::TIMEOUT, why)));
        }
        Err(Obstacle::Busy(until)) => Wait::of(WaitsFor::Files, Some(until)),
        Err(Obstacle::Failed(why)) => {
            let refusal = Reply::Error(Failure::new(Status::INTERNAL_ERROR, why));
            return request.answer(cx, key.db, refusal);
        }
    };
    cx.budget.charge(0);
    Attempt::Waits(wait)
}

/// Refuses the parked requests as far as the budget goes, and returns whether none is left. Samba
/// can work only on records that its node owns, so a checkout must not wait for those.
fn send_waiters_away<S: Store>(cx: &mut Context<S>, key: &OwnedKey, queue: &mut WaitQueue) -> bool {
    while let Some(request) = queue.pop_parked() {
        let why = "Samba on another node has taken the record";
        request.answer(cx, key.db, Reply::Error(Failure::new(Status::UNAVAILABLE, why)));
        cx.budget.charge(0);
        if cx.budget.is_spent() {
            return false;
        }
    }
    true
}

/// Wakes the requests that a change may have unblocked.
fn wake_freed(queue: &mut WaitQueue, freed: request::Freed) {
    match freed {
        request::Freed::All => queue.wake_all(),
        request::Freed::Some(causes) => causes.into_iter().for_each(|cause| queue.wake(cause)),
    }
}

/// Sees to it that a wait will end: read copies are asked back, and a lock's expiry is noticed.
fn prepare_wait<S: Store>(cx: &mut Context<S>, key: &OwnedKey, queue: &mut WaitQueue, wait: &Wait) {
    read_copies::revoke(cx, key, wait.revoke, &mut queue.revoking);
    queue.lock_expiry = wait.lock_expiry.or(queue.lock_expiry);
    if wait.wakes_all {
        queue.wake_all();
    }
}

/// Pins or unpins a record. Pinning one that is not stored creates it, vacant.
fn set_pinned<S: Store>(cx: &mut Context<S>, key: &OwnedKey, pinned: bool) {
    let key = key.borrowed();
    let mut header = cx.owned(&key).expect("a record with waiters stays here").header;
    header.flags.set(Flags::PINNED, pinned);
    cx.store.apply(&key, Change::Header(header));
}
