//! The DMASTER's part: carrying requests out, and keeping those that must wait in order.
//!
//! Requests of this node's own clients come here just as other nodes' do. A record that somebody
//! waits for is *pinned*: it does not migrate, and the bypass does not change it, so no waiter
//! misses a change.

mod fanout;
pub mod handover;
pub mod read_copies;
mod request;

use std::collections::{BTreeSet, VecDeque};

use ctdb_protocol::message::{Failure, Op, Reply, Request, Status};
use ctdb_protocol::{FastMap, NodeSet, Time, Vnn};
use ltdb::{Change, Flags, Store};

use self::fanout::SharedImage;
use self::handover::Usage;
use self::request::{Attempt, OwnerRequest};
use crate::context::Context;
use crate::key::OwnedKey;

/// The requests that wait at this node's records.
#[derive(Default)]
pub struct Owner {
    queues: FastMap<OwnedKey, WaitQueue>,
    /// For each queue, when a waiter's time or a lock runs out.
    deadlines: BTreeSet<(Time, OwnedKey)>,
    shared_image: SharedImage,
}

/// The waiters of one record. It exists just while the record is pinned.
#[derive(Default)]
struct WaitQueue {
    waiters: VecDeque<OwnerRequest>,
    /// The holders of read copies that have been asked to give them up, and have not yet answered.
    revoking: NodeSet,
    /// When to try the waiters again. It stays set once it has passed, until they are tried.
    deadline: Option<Time>,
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
        if self.queues.get(key).and_then(|queue| queue.deadline).is_some_and(|at| at <= cx.now) {
            self.wake(cx, key);
        }
        let borrowed = key.borrowed();
        let stored = cx.store.get(&borrowed);
        let (is_new, dmaster) = (stored.is_none(), stored.unwrap_or_default().header.dmaster);
        let Some(record) = cx.cluster.view.owned(&borrowed, stored) else {
            let redirect = handover::redirect(cx, &borrowed, dmaster, request.route.hops);
            return cx.reply(src, key.db, reqid, redirect);
        };
        let usage = Usage::of(&record, is_new);
        let request = OwnerRequest::new(src, reqid, request, cx.now);
        if handover::is_due(cx, &borrowed, usage, &request) {
            return handover::give_up(cx, key, src, reqid);
        }

        let mut new_queue = WaitQueue::default();
        let queue = self.queues.get_mut(key).unwrap_or(&mut new_queue);
        match request.attempt(cx, key, &mut self.shared_image, true) {
            Attempt::Answered { changed } => {
                let deleted = changed && matches!(request.body.op, Op::Delete);
                if changed && usage.header.flags.has(Flags::PINNED) {
                    self.wake(cx, key);
                } else if deleted && src != cx.cluster.vnn() {
                    handover::give_back(cx, key);
                }
            }
            Attempt::Waits { until, revoke } => {
                cx.reply(src, key.db, reqid, Reply::Parked);
                cx.counters.waits += 1;
                queue.waiters.push_back(request);
                read_copies::revoke(cx, key, revoke, &mut queue.revoking);
                let deadline = until.into_iter().chain(queue.deadline).min();
                if !new_queue.waiters.is_empty() {
                    self.queues.insert(key.clone(), new_queue);
                    set_pinned(cx, key, true);
                }
                self.set_deadline(key, deadline);
            }
        }
    }

    /// Answers every waiter that can now be answered, oldest first.
    pub fn wake<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        let deadline = loop {
            // One waiter's change can unblock an older one, which must go before the younger ones.
            let (mut deadline, mut passed, mut again) = (None, false, false);
            queue.waiters.retain(|waiter| {
                if again {
                    return true;
                }
                match waiter.attempt(cx, key, &mut self.shared_image, false) {
                    Attempt::Answered { changed } => {
                        again = changed && passed;
                        false
                    }
                    Attempt::Waits { until, revoke } => {
                        read_copies::revoke(cx, key, revoke, &mut queue.revoking);
                        deadline = until.into_iter().chain(deadline).min();
                        passed = true;
                        true
                    }
                }
            });
            if !again {
                break deadline;
            }
        };
        let done = queue.waiters.is_empty() && queue.revoking.is_empty();
        self.set_deadline(key, deadline);
        if done {
            self.queues.remove(key);
            set_pinned(cx, key, false);
        }
    }

    /// Withdraws a request, if it still waits.
    pub fn cancel<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, src: Vnn, reqid: u32) {
        let Some(WaitQueue { waiters, .. }) = self.queues.get_mut(key) else { return };
        let Some(place) = waiters.iter().position(|w| (w.src, w.reqid) == (src, reqid)) else {
            return;
        };
        waiters.remove(place);
        cx.reply(src, key.db, reqid, Reply::Error(Failure::from(Status::CANCELLED)));
        if waiters.is_empty() {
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
            self.wake(cx, key);
        }
    }

    /// The requests that wait for a record, oldest first.
    pub fn waiters(&self, key: &OwnedKey) -> impl Iterator<Item = &Request> {
        let waiters = self.queues.get(key).into_iter().flat_map(|queue| &queue.waiters);
        waiters.map(|waiter| &waiter.body)
    }

    /// Frees the record that the last answers shared.
    pub fn drop_shared_image(&mut self) {
        self.shared_image.clear();
    }

    pub fn is_idle(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|&(at, _)| at)
    }

    /// A record whose waiters are due to be woken.
    pub fn pop_due(&mut self, now: Time) -> Option<OwnedKey> {
        self.next_deadline().filter(|&at| at <= now)?;
        self.deadlines.pop_first().map(|(_, key)| key)
    }

    fn set_deadline(&mut self, key: &OwnedKey, deadline: Option<Time>) {
        let Some(queue) = self.queues.get_mut(key).filter(|queue| queue.deadline != deadline)
        else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut queue.deadline, deadline) {
            self.deadlines.remove(&(old, key.clone()));
        }
        self.deadlines.extend(deadline.map(|at| (at, key.clone())));
    }
}

/// Pins or unpins a record. Pinning one that is not stored creates it, vacant.
fn set_pinned<S: Store>(cx: &mut Context<S>, key: &OwnedKey, pinned: bool) {
    let key = key.borrowed();
    let mut header = cx.owned(&key).expect("a record with waiters stays here").header;
    header.flags.set(Flags::PINNED, pinned);
    cx.store.apply(&key, Change::Header(header));
}
