//! The coordinator starts terms, numbers transactions, and commits them in two phases.
//!
//! It keeps nothing on disk, and its node need not have a current copy. One entry is in flight at
//! a time, and the transactions that arrive meanwhile share the next one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::persistent::{Change, Forced, REQUEST_TIMEOUT, TermNumber, Wire};
use ctdb_protocol::{NodeId, NodeSet, Time};

use crate::api::Output;
use crate::drafts::cleanup_basis;
use crate::election::{Election, Wait};
use crate::format::{Entry, FramedEntry, Position, Transaction};
use crate::increments;
use crate::linked::SITES;
use crate::linked::batch::merge_basis;
use crate::message::{Plan, ReplicaMessage, Report};
use crate::outbox::Outbox;

/// An entry takes no further transaction that would make it larger than this, in bytes.
const MAX_ENTRY: usize = 1 << 20;
/// How often the participants are told which of them the coordinator waits for.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// How long an entry is held back for a merge whose node has reserved it.
const MERGE_WAIT: Duration = Duration::from_millis(50);

pub struct Coordinator {
    round: u64,
    phase: Phase,
    /// The nodes in the VNN map.
    listed: NodeSet,
    /// Until when an operator's `force` counts. After that, the operator may have seen it fail.
    force_until: Time,
    /// The last commit, and why the entry after it is to be aborted.
    refusal: Option<(Position, String)>,
    /// When the participants were last sent a request, or told who is slow.
    last_sent: Time,
    random: fastrand::Rng,
}

enum Phase {
    /// The participants were asked for reports, and these have arrived.
    Collecting(BTreeMap<NodeId, Report>),
    /// No term can start until a participant asks for a new round.
    Waiting,
    /// The plan is forced, and cannot be proposed until its markers are on the shared storage.
    WritingMarkers(Plan),
    /// A term is proposed, or has started.
    Leading(Pipeline),
}

/// The two-phase commits of one term. The first commits the term itself.
struct Pipeline {
    group: NodeSet,
    /// The last commit. `None` until the term has started.
    committed: Option<Position>,
    /// What will be committed once no participant is awaited.
    proposed: Option<Position>,
    /// The participants that have yet to acknowledge the proposal.
    awaited: NodeSet,
    /// The transactions for later entries. Each participant limits how many it submits.
    queue: VecDeque<Transaction>,
    /// The end of this term's last entry that starts a draft.
    last_draft: u64,
    /// A merge that was judged as of the last commit, and so must start the next entry.
    merge: Option<Transaction>,
    /// Whether some node has a merge to judge as of the next commit.
    is_reserved: bool,
    /// Whether the last entry had a merge, and no room for all other transactions.
    was_crowded: bool,
}

impl Coordinator {
    /// Starts the first round of a generation.
    pub fn new(listed: NodeSet, seed: u64, outbox: &mut Outbox) -> Self {
        let (phase, random) = (Phase::Waiting, fastrand::Rng::with_seed(seed));
        let (round, force_until, refusal, last_sent) = Default::default();
        let mut this = Self { round, phase, listed, force_until, refusal, last_sent, random };
        this.start_round(outbox);
        this
    }

    pub fn receive(
        &mut self,
        outbox: &mut Outbox,
        from: NodeId,
        round: u64,
        message: ReplicaMessage,
    ) {
        match (message, &mut self.phase) {
            _ if round != self.round => {}
            (ReplicaMessage::Nudge { force }, _) => {
                if force {
                    self.force_until = outbox.now + REQUEST_TIMEOUT;
                }
                self.start_round(outbox);
            }
            (ReplicaMessage::Report { report }, Phase::Collecting(reports)) => {
                reports.insert(from, report);
                if reports.len() == outbox.members.len() {
                    let reports = std::mem::take(reports);
                    self.elect(outbox, &reports);
                }
            }
            (ReplicaMessage::Ack, Phase::Leading(pipeline)) => pipeline.awaited.remove(from),
            (ReplicaMessage::Submit { transaction }, Phase::Leading(pipeline))
                if merge_basis(&transaction).is_some() =>
            {
                pipeline.take_merge(transaction);
            }
            (ReplicaMessage::Submit { transaction }, Phase::Leading(pipeline))
                if !pipeline.is_outdated_cleanup(&transaction) =>
            {
                pipeline.queue.push_back(transaction);
            }
            (
                ReplicaMessage::Refuse { why },
                Phase::Leading(Pipeline { committed: Some(at), .. }),
            ) => {
                let why = format!("node {from} has no room ({why}); free some, or stop that node");
                self.refusal = Some((*at, why));
                self.start_round(outbox);
            }
            _ => {}
        }
    }

