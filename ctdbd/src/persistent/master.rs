//! The master's part: it starts terms, numbers transactions, and commits them in two phases.
//!
//! It keeps nothing on disk, and need not have a current copy. One entry is in flight at a time,
//! and the transactions that arrive meanwhile share the next one.

use std::collections::{BTreeMap, VecDeque};

use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{NodeId, NodeSet};

use super::election::Election;
use super::format::{Entry, Position, Sealed, Transaction};
use super::message::{Note, Report};
use super::post::Post;

/// An entry takes no further transaction that would make it larger than this, in bytes.
const MAX_ENTRY: usize = 1 << 20;

pub struct Master {
    round: u64,
    phase: Phase,
    /// The nodes in the VNN map.
    listed: NodeSet,
    force: bool,
    /// The last commit, and why the entry after it is to be aborted.
    refusal: Option<(Position, String)>,
    random: fastrand::Rng,
}

enum Phase {
    Calling(BTreeMap<NodeId, Report>),
    Waiting,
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
        let mut master = Self { round: 0, phase, listed, force: false, refusal: None, random };
        master.call(post);
        master
    }

    pub fn handle(&mut self, post: &mut Post, from: NodeId, round: u64, note: Note) {
        match (note, &mut self.phase) {
            _ if round != self.round => {}
            (Note::Nudge { force }, _) => {
                self.force |= force;
                self.call(post);
            }
            (Note::Report { report }, Phase::Calling(reports)) => {
                reports.insert(from, report);
                if reports.len() == post.members.len() {
                    let reports = std::mem::take(reports);
                    self.elect(post, &reports);
                }
            }
            (Note::Ack, Phase::Leading(lead)) => lead.awaited.remove(from),
            (Note::Submit { transaction }, Phase::Leading(lead)) => {
                lead.queue.push_back(transaction)
            }
            (Note::Refuse { why }, Phase::Leading(Lead { committed: Some(committed), .. })) => {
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
                Note::Commit,
            );
            self.refusal = None;
        } else if lead.queue.is_empty() {
            return false;
        }
        if let Some(sealed) = lead.next_entry() {
            (lead.proposed, lead.awaited) = (Some(sealed.position()), lead.group);
            let frame = sealed.frame.bytes().clone();
            post.multicast(lead.group, self.round, Note::Prepare { frame });
        }
        true
    }

    fn call(&mut self, post: &mut Post) {
        self.round += 1;
        self.phase = Phase::Calling(BTreeMap::new());
        post.multicast(post.members, self.round, Note::Call);
    }

    fn elect(&mut self, post: &mut Post, reports: &BTreeMap<NodeId, Report>) {
        let (generation, listed, force) = (post.generation, self.listed, self.force);
        let random = self.random.u64(1..);
        let mut verdict = Election { reports, generation, listed, force, random }.decide();
        self.force &= matches!(verdict, Note::Wait { brief: true, .. });
        let Note::Plan { plan } = &mut verdict else {
            (self.phase, self.refusal) = (Phase::Waiting, None);
            return post.multicast(post.members, self.round, verdict);
        };
        if let Some((committed, why)) = self.refusal.clone().filter(|_| !force) {
            (plan.target, plan.refusal) = (committed, Some(why));
        }
        self.phase = Phase::Leading(Lead {
            group: plan.group,
            committed: None,
            proposed: Some(plan.target),
            awaited: plan.term.members.iter().map(|member| member.0).collect(),
            queue: VecDeque::new(),
        });
        post.multicast(post.members, self.round, verdict);
    }
}

impl Lead {
    fn next_entry(&mut self) -> Option<Sealed> {
        let (previous, mut bytes) = (self.committed?, Vec::new());
        let fitting = self.queue.iter().take_while(|transaction| {
            transaction.put(&mut bytes);
            bytes.len() <= MAX_ENTRY
        });
        let count = fitting.count().max(1).min(self.queue.len());
        let transactions: Vec<_> = self.queue.drain(..count).collect();
        (count > 0).then(|| Sealed::new(Entry { previous, transactions }))
    }
}
