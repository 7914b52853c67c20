//! The calls that are under way, from when a client makes one until it is answered.
//!
//! Calls for one key wait in a queue, and only the first is sent, so that they share one search and
//! one migration. A call that the DMASTER *parks*, because it must wait there, makes room for the
//! next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use ctdb_protocol::limits::{MAX_IN_FLIGHT, MAX_RECORD};
use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Request, Status};
use ctdb_protocol::{ClientId, ConditionId, DbId, FastMap, Pieces, Rsn, Time};
use ltdb::Store;

use super::accounts::Accounts;
use super::call::{Call, RemoteLock, Stage};
use super::call_list::{CallList, Calls};
use super::lapses::Lapses;
use crate::api::Effect;
use crate::batch_release;
use crate::context::Context;
use crate::key::OwnedKey;

/// The most locks that a node's clients may hold on other nodes' records.
const MAX_REMOTE_LOCKS: usize = 256 * MAX_IN_FLIGHT;
/// How many of a dead client's remote locks are released in one go.
const RELEASE_SLICE: usize = 1024;

/// A client, one of its tickets, and the REQID of a call that it made with that ticket.
type Caller = (ClientId, u32, u32);

/// The requests of this node's clients.
#[derive(Default)]
pub struct Origin {
    pub(super) calls: Calls,
    callers: BTreeSet<Caller>,
    last_reqid: u32,
    pub(super) queues: FastMap<OwnedKey, KeyQueue>,
    /// By client and ticket. A *ticket* is the client's own REQID for the request that took the
    /// lock.
    pub(super) remote_locks: BTreeMap<(ClientId, u32), RemoteLock>,
    accounts: Accounts,
    lapses: Lapses,
    /// How many calls are *orphans*, whose answer nobody awaits.
    orphans: usize,
    /// How many of the orphans are refreshes.
    refreshes: usize,
    /// How many bytes the answers to refreshes have had, since this was last taken.
    pub refreshed_bytes: usize,
    /// The calls that back off, and until when.
    pub(super) backoffs: BTreeSet<(Time, u32)>,
    /// The keys whose first call can be sent, once their shard is entered.
    due: VecDeque<OwnedKey>,
    /// Whether every key may be due, because the node has not been serving.
    paused: bool,
    /// Where the pass of [`Self::expire`] goes on, among the calls and among the remote locks.
    unchecked: (Option<Caller>, Option<(ClientId, u32)>),
}

/// The calls for one key. It exists just while there are any.
#[derive(Default)]
pub(super) struct KeyQueue {
    /// The calls that are not parked. Only the first of them is under way.
    pub waiting: CallList,
    /// The calls that wait at the DMASTER, oldest first.
    pub parked: CallList,
    /// The parked calls for which a CANCEL is yet to be sent.
    pub cancels: VecDeque<u32>,
    /// The highest RSN with which the record has come to this node. A reply that was overtaken by
    /// such an arrival has nothing to add to it.
    pub arrived: Rsn,
}

