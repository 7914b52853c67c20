//! Normal operation: enters each record's shard, and then calls the part that has work there.
//!
//! The daemon never waits for a shard. Work that cannot start yet, because a client is in the
//! shard, the node does not serve or the turn's budget is spent, stays in that shard's backlog, in
//! order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ctdb_protocol::message::{Body, Failure, Message, Reply, Status, Upkeep};
use ctdb_protocol::{Peer, Time, Vnn};
use ltdb::Store;

use crate::budget::Budget;
use crate::cluster::Cluster;
use crate::context::Context;
use crate::key::OwnedKey;
use crate::origin::{Origin, routing};
use crate::owner::{Owner, handover, read_copies};
use crate::scan::SHARD_RETRY;

#[derive(Default)]
pub struct Dispatcher {
    pub origin: Origin,
    pub owner: Owner,
    /// The jobs that wait, by shard. Each node has one request for a key under way at a time, which
    /// bounds them.
    backlog: BTreeMap<usize, VecDeque<(OwnedKey, Job)>>,
    /// The shard whose backlog goes first. They take turns, so that a busy one starves no other.
    next_shard: usize,
    /// The read copies that are revoked but still held: when to try again, and for which DMASTER.
    revocations: BTreeSet<(Time, OwnedKey, Vnn)>,
}

enum Job {
    /// Handle a message from another node.
    Handle(Peer, Message),
    /// Send the next of the local requests for the key.
    Advance,
    /// Try the requests that wait at the record.
    Wake,
    /// Try again to give a read copy back to this DMASTER.
    GiveUp(Vnn),
    /// Ask for all copies of the record back.
    Recall,
}

impl Dispatcher {
    /// Takes another node's message about one record.
    pub fn handle<S: Store>(&mut self, cx: &mut Context<S>, from: Peer, message: Message) {
        let key = match &message.body {
            Body::Reply(_) => self.origin.key_of(message.reqid).cloned(),
            Body::Request(request) => {
                cx.counters.requests_received += 1;
                Some(OwnedKey::new(message.db, request.key.clone()))
            }
            Body::Cancel { key }
            | Body::RequestDmaster { key, .. }
            | Body::Upkeep(Upkeep::Revoke(key) | Upkeep::Revoked { key, .. }) => {
                Some(OwnedKey::new(message.db, key.clone()))
            }
            _ => None,
        };
        if let Some(key) = key {
            self.submit(cx, key, Job::Handle(from, message));
        }
    }

    /// Does all the work that has become possible or due.
    pub fn run<S: Store>(&mut self, cx: &mut Context<S>) {
        if !self.backlog.is_empty() && !cx.budget.is_spent() {
            self.run_backlog(cx);
        }
        // Even filing jobs in the backlog takes time, and any number of keys can be due at once.
        for _ in 0..cx.settings.slice {
            let Some(key) = self.owner.pop_due(cx.now) else { break };
            self.submit(cx, key, Job::Wake);
        }
        while self.revocations.first().is_some_and(|&(at, ..)| at <= cx.now)
            && let Some((_, key, dmaster)) = self.revocations.pop_first()
        {
            self.submit(cx, key, Job::GiveUp(dmaster));
        }
        if !cx.serves() {
            return self.origin.pause();
        }
        self.origin.release_lapsed(cx.now);
        for _ in 0..cx.settings.slice {
            let Some(key) = self.origin.pop_due(cx.now) else { break };
            self.submit(cx, key, Job::Advance);
        }
    }

    /// Forgets the waiters when the node stops serving, since their own nodes will ask again.
    pub fn freeze(&mut self) {
        self.owner = Owner::default();
        self.revocations.clear();
    }

    /// Asks for all copies of a record back, so that it can be collected.
    pub fn recall<S: Store>(&mut self, cx: &mut Context<S>, key: OwnedKey) {
        self.submit(cx, key, Job::Recall);
    }

    /// Whether every message that has arrived is handled.
    pub fn is_drained(&self) -> bool {
        self.backlog.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.origin.is_idle()
            && self.owner.is_idle()
            && self.is_drained()
            && self.revocations.is_empty()
    }

