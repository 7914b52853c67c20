//! Every member is a participant: it follows the coordinator's rounds, prepares and commits entries
//! while its copy is in the group, and catches up while it is not.

use std::time::Duration;

use ctdb_protocol::persistent::{Added, Change, Forced, REQUEST_TIMEOUT, TermNumber};
use ctdb_protocol::{NodeId, NodeSet, Time};

use crate::disk::{Fault, Files, Tables};
use crate::drafts::Drafts;
use crate::election::Wait;
use crate::format::{FramedEntry, LINKED_VERSION, Origin};
use crate::limbo::Limbo;
use crate::message::{Plan, PullReply, ReplicaMessage, Report};
use crate::outbox::Outbox;
use crate::store::ReplicaStore;
use crate::store::catch_up::{self, Progress};

/// How long to wait before the next pull, after one that has brought nothing.
const PULL_RETRY_DELAY: Duration = Duration::from_millis(200);
/// Marks the round of a pull, to say that its sender can keep linked databases. Release 0.1.0
/// answers a pull in any round, and repeats that round in its answer.
const KEEPS_LINKED: u64 = 1 << 63;

#[derive(Default)]
pub struct Participant {
    pub round: u64,
    pub phase: Phase,
    /// Whether every commit reaches this copy, so that it may be read.
    pub is_current: bool,
    pub limbo: Limbo,
    pub drafts: Drafts,
    /// The nodes that the coordinator has said it waits for, unless it has gone on since.
    pub slow_nodes: Option<NodeSet>,
    /// What the rest of the replica has yet to act on.
    pub effects: Vec<ParticipantEffect>,
    /// The markers of forced terms on the shared storage.
    forced: Vec<Forced>,
    /// Whether a marker says that the map's generation has gone back.
    rewound: bool,
    /// Until when a `force` that an operator has run on this node counts.
    force_until: Time,
    has_caught_up: bool,
    failed_to_catch_up: bool,
    /// Whether the prepared entry has yet to be synced and acknowledged.
    owes_ack: bool,
    /// When to send the next pull. `None` if one is outstanding, or none is needed.
    pull_at: Option<Time>,
    /// [`ReplicaStore::resets`], and whether the store was loading, at the last look.
    store_seen: (u64, bool),
}

#[derive(Default)]
pub enum Phase {
    /// The coordinator has yet to decide on this round.
    #[default]
    Undecided,
    /// The coordinator cannot start a term.
    Waiting(Wait),
    /// The copy is in the proposed group, and is bringing its log to the plan's target.
    Aligning(Plan),
    /// The proposed term is in the ledger.
    Recorded(Plan),
    /// The term has started. If the copy is not in its group, it is catching up.
    Active(Plan),
}

pub enum ParticipantEffect {
    /// A term has started with this copy in its group. A transaction that was submitted earlier and
    /// is not applied by now never will be. The `refusal` says why, if a full disk is the cause.
    JoinedGroup { refusal: Option<String>, renewal: u64 },
    /// The copy is no longer current, so this node may not learn the outcomes of its transactions.
    LeftGroup,
    /// The entry that was just committed holds a sweep from this origin.
    CheckCopy(Origin),
}

impl Participant {
    /// Forgets all but the markers, which are reported to the replica only when they change.
    pub fn start_incarnation(&mut self) {
        let forced = std::mem::take(&mut self.forced);
        *self = Self { forced, rewound: self.rewound, ..Self::default() };
    }

    pub fn set_markers(&mut self, forced: Vec<Forced>, rewound: bool) {
        (self.forced, self.rewound) = (forced, rewound);
    }

    /// Abandons the last round. A new generation starts in round 0, before the coordinator's first.
    pub fn enter_round(&mut self, round: u64) {
        (self.round, self.phase) = (round, Phase::Undecided);
        (self.owes_ack, self.pull_at, self.slow_nodes) = (false, None, None);
    }

    /// The group, if a term has started with this copy in it. Only then may it submit transactions.
    pub fn active_group(&self) -> Option<NodeSet> {
        let Phase::Active(plan) = &self.phase else { return None };
        self.is_current.then_some(plan.group)
    }