    /// Commits what every participant has acknowledged, and proposes the next entry. Returns
    /// whether it did either.
    ///
    /// A term starts only once this node has its lease. By then, every excluded node's has ended.
    /// `resolve` works out the sums of an entry's increments, if this node's copy can.
    pub fn work(
        &mut self,
        outbox: &mut Outbox,
        has_lease: bool,
        resolve: impl FnOnce(&mut Entry),
    ) -> bool {
        let Phase::Leading(pipeline) = &mut self.phase else { return false };
        if !pipeline.awaited.is_empty() || pipeline.committed.is_none() && !has_lease {
            return false;
        }
        let commits = pipeline.proposed.is_some();
        if let Some(proposed) = pipeline.proposed.take() {
            self.last_sent = outbox.now;
            let starts_term = pipeline.committed.replace(proposed).is_none();
            let nodes = if starts_term { outbox.members } else { pipeline.group };
            outbox.multicast(nodes, self.round, ReplicaMessage::Commit);
            self.refusal = None;
            // This node's copy applies the commit before the next step, and increments need that.
            if pipeline.queue.iter().any(increments::is_increment) {
                return true;
            }
        } else if pipeline.queue.is_empty() && pipeline.merge.is_none() {
            return false;
        }
        pipeline.is_reserved &= outbox.now < self.last_sent + MERGE_WAIT;
        if pipeline.is_reserved && pipeline.merge.is_none() && !pipeline.was_crowded {
            return commits;
        }
        if let Some(entry) = pipeline.next_entry(resolve) {
            (pipeline.proposed, pipeline.awaited) = (Some(entry.position()), pipeline.group);
            self.last_sent = outbox.now;
            let frame = entry.frame.bytes().clone();
            outbox.multicast(pipeline.group, self.round, ReplicaMessage::Prepare { frame });
        }
        true
    }

    /// When [`Self::work`] stops holding transactions back for a merge that has yet to come.
    pub fn holds_until(&self) -> Option<Time> {
        let Phase::Leading(pipeline) = &self.phase else { return None };
        let is_free = pipeline.committed.is_some() && pipeline.awaited.is_empty();
        (pipeline.is_reserved && is_free && !pipeline.queue.is_empty())
            .then(|| self.last_sent + MERGE_WAIT)
    }

    /// Whether a merge waits for [`Self::work`].
    pub fn has_merge(&self) -> bool {
        matches!(&self.phase, Phase::Leading(pipeline) if pipeline.merge.is_some())
    }

    /// Tells the other participants who holds them up, so that their errors can name that node.
    pub fn tick(&mut self, outbox: &mut Outbox) {
        self.expire_force(outbox);
        let nodes = match &self.phase {
            Phase::Collecting(reports) => outbox.members - reports.keys().copied().collect(),
            Phase::Leading(pipeline) => pipeline.awaited,
            Phase::Waiting | Phase::WritingMarkers(_) => NodeSet::EMPTY,
        };
        if !nodes.is_empty() && outbox.now >= self.last_sent + SLOW_INTERVAL {
            self.last_sent = outbox.now;
            outbox.multicast(outbox.members - nodes, self.round, ReplicaMessage::Slow { nodes });
        }
    }

    /// The shared storage has taken the markers of the forced `term`, unless there is an `error`.
    pub fn handle_markers_written(
        &mut self,
        outbox: &mut Outbox,
        term: TermNumber,
        error: Option<String>,
    ) {
        self.expire_force(outbox);
        match (&self.phase, error) {
            (Phase::WritingMarkers(plan), _) if plan.term.number() != term => {}
            (Phase::WritingMarkers(plan), None) => self.propose(outbox, plan.clone()),
            (Phase::WritingMarkers(_), Some(why)) => self.fail_force(outbox, &why),
            _ => {}
        }
    }

    fn expire_force(&mut self, outbox: &mut Outbox) {
        if matches!(self.phase, Phase::WritingMarkers(_)) && outbox.now >= self.force_until {
            let why = format!("the shared storage does not answer node {}", outbox.me.node);
            self.fail_force(outbox, &why);
        }
    }

    fn fail_force(&mut self, outbox: &mut Outbox, why: &str) {
        let why = format!("{why}; repair that, and run `ctdb persistent force` again");
        self.wait(outbox, Wait { why, nodes: NodeSet::EMPTY, brief: false });
    }