    pub fn next_deadline(&self, cluster: &Cluster, budget: &Budget, now: Time) -> Option<Time> {
        let retry_at = if budget.is_spent() { now } else { now + SHARD_RETRY };
        let retry = self.backlog.values().any(|jobs| !awaits_service(cluster, now, &jobs[0].1));
        let resend = self.origin.next_deadline().filter(|_| cluster.serves(now));
        let revocation = self.revocations.first().map(|&(at, ..)| at);
        let deadlines = [retry.then_some(retry_at), resend, revocation, self.owner.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn run_backlog<S: Store>(&mut self, cx: &mut Context<S>) {
        let mut backlog = std::mem::take(&mut self.backlog);
        let mut later = backlog.split_off(&self.next_shard);
        for (shard, jobs) in later.iter_mut().chain(&mut backlog) {
            while jobs.front().is_some_and(|(key, job)| can_start(cx, key, job))
                && let Some((key, job)) = jobs.pop_front()
            {
                self.next_shard = shard + 1;
                self.perform(cx, &key, job);
            }
        }
        backlog.append(&mut later);
        backlog.retain(|_, jobs| !jobs.is_empty());
        self.backlog = backlog;
    }

    fn submit<S: Store>(&mut self, cx: &mut Context<S>, key: OwnedKey, job: Job) {
        let shard = key.borrowed().shard(cx.store.shards());
        if !self.backlog.contains_key(&shard) && can_start(cx, &key, &job) {
            self.perform(cx, &key, job);
        } else {
            self.backlog.entry(shard).or_default().push_back((key, job));
        }
    }

    fn perform<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, job: Job) {
        match job {
            Job::Handle(from, message) if cx.cluster.frozen || message.dest != cx.cluster.vnn() => {
                self.deliver_stale(cx, key, from, message);
            }
            Job::Handle(_, message) => {
                // A request is paid for where it is tried. Thousands of replies can come at once too.
                if matches!(message.body, Body::Reply(_)) {
                    cx.budget.charge(0);
                }
                self.deliver(cx, key, message);
            }
            Job::Advance => routing::advance(&mut self.origin, cx, key),
            Job::Wake => self.owner.wake(cx, key),
            // A recovery ends all read copies by itself.
            Job::GiveUp(_) | Job::Recall if cx.cluster.frozen => {}
            Job::GiveUp(dmaster) => self.give_up_copy(cx, key, dmaster),
            Job::Recall => self.owner.recall(cx, key),
        }
        while let Some(message) = cx.outbox.loopback.pop_front() {
            self.deliver(cx, key, message);
        }
    }

    fn deliver<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, message: Message) {
        let Message { src, reqid, body, .. } = message;
        match body {
            Body::Request(request) => self.owner.serve(cx, key, src, reqid, request),
            Body::Reply(reply) => {
                routing::handle_reply(&mut self.origin, cx, key, src, reqid, reply);
            }
            Body::Cancel { .. } => self.owner.cancel(cx, key, src, reqid),
            Body::RequestDmaster { dmaster, image, .. } => {
                handover::pass_on(cx, key, src, dmaster, reqid, image);
            }
            Body::Upkeep(Upkeep::Revoke(_)) => self.give_up_copy(cx, key, src),
            Body::Upkeep(Upkeep::Revoked { used, .. }) => self.owner.revoked(cx, key, src, used),
            _ => unreachable!("`handle` makes jobs only of the messages above"),
        }
    }

    fn give_up_copy<S: Store>(&mut self, cx: &mut Context<S>, key: &OwnedKey, dmaster: Vnn) {
        cx.budget.charge(0);
        if let Err(until) = read_copies::give_up(cx, key, dmaster) {
            self.revocations.insert((until, key.clone(), dmaster));
        }
    }

    /// Takes a message of a generation that is over. A reply still counts, and a request is
    /// refused. A handover is dropped, since the recovery finds the record at its old owner.
    fn deliver_stale<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        key: &OwnedKey,
        from: Peer,
        message: Message,
    ) {
        match message.body {
            Body::Reply(_) if message.dest == cx.cluster.vnn() => self.deliver(cx, key, message),
            Body::Request(_) if cx.cluster.roster.includes(from) => {
                let why = format!("generation {} has begun", cx.cluster.roster.generation());
                let body = Body::Reply(Reply::Error(Failure::new(Status::VNN_MAP, why)));
                let refusal =
                    Message { dest: message.src, src: cx.cluster.newest_vnn(), body, ..message };
                cx.outbox.links.send(from, |out| refusal.encode(out));
            }
            _ => {}
        }
    }
}

/// Whether the job is for the newest generation, and the node does not serve in it just now.
fn awaits_service(cluster: &Cluster, now: Time, job: &Job) -> bool {
    !cluster.serves(now)
        && match job {
            Job::Handle(_, message) => message.dest == cluster.newest_vnn(),
            Job::Advance | Job::Wake | Job::GiveUp(_) | Job::Recall => !cluster.frozen,
        }
}

fn can_start<S: Store>(cx: &mut Context<S>, key: &OwnedKey, job: &Job) -> bool {
    !cx.budget.is_spent() && !awaits_service(cx.cluster, cx.now, job) && cx.enter(&key.borrowed())
}