    pub fn receive<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
        from: NodeId,
        round: u64,
        message: ReplicaMessage,
    ) {
        let (round, keeps_linked) = (round & !KEEPS_LINKED, round & KEEPS_LINKED != 0);
        self.observe(outbox, store);
        if matches!(message, ReplicaMessage::Plan { .. } | ReplicaMessage::Commit) {
            self.slow_nodes = None;
        }
        match message {
            ReplicaMessage::Call => {
                self.enter_round(round);
                let report = self.report(outbox.now, store);
                outbox.send_to_coordinator(round, ReplicaMessage::Report { report });
            }
            // A pull is answered in any round, since its sender may have got the `Call` first.
            ReplicaMessage::Pull { pull } => {
                let supply = if keeps_linked || store.databases.linked.config.is_none() {
                    catch_up::answer_pull(store, &pull)
                } else {
                    let why = "release 0.1.0 cannot keep this cluster's linked databases, so upgrade \
                               this node, which then catches up by itself";
                    PullReply::Diverged { why: why.into() }
                };
                outbox.send(from, round, ReplicaMessage::Supply { supply });
            }
            _ if round != self.round => {}
            ReplicaMessage::Wait { why, nodes, brief } => {
                if !brief {
                    if store.ledger.get().is_some_and(|it| it.term.number() != TermNumber::NONE) {
                        tracing::warn!("persistent databases do not serve: {why}");
                    }
                    self.force_until = Time::ZERO;
                    self.leave_group(store);
                }
                self.phase = Phase::Waiting(Wait { why, nodes, brief });
            }
            ReplicaMessage::Slow { nodes } => self.slow_nodes = Some(nodes),
            ReplicaMessage::Plan { plan } if !plan.group.contains(outbox.me.node) => {
                self.leave_group(store);
                self.record(outbox, store, plan);
            }
            ReplicaMessage::Plan { plan } if store.is_ready() => {
                self.phase = Phase::Aligning(plan);
                self.align(outbox, store);
            }
            ReplicaMessage::Commit => self.commit(outbox, store),
            ReplicaMessage::Prepare { mut frame } if self.active_group().is_some() => {
                let entry = FramedEntry::split(&mut frame);
                let entry = entry.map_err(|why| Fault::Unusable(format!("a new entry: {why}")));
                match entry.and_then(|entry| store.prepare(entry)) {
                    Ok(()) => (self.owes_ack, store.no_room) = (true, None),
                    Err(Fault::Full(why)) => {
                        store.no_room = Some(why.clone());
                        outbox.send_to_coordinator(round, ReplicaMessage::Refuse { why });
                    }
                    Err(fault) => store.fail(fault),
                }
            }
            ReplicaMessage::Supply { supply } => self.receive_slice(outbox, store, supply),
            _ => {}
        }
        self.observe(outbox, store);
    }

    /// Syncs and acknowledges the prepared entry, or sends a pull. Returns whether it did either.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
    ) -> bool {
        self.observe(outbox, store);
        if std::mem::take(&mut self.owes_ack) {
            if store.sync() {
                outbox.send_to_coordinator(self.round, ReplicaMessage::Ack);
            }
            return true;
        }
        if let Phase::Aligning(plan) | Phase::Active(plan) = &self.phase
            && self.pull_at.is_some_and(|at| at <= outbox.now)
            && let is_outside = !plan.group.contains(outbox.me.node)
            && let Some(pull) = catch_up::next_pull(store, self.limbo.may_discard && is_outside)
        {
            self.pull_at = None;
            outbox.send(plan.source, self.round | KEEPS_LINKED, ReplicaMessage::Pull { pull });
            return true;
        }
        false
    }

    /// Asks the coordinator to end the wait. If the phase is `Waiting` again, the force has failed.
    pub fn force(&mut self, outbox: &mut Outbox) {
        (self.phase, self.force_until) = (Phase::Undecided, outbox.now + REQUEST_TIMEOUT);
        outbox.send_to_coordinator(self.round, ReplicaMessage::Nudge { force: true });
    }

    /// Whether this node's `force` has yet to start a term, fail or time out.
    pub fn is_forcing(&self, now: Time) -> bool {
        now < self.force_until
    }

    /// Lets the cluster's copy replace this one, which is in limbo.
    pub fn discard(&mut self, outbox: &mut Outbox) {
        self.limbo.may_discard = true;
        outbox.send_to_coordinator(self.round, ReplicaMessage::Nudge { force: false });
    }

    /// Asks for a new round if the store has failed or has finished loading since the last look.
    fn observe<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
    ) {
        let before = std::mem::replace(&mut self.store_seen, (store.resets, store.is_loading()));
        if before.0 != store.resets {
            (self.has_caught_up, self.owes_ack) = (false, false);
            if store.is_loading() {
                self.limbo = Limbo::default();
            }
            self.leave_group(store);
        }
        // In these cases, a new round would come to the same result.
        let is_futile = match &self.phase {
            Phase::Waiting(_) => store.ledger.get().is_none(),
            Phase::Active(plan) => !plan.group.contains(outbox.me.node),
            _ => false,
        };
        if before != self.store_seen && !is_futile {
            self.request_round(outbox);
        }
    }

    /// Takes no further part in this round, and asks for another.
    fn request_round(&mut self, outbox: &mut Outbox) {
        (self.phase, self.pull_at) = (Phase::Undecided, None);
        outbox.send_to_coordinator(self.round, ReplicaMessage::Nudge { force: false });
    }

    pub fn leave_group<F: Files, T: Tables>(&mut self, store: &mut ReplicaStore<F, T>) {
        if std::mem::take(&mut self.is_current) {
            store.databases.tables.set_current(None);
            self.effects.push(ParticipantEffect::LeftGroup);
        }
    }

    fn report<F: Files, T: Tables>(&self, now: Time, store: &ReplicaStore<F, T>) -> Report {
        Report {
            ledger: store.ledger.get().cloned(),
            head: store.is_ready().then_some(store.log.head()),
            loading: store.is_loading(),
            current: self.is_current,
            near: self.has_caught_up,
            apart: self.failed_to_catch_up,
            version: LINKED_VERSION,
            forced: self.forced.clone(),
            rewound: self.rewound,
            force: Added(self.is_forcing(now)),
            drafts: Added(Some(self.drafts.in_use())),
        }
    }

    /// Brings the end of the log to the plan's target, by aborting an entry or by pulling some.
    fn align<F: Files, T: Tables>(&mut self, outbox: &mut Outbox, store: &mut ReplicaStore<F, T>) {
        let Phase::Aligning(plan) = &self.phase else { return };
        if store.databases.applied() == plan.target {
            store.abort();
        }
        if store.is_ready() && store.log.head() == plan.target {
            self.record(outbox, store, plan.clone());
        } else {
            self.pull_at = Some(outbox.now);
        }
    }

    /// Writes the proposed term to the ledger, and acknowledges it.
    fn record<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
        plan: Plan,
    ) {
        if plan.term.nodes().contains(outbox.me.node) {
            if !store.record_term(plan.term.clone(), plan.group.contains(outbox.me.node)) {
                return;
            }
            outbox.send_to_coordinator(self.round, ReplicaMessage::Ack);
        }
        self.phase = Phase::Recorded(plan);
    }

    fn commit<F: Files, T: Tables>(&mut self, outbox: &mut Outbox, store: &mut ReplicaStore<F, T>) {
        self.force_until = Time::ZERO;
        match &self.phase {
            Phase::Active(_) if self.is_current => self.commit_entry(store),
            Phase::Recorded(plan) if plan.group.contains(outbox.me.node) => {
                let plan = plan.clone();
                self.commit_entry(store);
                if store.is_ready() {
                    if !std::mem::replace(&mut self.is_current, true) {
                        let number = plan.target.number;
                        tracing::info!("persistent databases are current at transaction {number}");
                    }
                    store.databases.tables.set_current(Some(outbox.me.incarnation));
                    (self.limbo, self.has_caught_up, self.failed_to_catch_up) = Default::default();
                    self.drafts.start_term(outbox, store, &plan);
                    let (refusal, renewal) = (plan.refusal.clone(), plan.renewal.0);
                    self.effects.push(ParticipantEffect::JoinedGroup { refusal, renewal });
                    self.phase = Phase::Active(plan);
                }
            }
            Phase::Recorded(plan) => {
                (self.phase, self.pull_at) = (Phase::Active(plan.clone()), Some(outbox.now));
            }
            _ => {}
        }
    }

    fn commit_entry<F: Files, T: Tables>(&mut self, store: &mut ReplicaStore<F, T>) {
        let sweeps = store.prepared_transactions().filter(|it| it.change == Change::Verify);
        self.effects.extend(sweeps.map(|it| ParticipantEffect::CheckCopy(it.origin)));
        store.commit();
    }

    fn receive_slice<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
        reply: PullReply,
    ) {
        match &self.phase {
            Phase::Aligning(Plan { target, .. }) => {
                match catch_up::receive_up_to(store, reply, *target) {
                    Progress::Advanced => return self.align(outbox, store),
                    Progress::Done
                        if [store.log.head(), store.databases.applied()].contains(target) =>
                    {
                        return self.align(outbox, store);
                    }
                    // The other nodes' commits must not wait for room on this disk.
                    Progress::DiskFull => self.leave_group(store),
                    _ => {}
                }
                // If the copy is still current, the source has failed, and the next round has
                // another.
                if !self.is_current {
                    (self.has_caught_up, self.failed_to_catch_up) = (false, true);
                }
                self.request_round(outbox);
            }
            Phase::Active(_) if !self.is_current => {
                match catch_up::receive(store, reply, self.limbo.may_discard) {
                    Progress::Advanced => self.pull_at = Some(outbox.now),
                    Progress::Stalled | Progress::DiskFull => {
                        self.pull_at = Some(outbox.now + PULL_RETRY_DELAY);
                    }
                    Progress::Done => {
                        (self.has_caught_up, self.failed_to_catch_up) = (true, false);
                        self.limbo.reason = None;
                        self.request_round(outbox);
                    }
                    Progress::Diverged(why) => {
                        if self.limbo.reason.as_ref() != Some(&why) {
                            tracing::error!("the persistent databases here are in limbo: {why}");
                        }
                        (self.has_caught_up, self.failed_to_catch_up) = (false, true);
                        self.limbo.reason = Some(why);
                    }
                }
            }
            _ => {}
        }
    }
}
