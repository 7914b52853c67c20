//! A member's part: it follows the master's rounds, and catches up when it is not in the group.

use std::time::Duration;

use ctdb_protocol::persistent::{Added, Change, PATIENCE};
use ctdb_protocol::{NodeId, NodeSet, Time};

use super::disk::{Fault, Files, Tables};
use super::format::{Forced, FramedEntry, Origin, VERSION};
use super::message::{Plan, ReplicaMessage, Report};
use super::post::Post;
use super::volume::{Condition, Progress, Supply, Volume};

/// How long to leave a source alone that had nothing to give.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Member {
    pub round: u64,
    pub phase: Phase,
    /// Whether every commit reaches this copy, so that it may be read.
    pub current: bool,
    /// Why this copy cannot follow the cluster's history.
    pub limbo: Option<String>,
    /// An operator has confirmed that the copy is to be replaced.
    pub discards: bool,
    /// What this node has seen on the shared storage of terms that were forced.
    pub forced: Vec<Forced>,
    /// The shared storage says that the map has gone back.
    pub rewound: bool,
    /// Whom the master has said that it waits for, unless it has gone on since.
    pub awaited: Option<NodeSet>,
    /// Until when the `force` that an operator has asked of this node counts.
    force_until: Time,
    near: bool,
    apart: bool,
    /// The tail is to be synced and acknowledged.
    owes_ack: bool,
    /// When to ask the source for more, unless a request is out or there is no need.
    pull_at: Option<Time>,
    /// The volume's epoch and whether it was loading, when they were last seen.
    seen: (u64, bool),
    /// What has happened that the rest of the replica acts on.
    pub news: Vec<News>,
}

#[derive(Default)]
pub enum Phase {
    /// The master has yet to decide.
    #[default]
    Called,
    Waiting {
        why: String,
        nodes: NodeSet,
        brief: bool,
    },
    /// It is bringing its log to the plan's target.
    Aligning(Plan),
    /// It has recorded the term.
    Planned(Plan),
    /// The term has started.
    Active(Plan),
}

pub enum News {
    /// A term has started with this copy in its group. What is not applied by now never will be.
    Joined { refusal: Option<String> },
    /// The copy is no longer current, so it may not learn what became of its requests.
    Lapsed,
    /// The entry that was just committed asks for an audit.
    Verify(Origin),
}

impl Member {
    /// A new life of the node begins. The marks stay, since only a change to them is told.
    pub fn start_again(&mut self) {
        let forced = std::mem::take(&mut self.forced);
        *self = Self { forced, rewound: self.rewound, ..Self::default() };
    }

    /// A new generation begins.
    pub fn adjourn(&mut self) {
        (self.round, self.phase, self.owes_ack, self.pull_at) = (0, Phase::Called, false, None);
        self.awaited = None;
    }

    /// Whether the master takes this node's transactions.
    pub fn is_active(&self) -> bool {
        self.current && matches!(self.phase, Phase::Active(_))
    }

