//! The part of the node where a request starts: it finds the record, and sees the request through.
//!
//! Requests for one key stand in a line, and only the first is under way, so that they share one
//! search and one migration. A request that the DMASTER parks steps out of the line.

mod accounts;
mod call;
mod notes;
mod resend;
mod routing;

use std::collections::{BTreeSet, VecDeque};

use ctdb_protocol::limits::{MAX_IN_FLIGHT, MAX_RECORD};
use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Request, Status};
use ctdb_protocol::{ClientId, DbId, FastMap, Rsn, Time};
use ltdb::Store;

use self::accounts::Accounts;
use self::call::{Call, RemoteLock, Stage};
use super::Effect;
use super::name::Name;
use super::site::Site;

/// The most locks that a node's clients may hold on other nodes' records.
const MAX_REMOTE_LOCKS: usize = 256 * MAX_IN_FLIGHT;

/// The requests of this node's clients.
#[derive(Default)]
pub struct Origin {
    /// By the REQID that they have between daemons.
    calls: FastMap<u32, Call>,
    last_reqid: u32,
    lines: FastMap<Name, Line>,
    /// By client and ticket.
    locks: FastMap<(ClientId, u32), RemoteLock>,
    accounts: Accounts,
    /// How many calls nobody awaits.
    orphans: usize,
    /// The calls that rest, and until when.
    resting: BTreeSet<(Time, u32)>,
    /// The keys whose line can move, once their shard is entered.
    due: VecDeque<Name>,
    /// Whether any line may be due, since the node has not been serving.
    paused: bool,
}

/// The calls for one key. It exists just while there are any.
#[derive(Default)]
struct Line {
    queue: VecDeque<u32>,
    /// Those that wait at the DMASTER, oldest first.
    parked: VecDeque<u32>,
    /// Those of them that it is yet to be told to drop.
    cancels: Vec<u32>,
    /// The highest RSN with which the record has come to this node. A reply that was overtaken by
    /// such an arrival has nothing to add to it.
    arrived: Rsn,
}

impl Origin {
    /// Takes on a client's request.
    pub fn submit<S: Store>(
        &mut self,
        site: &mut Site<S>,
        client: ClientId,
        db: DbId,
        ticket: u32,
        request: Request,
    ) {
        site.counters.client_requests += 1;
        let Request { key, mut op, timeout_ms, wait_ms, .. } = request;
        if let Op::Remove { piece, .. } = &mut op {
            *piece = None;
        }
        let call = Call::new(Name::new(db, key), client, ticket, op, site.now);
        let call = call.waiting(timeout_ms, wait_ms);
        match self.check(&call).and_then(|()| self.accounts.open(&call)) {
            Ok(()) => self.enqueue(call),
            Err(failure) => {
                tell(site, &call, Reply::Error(failure));
                if call.op.unlocks() {
                    self.release(call.name, client, ticket, Op::Unlock, site.now);
                }
            }
        }
    }

    /// Releases a lock or a piece of a client that is gone.
    pub fn release(&mut self, name: Name, client: ClientId, ticket: u32, op: Op, now: Time) {
        let mut call = Call::new(name, client, ticket, op, now);
        call.orphan = true;
        self.orphans += 1;
        self.enqueue(call);
    }

    /// A client no longer wants to wait for its request.
    pub fn cancel<S: Store>(&mut self, site: &mut Site<S>, name: &Name, client: ClientId, id: u32) {
        let Some(line) = self.lines.get(name) else { return };
        let found = line.parked.iter().chain(&line.queue).copied().find(|reqid| {
            let route = self.calls[reqid].route;
            (route.client, route.ticket) == (client, id)
        });
        if let Some(reqid) = found {
            self.withdraw(site, reqid);
        }
    }

    /// A client is gone. Returns how many locks and pieces it took through the daemon and kept.
    pub fn disconnect<S: Store>(&mut self, site: &mut Site<S>, client: ClientId) -> i64 {
        let account = self.accounts.close(client);
        if account.calls > 0 {
            for reqid in self.find(|call| call.route.client == client && !call.orphan) {
                self.abandon(site, reqid);
            }
        }
        let held = self.locks.iter().filter(|((holder, _), _)| *holder == client);
        let held: Vec<_> = held.map(|(&(_, ticket), lock)| (lock.name.clone(), ticket)).collect();
        for (name, ticket) in held {
            self.release(name, client, ticket, Op::Unlock, site.now);
        }
        account.held
    }

    /// Fails the requests that have waited too long, and forgets expired locks.
    pub fn expire<S: Store>(&mut self, site: &mut Site<S>) {
        let now = site.now;
        self.locks.retain(|_, lock| now < lock.expired);
        for reqid in self.find(|call| call.overdue(now).is_some()) {
            let call = &self.calls[&reqid];
            let reply = Reply::Error(call.overdue(now).expect("it was just found overdue"));
            self.accounts.settle(call, &reply);
            tell(site, call, reply);
            self.abandon(site, reqid);
        }
    }

    /// The key of the request with this REQID.
    pub fn name_of(&self, reqid: u32) -> Option<&Name> {
        self.calls.get(&reqid).map(|call| &call.name)
    }

    /// Whether a reply may yet come for this key.
    pub fn is_busy_with(&self, name: &Name) -> bool {
        self.lines.contains_key(name)
    }

