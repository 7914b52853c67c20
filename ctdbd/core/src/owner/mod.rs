//! The DMASTER's part: carrying requests out, and keeping those that must wait in order.
//!
//! Requests of this node's own clients come here just as other nodes' do. A record that somebody
//! waits for is marked ATTENDED: it does not migrate, and the bypass does not change it, so no
//! trigger is missed.

pub mod fanout;
pub mod handover;
pub mod lending;
mod visitor;

use std::collections::{BTreeSet, VecDeque};

use ctdb_protocol::message::{Failure, Op, Reply, Request, Status};
use ctdb_protocol::{FastMap, NodeSet, Time, Vnn};
use ltdb::{Change, Flags, Store};

use self::handover::Standing;
use self::visitor::{Attempt, Visitor};
use super::name::Name;
use super::site::Site;

/// Everybody who waits at this node's records.
#[derive(Default)]
pub struct Owner {
    queues: FastMap<Name, Queue>,
    /// For each queue, when a waiter's time or a lock runs out.
    alarms: BTreeSet<(Time, Name)>,
}

/// The waiters of one record. It exists just while the record is ATTENDED.
#[derive(Default)]
struct Queue {
    waiters: VecDeque<Visitor>,
    /// The holders of read copies that have been asked to give them up, and have not yet answered.
    revoking: NodeSet,
    /// It stays set once it has gone off, until the waiters are woken.
    alarm: Option<Time>,
}

impl Owner {
    /// Answers a request from `src`, parks it, or hands the record over.
    pub fn serve<S: Store>(
        &mut self,
        site: &mut Site<S>,
        name: &Name,
        src: Vnn,
        reqid: u32,
        request: Request,
    ) {
        // A lock that has just expired is for those who have waited, whichever job came first.
        if self.queues.get(name).and_then(|queue| queue.alarm).is_some_and(|at| at <= site.now) {
            self.wake(site, name);
        }
        let key = name.key();
        let stored = site.store.get(&key);
        let (is_new, hint) = (stored.is_none(), stored.map(|copy| copy.header.dmaster));
        let Some(record) = site.view.owned(&key, stored) else {
            let redirect = handover::redirect(site, &key, hint, request.route.hops);
            return site.reply(src, name.db, reqid, redirect);
        };
        let standing = Standing::of(&record, is_new);
        let visitor = Visitor::new(src, reqid, request, site.now);
        if handover::is_due(site, &key, standing, &visitor) {
            return handover::give_up(site, name, src, reqid);
        }

        let mut unparked = Queue::default();
        let queue = self.queues.get_mut(name).unwrap_or(&mut unparked);
        match visitor.attempt(site, name, true) {
            Attempt::Answered { changed } => {
                let deleted = changed && matches!(visitor.request.op, Op::Delete);
                if changed && standing.header.flags.has(Flags::ATTENDED) {
                    self.wake(site, name);
                } else if deleted && src != site.view.vnn {
                    handover::give_back(site, name);
                }
            }
            Attempt::Waits { until, revoke } => {
                site.reply(src, name.db, reqid, Reply::Parked);
                site.counters.waits += 1;
                queue.waiters.push_back(visitor);
                lending::revoke(site, name, revoke, &mut queue.revoking);
                let alarm = until.into_iter().chain(queue.alarm).min();
                if !unparked.waiters.is_empty() {
                    self.queues.insert(name.clone(), unparked);
                    mark(site, name, true);
                }
                self.set_alarm(name, alarm);
            }
        }
    }

    /// Answers every waiter that can now be answered, oldest first.
    pub fn wake<S: Store>(&mut self, site: &mut Site<S>, name: &Name) {
        let Some(queue) = self.queues.get_mut(name) else { return };
        let alarm = loop {
            // A waiter's change can free one that is ahead of it, and that one has the first claim.
            let (mut alarm, mut passed, mut again) = (None, false, false);
            queue.waiters.retain(|waiter| {
                if again {
                    return true;
                }
                match waiter.attempt(site, name, false) {
                    Attempt::Answered { changed } => {
                        again = changed && passed;
                        false
                    }
                    Attempt::Waits { until, revoke } => {
                        lending::revoke(site, name, revoke, &mut queue.revoking);
                        alarm = until.into_iter().chain(alarm).min();
                        passed = true;
                        true
                    }
                }
            });
            if !again {
                break alarm;
            }
        };
        let done = queue.waiters.is_empty() && queue.revoking.is_empty();
        self.set_alarm(name, alarm);
        if done {
            self.queues.remove(name);
            mark(site, name, false);
        }
    }

    /// Withdraws a request, if it still waits.
    pub fn cancel<S: Store>(&mut self, site: &mut Site<S>, name: &Name, src: Vnn, reqid: u32) {
        let Some(Queue { waiters, .. }) = self.queues.get_mut(name) else { return };
        let Some(place) = waiters.iter().position(|w| (w.src, w.reqid) == (src, reqid)) else {
            return;
        };
        waiters.remove(place);
        site.reply(src, name.db, reqid, Reply::Error(Failure::from(Status::CANCELLED)));
        if waiters.is_empty() {
            self.wake(site, name);
        }
    }

    /// The node `src` has given up its read copy.
    pub fn revoked<S: Store>(&mut self, site: &mut Site<S>, name: &Name, src: Vnn, used: bool) {
        let holder = site.roster.by_vnn(src).map(|member| member.peer.node);
        let (Some(holder), Some(queue)) = (holder, self.queues.get_mut(name)) else { return };
        queue.revoking.remove(holder);
        lending::returned(site, &name.key(), holder, used);
        if queue.revoking.is_empty() {
            self.wake(site, name);
        }
    }

    /// Who waits for a record, in order.
    pub fn waiters(&self, name: &Name) -> impl Iterator<Item = &Request> {
        let waiters = self.queues.get(name).into_iter().flat_map(|queue| &queue.waiters);
        waiters.map(|waiter| &waiter.request)
    }

    pub fn is_idle(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn next_alarm(&self) -> Option<Time> {
        self.alarms.first().map(|&(at, _)| at)
    }

    /// A record whose waiters are due to be woken.
    pub fn pop_alarm(&mut self, now: Time) -> Option<Name> {
        self.next_alarm().filter(|&at| at <= now)?;
        self.alarms.pop_first().map(|(_, name)| name)
    }

    fn set_alarm(&mut self, name: &Name, alarm: Option<Time>) {
        let Some(queue) = self.queues.get_mut(name).filter(|queue| queue.alarm != alarm) else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut queue.alarm, alarm) {
            self.alarms.remove(&(old, name.clone()));
        }
        self.alarms.extend(alarm.map(|at| (at, name.clone())));
    }
}

/// Sets or clears ATTENDED. To wait for a record that is not stored creates it, vacant.
fn mark<S: Store>(site: &mut Site<S>, name: &Name, attended: bool) {
    let key = name.key();
    let record = site.view.owned(&key, site.store.get(&key));
    let mut header = record.expect("a record with waiters does not migrate").header;
    header.flags.set(Flags::ATTENDED, attended);
    site.store.apply(&key, Change::Header(header));
}
