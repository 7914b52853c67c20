//! The master's part: it starts terms, numbers transactions, and commits them in two phases.
//!
//! It keeps nothing on disk, and need not have a current copy. One entry is in flight at a time,
//! and the transactions that arrive meanwhile share the next one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::persistent::{PATIENCE, Wire};
use ctdb_protocol::{NodeId, NodeSet, Time};

use super::Output;
use super::election::Election;
use super::format::{Entry, Forced, FramedEntry, Position, Transaction};
use super::message::{Plan, ReplicaMessage, Report};
use super::post::Post;

/// An entry takes no further transaction that would make it larger than this, in bytes.
const MAX_ENTRY: usize = 1 << 20;
/// How often the members are told whom the master waits for.
const SLOW: Duration = Duration::from_secs(1);

pub struct Master {
    round: u64,
    phase: Phase,
    /// The nodes in the VNN map.
    listed: NodeSet,
    /// Until when an operator's `force` counts. Any later, and the operator may have seen it fail.
    force_until: Time,
    /// The last commit, and why the entry after it is to be aborted.
    refusal: Option<(Position, String)>,
    /// When it last asked something of the members, or told them whom it waits for.
    since: Time,
    random: fastrand::Rng,
}

enum Phase {
    Calling(BTreeMap<NodeId, Report>),
    Waiting,
    /// The plan is forced, and waits until the shared storage says so.
    Marking(Plan),
    Leading(Lead),
}

struct Lead {
    group: NodeSet,
    /// None until the term has started.
    committed: Option<Position>,
    /// What is committed when nobody is awaited.
    proposed: Option<Position>,
    awaited: NodeSet,
    /// Each member bounds how many of its own are here.
    queue: VecDeque<Transaction>,
}

impl Master {
    pub fn new(listed: NodeSet, seed: u64, post: &mut Post) -> Self {
        let (phase, random) = (Phase::Waiting, fastrand::Rng::with_seed(seed));
        let mut master = Self {
            round: 0,
            phase,
            listed,
            force_until: Time::ZERO,
            refusal: None,
            since: post.now,
            random,
        };
        master.call(post);
        master
    }

    pub fn handle(&mut self, post: &mut Post, from: NodeId, round: u64, note: ReplicaMessage) {
        match (note, &mut self.phase) {
            _ if round != self.round => {}
            (ReplicaMessage::Nudge { force }, _) => {
                if force {
                    self.force_until = post.now + PATIENCE;
                }
                self.call(post);
            }
            (ReplicaMessage::Report { report }, Phase::Calling(reports)) => {
                reports.insert(from, report);
                if reports.len() == post.members.len() {
                    let reports = std::mem::take(reports);
                    self.elect(post, &reports);
                }
            }
            (ReplicaMessage::Ack, Phase::Leading(lead)) => lead.awaited.remove(from),
            (ReplicaMessage::Submit { transaction }, Phase::Leading(lead)) => {
                lead.queue.push_back(transaction)
            }
            (
                ReplicaMessage::Refuse { why },
                Phase::Leading(Lead { committed: Some(committed), .. }),
            ) => {
                let why = format!("node {from} has no room ({why}); free some, or stop that node");
                self.refusal = Some((*committed, why));
                self.call(post);
            }
            _ => {}
        }
    }

    /// Commits what all have acknowledged, and proposes what is waiting. Says whether it did.
    ///
    /// A term starts only while this node `serves`: by then no node that is out has a lease left.
    pub fn work(&mut self, post: &mut Post, serves: bool) -> bool {
        let Phase::Leading(lead) = &mut self.phase else { return false };
        if !lead.awaited.is_empty() || lead.committed.is_none() && !serves {
            return false;
        }
        if let Some(proposed) = lead.proposed.take() {
            let starts = lead.committed.replace(proposed).is_none();
            post.multicast(
                if starts { post.members } else { lead.group },
                self.round,
                ReplicaMessage::Commit,
            );
            self.refusal = None;
        } else if lead.queue.is_empty() {
            return false;
        }
        if let Some(sealed) = lead.next_entry() {
            (lead.proposed, lead.awaited) = (Some(sealed.position()), lead.group);
            self.since = post.now;
            let frame = sealed.frame.bytes().clone();
            post.multicast(lead.group, self.round, ReplicaMessage::Prepare { frame });
        }
        true
    }