    /// How many requests are under way that nobody awaits.
    pub fn orphans(&self) -> usize {
        self.orphans
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.lines.is_empty()
    }

    pub fn next_alarm(&self) -> Option<Time> {
        self.resting.first().map(|&(until, _)| until)
    }

    /// The node does not serve, so no line can move. They are all due once it does.
    pub fn pause(&mut self) {
        self.due.clear();
        self.paused = true;
    }

    /// A key whose line is to be moved on with [`Self::advance`].
    pub fn pop_due(&mut self, now: Time) -> Option<Name> {
        if std::mem::take(&mut self.paused) {
            self.due = self.lines.keys().cloned().collect();
        }
        while let Some(&(until, reqid)) = self.resting.first()
            && until <= now
        {
            self.resting.pop_first();
            if let Some(call) = self.calls.get_mut(&reqid).filter(|c| c.stage == Stage::Resting) {
                call.stage = Stage::Unsent;
                self.due.push_back(call.name.clone());
            }
        }
        self.due.pop_front()
    }

    fn check(&self, call: &Call) -> Result<(), Failure> {
        match &call.op {
            _ if call.weight > call.name.bytes.len() + MAX_RECORD => {
                Err(Failure::new(Status::TOO_LARGE, "a record holds at most 16 MiB"))
            }
            Op::FetchLocked { .. } if self.locks.len() >= MAX_REMOTE_LOCKS => {
                Err(Failure::new(Status::OVERFLOW, "this node's clients hold too many locks"))
            }
            _ => Ok(()),
        }
    }

    fn enqueue(&mut self, mut call: Call) {
        let holder = (call.route.client, call.route.ticket);
        let lock = if call.op.unlocks() { self.locks.remove(&holder) } else { None };
        call.route.known = lock.as_ref().map_or(Rsn(0), |lock| lock.base);
        call.begun = lock.is_some();
        let reqid = lock.map(|lock| lock.reqid).filter(|reqid| !self.calls.contains_key(reqid));
        let reqid = reqid.unwrap_or_else(|| self.fresh_reqid());

        self.accounts.bytes += call.weight;
        let line = self.lines.entry(call.name.clone()).or_default();
        if line.queue.is_empty() {
            self.due.push_back(call.name.clone());
        }
        line.queue.push_back(reqid);
        self.calls.insert(reqid, call);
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

    fn abandon<S: Store>(&mut self, site: &mut Site<S>, reqid: u32) {
        self.call(reqid).orphan = true;
        self.orphans += 1;
        self.withdraw(site, reqid);
    }

    fn withdraw<S: Store>(&mut self, site: &mut Site<S>, reqid: u32) {
        let call = self.call(reqid);
        call.withdrawn = true;
        let name = call.name.clone();
        if call.is_void() {
            self.finish(site, reqid, Reply::Error(Status::CANCELLED.into()));
        } else if let Some(line) = self.lines.get_mut(&name).filter(|l| l.parked.contains(&reqid)) {
            line.cancels.push(reqid);
        }
        self.due.push_back(name);
    }

    /// Ends a call, and gives its client the answer.
    fn finish<S: Store>(&mut self, site: &mut Site<S>, reqid: u32, reply: Reply) {
        let call = self.calls.remove(&reqid).expect("a call finishes once");
        self.accounts.bytes -= call.weight;
        let line = self.lines.get_mut(&call.name).expect("a call stands in its key's line");
        for calls in [&mut line.queue, &mut line.parked] {
            if let Some(place) = calls.iter().position(|&other| other == reqid) {
                calls.remove(place);
                break;
            }
        }
        if line.queue.is_empty() && line.parked.is_empty() {
            self.lines.remove(&call.name);
        }
        if !call.orphan {
            self.accounts.settle(&call, &reply);
            return tell(site, &call, reply);
        }
        self.orphans -= 1;
        let undo = match (call.op, reply) {
            (_, Reply::Locked(_)) => Op::Unlock,
            (Op::Append { condition, data, .. }, Reply::Appended(_)) => {
                Op::Remove { condition, data, piece: Some(call.route.ticket) }
            }
            _ => return,
        };
        self.release(call.name, call.route.client, call.route.ticket, undo, site.now);
    }

    fn call(&mut self, reqid: u32) -> &mut Call {
        self.calls.get_mut(&reqid).expect("the call is under way")
    }

    fn find(&self, wanted: impl Fn(&Call) -> bool) -> Vec<u32> {
        self.calls.iter().filter(|(_, call)| wanted(call)).map(|(&reqid, _)| reqid).collect()
    }
}

fn tell<S>(site: &mut Site<S>, call: &Call, reply: Reply) {
    let message = Message::local(call.name.db, call.route.ticket, Body::Reply(reply));
    site.effects.push_back(Effect::Reply(call.route.client, message));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reqid_that_wraps_passes_over_those_that_await_a_reply() {
        let mut origin = Origin::default();
        for last_reqid in [0, u32::MAX - 1, u32::MAX] {
            origin.last_reqid = last_reqid;
            let name = Name::new(DbId(1), "key".into());
            origin.release(name, ClientId(1), 1, Op::Unlock, Time::ZERO);
        }
        let mut reqids = origin.find(|_| true);
        reqids.sort_unstable();
        assert_eq!(reqids, [1, 2, u32::MAX]);
    }
}