    fn start_round(&mut self, outbox: &mut Outbox) {
        (self.round, self.last_sent) = (self.round + 1, outbox.now);
        self.phase = Phase::Collecting(BTreeMap::new());
        outbox.broadcast(self.round, ReplicaMessage::Call);
    }

    fn elect(&mut self, outbox: &mut Outbox, reports: &BTreeMap<NodeId, Report>) {
        let (generation, listed) = (outbox.generation, self.listed);
        // The request to force may have been delayed, so its sender must report that it still
        // counts.
        let force = outbox.now < self.force_until && reports.values().any(|report| report.force.0);
        let new_lineage = self.random.u64(1..);
        match (Election { reports, generation, listed, force, new_lineage }).decide() {
            Err(wait) => self.wait(outbox, wait),
            Ok(plan) if force => self.write_markers(outbox, plan),
            Ok(mut plan) => {
                if let Some((committed, why)) = self.refusal.clone() {
                    (plan.target, plan.refusal) = (committed, Some(why));
                }
                self.propose(outbox, plan);
            }
        }
    }

    fn write_markers(&mut self, outbox: &mut Outbox, plan: Plan) {
        let term = plan.term.number;
        let markers = plan.term.members.iter().map(|&(node, ledger)| Forced { term, node, ledger });
        outbox.outputs.push_back(Output::Mark(term, markers.collect()));
        self.phase = Phase::WritingMarkers(plan);
        let (why, nodes) =
            ("the shared storage has yet to record the force".into(), NodeSet::EMPTY);
        outbox.broadcast(self.round, ReplicaMessage::Wait { why, nodes, brief: true });
    }

    fn wait(&mut self, outbox: &mut Outbox, Wait { why, nodes, brief }: Wait) {
        if !brief {
            self.force_until = Time::ZERO;
        }
        (self.phase, self.refusal) = (Phase::Waiting, None);
        outbox.broadcast(self.round, ReplicaMessage::Wait { why, nodes, brief });
    }

    fn propose(&mut self, outbox: &mut Outbox, plan: Plan) {
        (self.last_sent, self.force_until) = (outbox.now, Time::ZERO);
        self.phase = Phase::Leading(Pipeline {
            group: plan.group,
            committed: None,
            proposed: Some(plan.target),
            awaited: plan.term.nodes(),
            queue: VecDeque::new(),
            last_draft: 0,
            merge: None,
            is_reserved: false,
            was_crowded: false,
        });
        outbox.broadcast(self.round, ReplicaMessage::Plan { plan });
    }
}

impl Pipeline {
    /// Takes a merge if nothing was committed since it was judged, and otherwise reserves the next
    /// entry for it. A merge into the hidden database only asks for that or, with a basis, ends it.
    fn take_merge(&mut self, transaction: Transaction) {
        let basis = merge_basis(&transaction);
        let is_next = self.proposed.is_none() && self.committed.map(|it| it.number) == basis;
        if transaction.db == SITES {
            self.is_reserved = basis == Some(0);
        } else if is_next && self.merge.is_none() {
            (self.merge, self.is_reserved) = (Some(transaction), false);
        } else {
            self.is_reserved = true;
        }
    }

    /// Whether this is a cleanup that could hit a newer draft than the one that its node has seen.
    fn is_outdated_cleanup(&self, transaction: &Transaction) -> bool {
        cleanup_basis(transaction).is_some_and(|seen| {
            seen < self.last_draft || self.queue.iter().any(|it| it.change == transaction.change)
        })
    }

    /// Takes as many transactions from the queue as fit in an entry, and at least one.
    fn next_entry(&mut self, resolve: impl FnOnce(&mut Entry)) -> Option<FramedEntry> {
        let (previous, mut bytes) = (self.committed?, Vec::new());
        let has_merge = self.merge.take().map(|merge| self.queue.push_front(merge)).is_some();
        let fitting = self.queue.iter().take_while(|transaction| {
            transaction.put(&mut bytes);
            bytes.len() <= MAX_ENTRY
        });
        let count = fitting.count().max(1).min(self.queue.len());
        let transactions: Vec<_> = self.queue.drain(..count).collect();
        self.was_crowded = has_merge && !self.queue.is_empty();
        if transactions.iter().any(|it| matches!(it.change, Change::Draft { .. })) {
            self.last_draft = previous.number + count as u64;
        }
        let mut entry = Entry { previous, transactions };
        resolve(&mut entry);
        (count > 0).then(|| FramedEntry::new(entry))
    }
}