impl Origin {
    /// Takes on a client's request.
    pub fn submit<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        client: ClientId,
        db: DbId,
        ticket: u32,
        request: Request,
    ) {
        cx.counters.client_requests += 1;
        let Request { key, mut op, timeout_ms, wait_ms, .. } = request;
        let undone = match &mut op {
            Op::Remove { condition, piece, .. } => {
                piece.take().filter(|_| *condition == ConditionId::UNDO)
            }
            _ => None,
        };
        let call = Call::new(OwnedKey::new(db, key), client, ticket, op, cx.now);
        let mut call = call.waiting(timeout_ms, wait_ms);
        let checked = self.check(&call).and_then(|()| self.check_fair_lock(cx, &mut call.op));
        match checked.and_then(|()| self.accounts.charge(&call, self.calls.len())) {
            Ok(()) => match undone {
                Some(undone) => self.undo(cx, call, undone),
                None => _ = self.enqueue(call),
            },
            Err(failure) => {
                answer_client(cx, &call, Reply::Error(failure));
                if call.op.unlocks() {
                    self.release(call.key, client, ticket, Op::Unlock, cx.now);
                }
            }
        }
    }

    /// Releases a lock or a piece of a client that is gone.
    pub fn release(&mut self, key: OwnedKey, client: ClientId, ticket: u32, op: Op, now: Time) {
        self.enqueue_orphan(Call::new(key, client, ticket, op, now));
    }

    /// Releases a slice of the fair locks whose time to live is over.
    pub fn release_lapsed(&mut self, now: Time) {
        for _ in 0..RELEASE_SLICE {
            let Some((key, client, remove)) = self.lapses.pop_due(now) else { return };
            self.release(key, client, 0, remove, now);
        }
    }

    /// Fetches a record for its shadow copy, unless the record is still at `rsn`.
    pub fn refresh(&mut self, key: OwnedKey, rsn: Rsn, now: Time) {
        let mut call = Call::new(key, ClientId(0), 0, Op::Fetch { after: Some(rsn) }, now);
        call.is_refresh = true;
        self.refreshes += 1;
        self.enqueue_orphan(call);
    }

    /// Withdraws the request that `client` made with `ticket`, since it no longer wants to wait.
    pub fn cancel<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        key: &OwnedKey,
        client: ClientId,
        ticket: u32,
    ) {
        if let Some(reqid) = self.find_ticket(key, client, ticket) {
            self.withdraw(cx, reqid);
        }
    }

    /// Takes back whatever the request that the client made with `ticket` has gained, or yet gains.
    fn undo<S: Store>(&mut self, cx: &mut Context<S>, mut undo: Call, ticket: u32) {
        let client = undo.route.client;
        if let Some(reqid) = self.find_ticket(&undo.key, client, ticket) {
            // An orphan releases what it gains, so the undo itself is left to find no piece.
            if !self.calls[&reqid].orphan {
                self.fail(cx, reqid, Status::CANCELLED.into());
            }
        } else if let Op::Remove { data, .. } = &undo.op
            && let Some(&id) = data.first_chunk()
        {
            let condition = ConditionId(u32::from_be_bytes(id));
            // No piece has a condition from here up, and such a remove has a meaning of its own.
            if condition < ConditionId::UNDO {
                undo.op =
                    Op::Remove { condition, data: data.slice(id.len()..), piece: Some(ticket) };
            }
        }
        // The undo is answered after this unlock, so the client's limit bounds these orphans too.
        self.release(undo.key.clone(), client, ticket, Op::Unlock, cx.now);
        undo.undoes = true;
        self.enqueue(undo);
    }

    fn find_ticket(&self, key: &OwnedKey, client: ClientId, ticket: u32) -> Option<u32> {
        self.calls_of(client, ticket..=ticket).find(|reqid| self.calls[reqid].key == *key)
    }

    fn calls_of(
        &self,
        client: ClientId,
        tickets: RangeInclusive<u32>,
    ) -> impl Iterator<Item = u32> {
        let callers = (client, *tickets.start(), 0)..=(client, *tickets.end(), u32::MAX);
        self.callers.range(callers).map(|&(_, _, reqid)| reqid)
    }

    /// Answers a call that is still under way with `failure`, and abandons it.
    fn fail<S: Store>(&mut self, cx: &mut Context<S>, reqid: u32, failure: Failure) {
        let (call, reply) = (&self.calls[&reqid], Reply::Error(failure));
        self.accounts.settle(call, &reply);
        answer_client(cx, call, reply);
        self.abandon(cx, reqid);
    }

    /// Abandons the calls of a client that is gone, and starts to release its remote locks. Returns
    /// how many locks and pieces it took through the daemon and kept.
    pub fn disconnect<S: Store>(&mut self, cx: &mut Context<S>, client: ClientId) -> i64 {
        let calls = self.calls_of(client, 0..=u32::MAX).filter(|reqid| !self.calls[reqid].orphan);
        for reqid in calls.collect::<Vec<_>>() {
            self.abandon(cx, reqid);
        }
        self.release_remote_locks(client, cx.now);
        self.lapses.disconnect(client);
        self.accounts.close(client).held
    }

    /// Releases a slice of the remote locks of a client that is gone. Returns whether it had any.
    pub fn release_remote_locks(&mut self, client: ClientId, now: Time) -> bool {
        let held = self.remote_locks.range((client, 0)..=(client, u32::MAX)).take(RELEASE_SLICE);
        let held: Vec<_> = held.map(|(&(_, ticket), lock)| (lock.key.clone(), ticket)).collect();
        let had_any = !held.is_empty();
        for (key, ticket) in held {
            self.release(key, client, ticket, Op::Unlock, now);
        }
        had_any
    }

    /// Does a slice of a pass that fails the requests that have waited too long, and forgets
    /// expired locks. Returns whether the pass is over.
    pub fn expire<S: Store>(&mut self, cx: &mut Context<S>) -> bool {
        let (now, slice) = (cx.now, cx.settings.slice);
        let (call, lock) = match self.unchecked {
            (None, None) => (Some(Caller::default()), Some(Default::default())),
            unchecked => unchecked,
        };
        let mut locks = lock.into_iter().flat_map(|from| self.remote_locks.range(from..));
        let expired = locks.by_ref().take(slice).filter(|(_, lock)| lock.expired <= now);
        let expired: Vec<_> = expired.map(|(&holder, _)| holder).collect();
        let mut callers = call.into_iter().flat_map(|from| self.callers.range(from..));
        let overdue = |&(_, _, reqid): &Caller| Some((reqid, self.calls[&reqid].overdue(now)?));
        let overdue: Vec<_> = callers.by_ref().take(slice).filter_map(overdue).collect();
        self.unchecked = (callers.next().copied(), locks.next().map(|(&holder, _)| holder));

        expired.iter().for_each(|holder| _ = self.remote_locks.remove(holder));
        overdue.into_iter().for_each(|(reqid, failure)| self.fail(cx, reqid, failure));
        self.unchecked == (None, None)
    }

    /// The key of the request with this REQID.
    pub fn key_of(&self, reqid: u32) -> Option<&OwnedKey> {
        self.calls.get(&reqid).map(|call| &call.key)
    }

    /// Whether a reply may yet come for this key.
    pub fn is_busy_with(&self, key: &OwnedKey) -> bool {
        self.queues.contains_key(key)
    }

    /// How many requests are under way that nobody awaits.
    pub fn orphans(&self) -> usize {
        self.orphans
    }

    pub fn refreshes(&self) -> usize {
        self.refreshes
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.queues.is_empty()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        if !self.due.is_empty() {
            return Some(Time::ZERO);
        }
        self.backoffs.first().map(|it| it.0).into_iter().chain(self.lapses.next_deadline()).min()
    }

    /// Sends nothing more while the node does not serve. Every key is due once it does.
    pub fn pause(&mut self) {
        self.due.clear();
        self.paused = true;
    }

    /// Has the first call of `key` sent later, since the budget is spent.
    pub(super) fn put_off(&mut self, key: &OwnedKey) {
        self.due.push_back(key.clone());
    }

    /// A key whose first call is ready to be sent.
    pub fn pop_due(&mut self, now: Time) -> Option<OwnedKey> {
        if std::mem::take(&mut self.paused) {
            self.due = self.queues.keys().cloned().collect();
        }
        while self.due.is_empty()
            && let Some(&(until, reqid)) = self.backoffs.first()
            && until <= now
        {
            self.backoffs.pop_first();
            if let Some(call) = self.calls.get_mut(&reqid).filter(|c| c.stage == Stage::BackingOff)
            {
                call.stage = Stage::Unsent;
                self.due.push_back(call.key.clone());
            }
        }
        self.due.pop_front()
    }

    fn check(&self, call: &Call) -> Result<(), Failure> {
        match &call.op {
            Op::Remove { condition: batch_release::CONDITION, .. } => Err(Status::NOT_HELD.into()),
            Op::Append { condition: batch_release::CONDITION, .. } => Err(Failure::new(
                Status::INVALID,
                "this version has no built-in condition of that id",
            )),
            _ if call.bytes > call.key.bytes.len() + MAX_RECORD => {
                Err(Failure::new(Status::TOO_LARGE, "a record holds at most 16 MiB"))
            }
            Op::FetchLocked { .. } if self.remote_locks.len() >= MAX_REMOTE_LOCKS => {
                Err(Failure::new(Status::OVERFLOW, "this node's clients hold too many locks"))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a fair lock while its record could come to a member that knows no claims.
    fn check_fair_lock<S>(&self, cx: &Context<S>, op: &mut Op) -> Result<(), Failure> {
        if !matches!(op, Op::Append { condition: ConditionId::LOCK, .. }) {
            return Ok(());
        }
        cx.cluster.require_upgraded(cx.cluster.roster.nodes(), "serve such locks")?;
        self.lapses.admit(op)
    }

    fn enqueue_orphan(&mut self, mut call: Call) -> u32 {
        call.orphan = true;
        self.orphans += 1;
        self.enqueue(call)
    }

    /// Adds a call behind the others for its key, and returns its REQID.
    fn enqueue(&mut self, mut call: Call) -> u32 {
        let holder = (call.route.client, call.route.ticket);
        let lock = if call.op.unlocks() { self.remote_locks.remove(&holder) } else { None };
        call.route.known = lock.as_ref().map_or(Rsn(0), |lock| lock.base);
        call.begun |= lock.is_some();
        let reqid = lock.map(|lock| lock.reqid).filter(|reqid| !self.calls.contains_key(reqid));
        let reqid = reqid.unwrap_or_else(|| self.fresh_reqid());

        self.accounts.bytes += call.bytes;
        self.lapses.handle_call(&call);
        let queue = self.queues.entry(call.key.clone()).or_default();
        if queue.waiting.is_empty() {
            self.due.push_back(call.key.clone());
        }
        self.calls.insert(reqid, call);
        self.callers.insert((holder.0, holder.1, reqid));
        queue.waiting.push_back(&mut self.calls, reqid);
        reqid
    }

    /// A call keeps its REQID until its one answer comes, so no answer can meet the wrong call.
    fn fresh_reqid(&mut self) -> u32 {
        loop {
            self.last_reqid = self.last_reqid.wrapping_add(1);
            if self.last_reqid != 0 && !self.calls.contains_key(&self.last_reqid) {
                return self.last_reqid;
            }
        }
    }

    /// Makes a call an orphan, so that whatever it still gains is released again.
    fn abandon<S: Store>(&mut self, cx: &mut Context<S>, reqid: u32) {
        self.call(reqid).orphan = true;
        self.orphans += 1;
        self.withdraw(cx, reqid);
    }

    fn withdraw<S: Store>(&mut self, cx: &mut Context<S>, reqid: u32) {
        let call = self.call(reqid);
        call.withdrawn = true;
        let (key, is_parked) = (call.key.clone(), call.is_parked);
        if call.can_be_dropped() {
            self.finish(cx, reqid, Reply::Error(Status::CANCELLED.into()));
        } else if let Some(queue) = self.queues.get_mut(&key).filter(|_| is_parked) {
            queue.cancels.push_back(reqid);
        }
        self.due.push_back(key);
    }

    /// Ends a call, and gives its client the answer.
    pub(super) fn finish<S: Store>(&mut self, cx: &mut Context<S>, reqid: u32, reply: Reply) {
        let call = &self.calls[&reqid];
        let queue = self.queues.get_mut(&call.key).expect("every call is in its key's queue");
        let list = if call.is_parked { &mut queue.parked } else { &mut queue.waiting };
        list.remove(&mut self.calls, reqid);
        let call = self.calls.remove(&reqid).expect("a call finishes once");
        self.callers.remove(&(call.route.client, call.route.ticket, reqid));
        self.accounts.bytes -= call.bytes;
        self.lapses.handle_answer(&call, &reply, cx.now);
        if queue.waiting.is_empty() && queue.parked.is_empty() {
            self.queues.remove(&call.key);
        }
        if !call.orphan {
            self.accounts.settle(&call, &reply);
            return answer_client(cx, &call, reply);
        }
        self.orphans -= 1;
        self.refreshes -= usize::from(call.is_refresh);
        if let Some(packed) = batch_release::pieces_of(&call.op).filter(|_| reply != Reply::Removed)
        {
            // The DMASTER is too old for a batch. Its pieces have left the shadow copy already.
            let mut previous = None;
            for piece in Pieces(packed) {
                let op = batch_release::single(&piece);
                let mut single = Call::new(call.key.clone(), piece.owner, piece.ticket, op, cx.now);
                single.begun = true;
                let reqid = self.enqueue_orphan(single);
                // They go first, or the record could arrive with them in it and fill a later batch.
                let queue = self.queues.get_mut(&call.key).expect("a call was just added to it");
                queue.waiting.remove(&mut self.calls, reqid);
                queue.waiting.insert_after(&mut self.calls, previous.replace(reqid), reqid);
            }
        }
        let undo = match (call.op, reply) {
            (_, Reply::Locked(_)) => Op::Unlock,
            (Op::Append { condition, data, .. }, Reply::Appended(_)) => {
                Op::Remove { condition, data, piece: Some(call.route.ticket) }
            }
            _ => return,
        };
        self.release(call.key, call.route.client, call.route.ticket, undo, cx.now);
    }

    pub(super) fn call(&mut self, reqid: u32) -> &mut Call {
        self.calls.get_mut(&reqid).expect("the call is under way")
    }

    pub(super) fn find(&self, wanted: impl Fn(&Call) -> bool) -> Vec<u32> {
        self.calls.iter().filter(|(_, call)| wanted(call)).map(|(&reqid, _)| reqid).collect()
    }
}

fn answer_client<S>(cx: &mut Context<S>, call: &Call, reply: Reply) {
    let reply = match reply {
        Reply::Error(Failure { status: Status::NOT_HELD, .. }) if call.undoes => Reply::Removed,
        reply => reply,
    };
    let message = Message::local(call.key.db, call.route.ticket, Body::Reply(reply));
    cx.outbox.effects.push_back(Effect::Reply(call.route.client, message));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reqid_that_wraps_passes_over_those_that_await_a_reply() {
        let mut origin = Origin::default();
        for last_reqid in [0, u32::MAX - 1, u32::MAX] {
            origin.last_reqid = last_reqid;
            let key = OwnedKey::new(DbId(1), "key".into());
            origin.release(key, ClientId(1), 1, Op::Unlock, Time::ZERO);
        }
        let mut reqids = origin.find(|_| true);
        reqids.sort_unstable();
        assert_eq!(reqids, [1, 2, u32::MAX]);
    }
}