    pub fn handle<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
        (from, round): (NodeId, u64),
        note: ReplicaMessage,
    ) {
        self.observe(post, volume);
        if matches!(note, ReplicaMessage::Plan { .. } | ReplicaMessage::Commit) {
            self.awaited = None;
        }
        match note {
            ReplicaMessage::Call => {
                self.adjourn();
                self.round = round;
                post.tell_master(
                    round,
                    ReplicaMessage::Report { report: self.report(post.now, volume) },
                );
            }
            // The asker may have heard the master's call before this node has.
            ReplicaMessage::Pull { pull } => {
                post.send(from, round, ReplicaMessage::Supply { supply: volume.supply(&pull) })
            }
            _ if round != self.round => {}
            ReplicaMessage::Wait { why, nodes, brief } => {
                if !brief && volume.ledger.as_ref().is_some_and(|ledger| ledger.term.number > 0) {
                    tracing::warn!("persistent databases do not serve: {why}");
                }
                if !brief {
                    self.force_until = Time::ZERO;
                    self.lapse(volume);
                }
                self.phase = Phase::Waiting { why, nodes, brief };
            }
            ReplicaMessage::Slow { nodes } => self.awaited = Some(nodes),
            ReplicaMessage::Plan { plan } => self.follow(post, volume, plan),
            ReplicaMessage::Commit => {
                self.force_until = Time::ZERO;
                self.commit(post, volume);
            }
            ReplicaMessage::Prepare { mut frame } if self.is_active() => {
                match FramedEntry::split(&mut frame).map(|sealed| volume.prepare(sealed)) {
                    Ok(Ok(())) => self.owes_ack = true,
                    Ok(Err(why)) => post.tell_master(round, ReplicaMessage::Refuse { why }),
                    Err(fault) => volume.fail(Fault::Unusable(format!("a new entry: {fault}"))),
                }
            }
            ReplicaMessage::Supply { supply } => self.absorb(post, volume, supply),
            _ => {}
        }
        self.observe(post, volume);
    }

    /// Syncs the tail or asks for more, and says whether it did.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
    ) -> bool {
        self.observe(post, volume);
        if std::mem::take(&mut self.owes_ack) {
            if volume.sync() {
                post.tell_master(self.round, ReplicaMessage::Ack);
            }
            return true;
        }
        if let Phase::Aligning(plan) | Phase::Active(plan) = &self.phase
            && self.pull_at.is_some_and(|at| at <= post.now)
            && let Some(pull) = volume.pull(self.discards && !plan.group.contains(post.me.node))
        {
            self.pull_at = None;
            post.send(plan.source, self.round, ReplicaMessage::Pull { pull });
            return true;
        }
        false
    }

    /// Asks the master to end the wait. If this member waits again, the force has failed.
    pub fn force(&mut self, post: &mut Post) {
        (self.phase, self.force_until) = (Phase::Called, post.now + PATIENCE);
        post.tell_master(self.round, ReplicaMessage::Nudge { force: true });
    }

    /// Whether this node's `force` has yet to start a term, fail or lapse.
    pub fn is_forcing(&self, now: Time) -> bool {
        now < self.force_until
    }

    /// Gives up a copy that is in limbo.
    pub fn discard(&mut self, post: &mut Post) {
        self.discards = true;
        post.tell_master(self.round, ReplicaMessage::Nudge { force: false });
    }

    /// Notices that the volume has failed, or has finished loading.
    fn observe<F: Files, T: Tables>(&mut self, post: &mut Post, volume: &mut Volume<F, T>) {
        let loading = matches!(volume.condition, Condition::Loading(_));
        let (epoch, was_loading) = std::mem::replace(&mut self.seen, (volume.epoch, loading));
        if epoch != volume.epoch {
            (self.near, self.owes_ack) = (false, false);
            if loading {
                (self.limbo, self.discards) = (None, false);
            }
            self.lapse(volume);
        }
        let has_failed_again =
            volume.ledger.is_none() && matches!(self.phase, Phase::Waiting { .. });
        let is_outside =
            matches!(&self.phase, Phase::Active(it) if !it.group.contains(post.me.node));
        if (epoch, was_loading) != self.seen && !is_outside && !has_failed_again {
            self.give_up(post);
        }
    }

    /// Takes no further part in this round, and asks for another.
    fn give_up(&mut self, post: &mut Post) {
        (self.phase, self.pull_at) = (Phase::Called, None);
        post.tell_master(self.round, ReplicaMessage::Nudge { force: false });
    }

    fn lapse<F: Files, T: Tables>(&mut self, volume: &mut Volume<F, T>) {
        if std::mem::take(&mut self.current) {
            volume.set_current(None);
            self.news.push(News::Lapsed);
        }
    }

    fn report<F: Files, T: Tables>(&self, now: Time, volume: &Volume<F, T>) -> Report {
        Report {
            ledger: volume.ledger.clone(),
            head: volume.is_ready().then_some(volume.log.head),
            loading: matches!(volume.condition, Condition::Loading(_)),
            current: self.current,
            near: self.near,
            apart: self.apart,
            version: VERSION,
            forced: self.forced.clone(),
            rewound: self.rewound,
            force: Added(self.is_forcing(now)),
        }
    }

    fn follow<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
        plan: Plan,
    ) {
        if !plan.group.contains(post.me.node) {
            self.lapse(volume);
            return self.record(post, volume, plan);
        }
        if volume.is_ready() {
            self.phase = Phase::Aligning(plan);
            self.align(post, volume);
        }
    }

    fn align<F: Files, T: Tables>(&mut self, post: &mut Post, volume: &mut Volume<F, T>) {
        let Phase::Aligning(plan) = &self.phase else { return };
        if volume.state.applied == plan.target {
            volume.abort();
        }
        if volume.is_ready() && volume.log.head == plan.target {
            self.record(post, volume, plan.clone());
        } else {
            self.pull_at = Some(post.now);
        }
    }

    fn record<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
        plan: Plan,
    ) {
        if plan.term.members.iter().any(|member| member.0 == post.me.node) {
            if !volume.record(plan.term.clone(), plan.group.contains(post.me.node)) {
                return;
            }
            post.tell_master(self.round, ReplicaMessage::Ack);
        }
        self.phase = Phase::Planned(plan);
    }

    fn commit<F: Files, T: Tables>(&mut self, post: &mut Post, volume: &mut Volume<F, T>) {
        match &self.phase {
            Phase::Active(_) if self.current => self.apply(volume),
            Phase::Planned(plan) if plan.group.contains(post.me.node) => {
                let plan = plan.clone();
                self.apply(volume);
                if volume.is_ready() {
                    if !std::mem::replace(&mut self.current, true) {
                        let number = plan.target.number;
                        tracing::info!("persistent databases are current at transaction {number}");
                    }
                    volume.set_current(Some(post.me.incarnation));
                    (self.limbo, self.discards, self.near, self.apart) = Default::default();
                    self.news.push(News::Joined { refusal: plan.refusal.clone() });
                    self.phase = Phase::Active(plan);
                }
            }
            Phase::Planned(plan) => {
                (self.phase, self.pull_at) = (Phase::Active(plan.clone()), Some(post.now));
            }
            _ => {}
        }
    }

    fn apply<F: Files, T: Tables>(&mut self, volume: &mut Volume<F, T>) {
        let transactions = volume.tail.iter().flat_map(|tail| &tail.entry.transactions);
        let audits = transactions.filter(|it| it.change == Change::Verify);
        self.news.extend(audits.map(|it| News::Verify(it.origin)));
        volume.commit();
    }

    fn absorb<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
        supply: Supply,
    ) {
        match &self.phase {
            // Commits wait for a member of the group, so it takes nothing but entries.
            Phase::Aligning(plan) => {
                let is_quick = matches!(supply, Supply::Entries { .. });
                let progress = is_quick.then(|| volume.absorb(supply, Some(plan.target)));
                if matches!(progress, Some(Progress::Some))
                    || matches!(progress, Some(Progress::Done))
                        && [volume.log.head, volume.state.applied].contains(&plan.target)
                {
                    return self.align(post, volume);
                }
                // The others must not wait for room here.
                if matches!(progress, Some(Progress::Full)) {
                    self.lapse(volume);
                }
                // A source that has failed asks for a new round by itself.
                if !self.current {
                    (self.near, self.apart) = (false, true);
                }
                self.give_up(post);
            }
            Phase::Active(_) if !self.current => match volume.catch_up(supply, self.discards) {
                Progress::Some => self.pull_at = Some(post.now),
                Progress::None | Progress::Full => self.pull_at = Some(post.now + PAUSE),
                Progress::Done => {
                    (self.near, self.apart, self.limbo) = (true, false, None);
                    self.give_up(post);
                }
                Progress::Diverged(why) => {
                    if self.limbo.as_ref() != Some(&why) {
                        tracing::error!("the persistent databases here are in limbo: {why}");
                    }
                    (self.limbo, self.near, self.apart) = (Some(why), false, true);
                }
            },
            _ => {}
        }
    }
}
