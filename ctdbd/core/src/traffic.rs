//! Normal operation: gets each message into its record's shard, and to the part that handles it.
//!
//! The daemon never waits for a shard. Work that cannot start yet, because a client is in the
//! shard or the node does not serve, stays in that shard's backlog, in order.

use std::collections::{BTreeMap, VecDeque};

use ctdb_protocol::message::{Body, Failure, Message, Reply, Status, Upkeep};
use ctdb_protocol::{Peer, Time};
use ltdb::Store;

use super::name::Name;
use super::origin::Origin;
use super::owner::{Owner, handover, lending};
use super::site::{RETRY, Site};

#[derive(Default)]
pub struct Traffic {
    pub origin: Origin,
    pub owner: Owner,
    /// By shard. It is bounded, since each node has one request for a key under way at a time.
    backlog: BTreeMap<usize, VecDeque<(Name, Job)>>,
}

enum Job {
    /// Handle a message from another node.
    Handle(Peer, Message),
    /// Move the key's line of local requests on.
    Advance,
    /// Look at the key's waiters.
    Wake,
}

impl Traffic {
    /// Takes another node's message about one record.
    pub fn handle<S: Store>(&mut self, site: &mut Site<S>, from: Peer, message: Message) {
        let name = match &message.body {
            Body::Reply(_) => self.origin.name_of(message.reqid).cloned(),
            Body::Request(request) => {
                site.counters.requests_received += 1;
                Some(Name::new(message.db, request.key.clone()))
            }
            Body::Cancel { key }
            | Body::RequestDmaster { key, .. }
            | Body::Upkeep(Upkeep::Revoke(key) | Upkeep::Revoked { key, .. }) => {
                Some(Name::new(message.db, key.clone()))
            }
            _ => None,
        };
        if let Some(name) = name {
            self.submit(site, name, Job::Handle(from, message));
        }
    }

    /// Does all the work that has become possible or due.
    pub fn run<S: Store>(&mut self, site: &mut Site<S>) {
        if !self.backlog.is_empty() {
            let mut backlog = std::mem::take(&mut self.backlog);
            backlog.retain(|_, jobs| {
                while jobs.front().is_some_and(|(name, job)| can_start(site, name, job)) {
                    let (name, job) = jobs.pop_front().expect("it was just seen");
                    self.perform(site, &name, job);
                }
                !jobs.is_empty()
            });
            self.backlog = backlog;
        }
        while let Some(name) = self.owner.pop_alarm(site.now) {
            self.submit(site, name, Job::Wake);
        }
        if !site.serves() {
            return self.origin.pause();
        }
        while let Some(name) = self.origin.pop_due(site.now) {
            self.submit(site, name, Job::Advance);
        }
    }

    /// The node stops serving. Waiters are forgotten, since their own nodes will ask again.
    pub fn freeze(&mut self) {
        self.owner = Owner::default();
    }

    /// Whether every message that has come is handled.
    pub fn is_drained(&self) -> bool {
        self.backlog.is_empty()
    }

    pub fn next_alarm<S: Store>(&self, site: &Site<S>) -> Option<Time> {
        let retry = self.backlog.values().any(|jobs| !is_held(site, &jobs[0].1));
        let retry = retry.then(|| site.now + RETRY);
        [retry, self.origin.next_alarm().filter(|_| site.serves()), self.owner.next_alarm()]
            .into_iter()
            .flatten()
            .min()
    }

    fn submit<S: Store>(&mut self, site: &mut Site<S>, name: Name, job: Job) {
        let shard = name.key().shard(site.store.shards());
        if !self.backlog.contains_key(&shard) && can_start(site, &name, &job) {
            self.perform(site, &name, job);
        } else {
            self.backlog.entry(shard).or_default().push_back((name, job));
        }
    }

    fn perform<S: Store>(&mut self, site: &mut Site<S>, name: &Name, job: Job) {
        match job {
            Job::Handle(from, message) if site.frozen || message.dest != site.view.vnn => {
                self.deliver_stale(site, name, from, message);
            }
            Job::Handle(_, message) => self.deliver(site, name, message),
            Job::Advance => self.origin.advance(site, name),
            Job::Wake => self.owner.wake(site, name),
        }
        while let Some(message) = site.loopback.pop_front() {
            self.deliver(site, name, message);
        }
    }

    fn deliver<S: Store>(&mut self, site: &mut Site<S>, name: &Name, message: Message) {
        let Message { src, reqid, body, .. } = message;
        match body {
            Body::Request(request) => self.owner.serve(site, name, src, reqid, request),
            Body::Reply(reply) => self.origin.handle_reply(site, name, src, reqid, reply),
            Body::Cancel { .. } => self.owner.cancel(site, name, src, reqid),
            Body::RequestDmaster { dmaster, image, .. } => {
                handover::pass_on(site, name, dmaster, reqid, image);
            }
            Body::Upkeep(Upkeep::Revoke(_)) => lending::surrender(site, name, src),
            Body::Upkeep(Upkeep::Revoked { used, .. }) => self.owner.revoked(site, name, src, used),
            _ => unreachable!("only messages about one record become jobs"),
        }
    }

    /// Of a generation that is over, answers still count, requests are refused, and handovers are
    /// dropped: the recovery finds the record with the node that gave it up.
    fn deliver_stale<S: Store>(
        &mut self,
        site: &mut Site<S>,
        name: &Name,
        from: Peer,
        message: Message,
    ) {
        match message.body {
            Body::Reply(_) if message.dest == site.view.vnn => self.deliver(site, name, message),
            Body::Request(_) if site.roster.includes(from) => {
                let why = format!("generation {} has begun", site.roster.generation);
                let body = Body::Reply(Reply::Error(Failure::new(Status::VNN_MAP, why)));
                let refusal =
                    Message { dest: message.src, src: site.newest_vnn(), body, ..message };
                site.links.send(from, |out| refusal.encode(out));
            }
            _ => {}
        }
    }
}

/// Whether the job is for the newest generation, and the node does not serve in it just now.
fn is_held<S: Store>(site: &Site<S>, job: &Job) -> bool {
    !site.serves()
        && match job {
            Job::Handle(_, message) => message.dest == site.newest_vnn(),
            Job::Advance | Job::Wake => !site.frozen,
        }
}

fn can_start<S: Store>(site: &mut Site<S>, name: &Name, job: &Job) -> bool {
    !is_held(site, job) && site.enter(&name.key())
}