    /// Tells the other members who holds them up, so that their errors can name that node.
    pub fn tick(&mut self, post: &mut Post) {
        self.expire_force(post);
        let nodes = match &self.phase {
            Phase::Calling(reports) => post.members - reports.keys().copied().collect(),
            Phase::Leading(lead) => lead.awaited,
            Phase::Waiting | Phase::Marking(_) => NodeSet::EMPTY,
        };
        if !nodes.is_empty() && post.now >= self.since + SLOW {
            self.since = post.now;
            post.multicast(post.members - nodes, self.round, ReplicaMessage::Slow { nodes });
        }
    }

    /// Hears whether the shared storage has taken the marks of the forced `term`.
    pub fn marked(&mut self, post: &mut Post, term: u64, result: Result<(), String>) {
        self.expire_force(post);
        match (&self.phase, result) {
            (Phase::Marking(plan), Ok(())) if plan.term.number == term => {
                self.propose(post, plan.clone());
            }
            (Phase::Marking(plan), Err(why)) if plan.term.number == term => {
                self.fail_force(post, &why);
            }
            _ => {}
        }
    }

    fn expire_force(&mut self, post: &mut Post) {
        if matches!(self.phase, Phase::Marking(_)) && post.now >= self.force_until {
            let why = format!("the shared storage does not answer node {}", post.me.node);
            self.fail_force(post, &why);
        }
    }

    fn fail_force(&mut self, post: &mut Post, why: &str) {
        let why = format!("{why}; repair that, and run `ctdb persistent force` again");
        self.wait(post, ReplicaMessage::Wait { why, nodes: NodeSet::EMPTY, brief: false });
    }

    fn call(&mut self, post: &mut Post) {
        (self.round, self.since) = (self.round + 1, post.now);
        self.phase = Phase::Calling(BTreeMap::new());
        post.multicast(post.members, self.round, ReplicaMessage::Call);
    }

    fn elect(&mut self, post: &mut Post, reports: &BTreeMap<NodeId, Report>) {
        let (generation, listed) = (post.generation, self.listed);
        // The nudge may have been long on its way, which only its sender can tell.
        let force = post.now < self.force_until && reports.values().any(|report| report.force.0);
        let random = self.random.u64(1..);
        let verdict = Election { reports, generation, listed, force, random }.decide();
        let ReplicaMessage::Plan { mut plan } = verdict else { return self.wait(post, verdict) };
        if let Some((committed, why)) = self.refusal.clone().filter(|_| !force) {
            (plan.target, plan.refusal) = (committed, Some(why));
        }
        if !force {
            return self.propose(post, plan);
        }
        let term = plan.term.number;
        let marks = plan.term.members.iter().map(|&(node, ledger)| Forced { term, node, ledger });
        post.outputs.push_back(Output::Mark(term, marks.collect()));
        self.phase = Phase::Marking(plan);
        let why = "the shared storage has yet to record the force".into();
        let note = ReplicaMessage::Wait { why, nodes: NodeSet::EMPTY, brief: true };
        post.multicast(post.members, self.round, note);
    }

    fn wait(&mut self, post: &mut Post, verdict: ReplicaMessage) {
        if matches!(verdict, ReplicaMessage::Wait { brief: false, .. }) {
            self.force_until = Time::ZERO;
        }
        (self.phase, self.refusal) = (Phase::Waiting, None);
        post.multicast(post.members, self.round, verdict);
    }

    fn propose(&mut self, post: &mut Post, plan: Plan) {
        (self.since, self.force_until) = (post.now, Time::ZERO);
        self.phase = Phase::Leading(Lead {
            group: plan.group,
            committed: None,
            proposed: Some(plan.target),
            awaited: plan.term.members.iter().map(|member| member.0).collect(),
            queue: VecDeque::new(),
        });
        post.multicast(post.members, self.round, ReplicaMessage::Plan { plan });
    }
}

impl Lead {
    fn next_entry(&mut self) -> Option<FramedEntry> {
        let (previous, mut bytes) = (self.committed?, Vec::new());
        let fitting = self.queue.iter().take_while(|transaction| {
            transaction.put(&mut bytes);
            bytes.len() <= MAX_ENTRY
        });
        let count = fitting.count().max(1).min(self.queue.len());
        let transactions: Vec<_> = self.queue.drain(..count).collect();
        (count > 0).then(|| FramedEntry::new(Entry { previous, transactions }))
    }
}
