//! The phases of a recovery within one generation, and the messages that move it between them.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_link::Links;
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::message::{Body, Entry, Message, Recovery as Step};
use ctdb_protocol::{DbId, FastMap, NodeId, NodeSet, Rsn, Time};
use ltdb::Store;

use super::rebuild::{Leftovers, Rebuild};
use crate::cluster::Cluster;
use crate::context::Context;
use crate::dispatcher::Dispatcher;
use crate::error::Violation;
use crate::key::OwnedKey;
use crate::membership::Progress;
use crate::origin::resend;
use crate::scan::{Resume, Scan, drain};

/// The most batches that may be on their way to one node, or wait there to be stored.
const WINDOW: u8 = 8;
/// How long a leaving node waits for the locks in its files. Their holders have been killed, but one
/// that hangs in the kernel does not end, and the whole cluster is frozen meanwhile.
const CHECK_IN_TIMEOUT: Duration = Duration::from_secs(2);
/// The most records in doubt that a node asks about. Further calls end as "outcome unknown".
const MAX_DOUBTS: usize = 4096;

pub struct Attempt {
    phase: Phase,
    /// The other members, and those of them that have sent each of the three messages.
    others: NodeSet,
    frozen: NodeSet,
    offered: NodeSet,
    recovered: NodeSet,
    /// What other nodes have sent for this one's store. It waits until every member is frozen.
    inbox: VecDeque<(NodeId, Step)>,
    /// For each node, how many of this node's batches it has yet to store.
    unstored: [u8; MAX_NODES],
    /// For each node, where in the stream to it this attempt's last message ends.
    sent_until: [u64; MAX_NODES],
    /// The records in doubt that each node has asked about, this one included.
    doubts: FastMap<NodeId, Doubts>,
    /// The bases of the records that this node has asked about. Zero if nobody has the record.
    pub bases: FastMap<OwnedKey, Rsn>,
    /// Counts the messages taken and the slices of work done.
    steps: u32,
    /// Whether this node is leaving, and the others have stored all its records. They may have served
    /// and collected records since, so a later attempt must not offer those again.
    pub has_handed_over: bool,
}

enum Phase {
    /// Waits until every member is frozen, and its last answers are handled.
    Freezing,
    /// Scans the store of a node that is leaving, for the records that its files have. It waits
    /// for their locks until this time.
    CheckingIn(Scan, Time),
    /// Scans the store, and reports each record to its LMASTER.
    Offering(Scan),
    AwaitingOffers,
    /// Scans the store for records that have no owner, and becomes their DMASTER.
    Adopting(Scan),
    /// A leaving node waits until its last batches are stored.
    AwaitingStores,
    /// Looks up the records in doubt, waits for the fence, and sends *Recovered*.
    Answering,
    AwaitingOthers,
    /// That member has reported a record as its own that has another owner. Serving could break the
    /// promise of one owner, so the attempt stalls, and membership goes on to exclude somebody.
    Refusing(NodeId),
}

#[derive(Default)]
struct Doubts {
    open: Vec<Entry<()>>,
    answers: Vec<Entry<Rsn>>,
}

impl Attempt {
    pub fn new(cluster: &Cluster, has_handed_over: bool) -> Self {
        Self {
            phase: Phase::Freezing,
            others: cluster.roster.nodes().without(cluster.me.node),
            frozen: NodeSet::EMPTY,
            offered: NodeSet::EMPTY,
            recovered: NodeSet::EMPTY,
            inbox: VecDeque::new(),
            unstored: [0; MAX_NODES],
            sent_until: [0; MAX_NODES],
            doubts: FastMap::default(),
            bases: FastMap::default(),
            steps: 0,
            has_handed_over,
        }
    }

    pub fn handle(&mut self, from: NodeId, step: Step) {
        self.count_step();
        match step {
            Step::Frozen { .. } => self.frozen.insert(from),
            Step::Stored => {
                self.unstored[from.index()] = self.unstored[from.index()].saturating_sub(1);
            }
            Step::Recovered(bases) => {
                self.recovered.insert(from);
                self.learn_bases(&bases);
            }
            Step::Claims(_) | Step::Offers(_) | Step::Offered(_) => {
                self.inbox.push_back((from, step));
            }
        }
    }

    pub fn is_complete(&self) -> bool {
        matches!(self.phase, Phase::AwaitingOthers) && self.recovered.covers(self.others)
    }

    /// A large record on a slow link is progress too, so each delivered byte of this attempt's
    /// messages counts. Other traffic does not, or it would hide a stall.
    pub fn progress(&self, links: &Links) -> Progress {
        let delivered = |node: NodeId| links.delivered(node).min(self.sent_until[node.index()]);
        let count = self.steps.wrapping_add(self.others.iter().map(delivered).sum::<u64>() as u32);
        let awaited = match self.phase {
            Phase::Freezing => self.others - self.frozen,
            Phase::Refusing(node) => NodeSet::only(node),
            _ if !self.inbox.is_empty() => NodeSet::EMPTY,
            Phase::Offering(_) => self.with_unstored(WINDOW),
            Phase::AwaitingStores => self.with_unstored(1),
            Phase::AwaitingOffers => self.others - self.offered,
            Phase::CheckingIn(..) | Phase::Adopting(_) | Phase::Answering => NodeSet::EMPTY,
            Phase::AwaitingOthers => self.others - self.recovered,
        };
        Progress { count, awaited, finished: self.recovered }
    }

    pub fn work<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        dispatcher: &mut Dispatcher,
        leftovers: &mut Leftovers,
        fence: Time,
    ) -> Resume {
        let rebuild = Rebuild::new(cx.cluster, leftovers);
        if !matches!(self.phase, Phase::Freezing | Phase::Refusing(_)) && !self.inbox.is_empty() {
            return self.store_batch(cx, rebuild);
        }
        let (me, can_send) = (cx.cluster.me.node, self.with_unstored(WINDOW).is_empty());
        let (stays, is_all_stored) =
            (cx.cluster.roster.staying().contains(me), self.with_unstored(1).is_empty());
        match &mut self.phase {
            Phase::Freezing if !self.frozen.covers(self.others) => return Resume::Later,
            Phase::Freezing if !dispatcher.is_drained() => return Resume::Soon,
            Phase::Freezing if !cx.files.revoke_all(cx.settings.slice, cx.now) => {}
            Phase::Freezing => {
                resend::requeue(&mut dispatcher.origin, &cx.cluster.roster, leftovers.after_loss);
                let doubts = resend::doubts(&dispatcher.origin).take(MAX_DOUBTS);
                self.bases = doubts.map(|key| (key.clone(), Rsn(0))).collect();
                self.phase = match stays {
                    true => Phase::Offering(Scan::default()),
                    false => Phase::CheckingIn(Scan::default(), cx.now + CHECK_IN_TIMEOUT),
                };
            }
            Phase::CheckingIn(scan, _) if scan.is_over(cx.store) => {
                self.phase = Phase::Offering(Scan::default());
            }
            Phase::CheckingIn(scan, until) => {
                if !Rebuild::check_in(cx, scan, *until) {
                    return Resume::Soon;
                }
            }
            Phase::Offering(scan) if scan.is_over(cx.store) || self.has_handed_over => {
                *leftovers = Leftovers::default();
                let doubts: Vec<_> = self.bases.keys().map(|key| key.clone().entry(())).collect();
                self.broadcast(cx, &Step::Offered(doubts.clone()));
                self.doubts.entry(me).or_default().open = doubts;
                self.phase = Phase::AwaitingOffers;
            }
            Phase::Offering(_) if !can_send => return Resume::Later,
            Phase::Offering(scan) => {
                let Some(batches) = rebuild.offer(cx, scan) else { return Resume::Soon };
                for (node, batch) in batches {
                    self.unstored[node.index()] += 1;
                    self.send(cx, node, batch);
                }
            }
            Phase::AwaitingOffers if !self.offered.covers(self.others) => return Resume::Later,
            Phase::AwaitingOffers => self.phase = Phase::Adopting(Scan::default()),
            Phase::Adopting(scan) if scan.is_over(cx.store) => {
                self.phase = if stays { Phase::Answering } else { Phase::AwaitingStores };
            }
            Phase::Adopting(scan) => {
                if !rebuild.adopt(cx, scan) {
                    return Resume::Soon;
                }
            }
            Phase::AwaitingStores if !is_all_stored => return Resume::Later,
            Phase::AwaitingStores => (self.phase, self.has_handed_over) = (Phase::Answering, true),
            Phase::Answering => {
                if !self.look_up_doubts(cx) {
                    return Resume::Soon;
                }
                if cx.now < fence {
                    return Resume::Later;
                }
                let own = self.doubts.remove(&me).unwrap_or_default().answers;
                self.learn_bases(&own);
                resend::confirm_removes(&mut dispatcher.origin, &own);
                for node in self.others.iter() {
                    let answers = self.doubts.remove(&node).unwrap_or_default().answers;
                    self.send(cx, node, Step::Recovered(answers));
                }
                self.phase = Phase::AwaitingOthers;
            }
            Phase::AwaitingOthers | Phase::Refusing(_) => return Resume::Later,
        }
        self.count_step();
        Resume::Now
    }

    pub fn broadcast<S: Store>(&mut self, cx: &mut Context<S>, step: &Step) {
        for node in self.others.iter() {
            self.send(cx, node, step.clone());
        }
    }

    fn send<S: Store>(&mut self, cx: &mut Context<S>, node: NodeId, step: Step) {
        let message = Message::local(DbId(0), 0, Body::Recovery(step));
        cx.outbox.send_to_member(cx.cluster, node, message);
        let links = &cx.outbox.links;
        self.sent_until[node.index()] = links.delivered(node) + links.backlog(node) as u64;
    }

    fn count_step(&mut self) {
        self.steps = self.steps.wrapping_add(1);
    }

    /// The members that have yet to store this many of this node's batches, or more.
    fn with_unstored(&self, batches: u8) -> NodeSet {
        self.others.iter().filter(|node| self.unstored[node.index()] >= batches).collect()
    }

    /// Stores the oldest batch, or as much of it as the shards allow.
    fn store_batch<S: Store>(&mut self, cx: &mut Context<S>, rebuild: Rebuild) -> Resume {
        let Some((from, mut step)) = self.inbox.pop_front() else { return Resume::Now };
        let (dmaster, mut has_second_owner) = (cx.cluster.vnn_of(from), false);
        let is_whole = match &mut step {
            Step::Claims(owned) => drain(cx, owned, |cx, key, ()| {
                has_second_owner |= !rebuild.store_owner(cx.store, key, dmaster);
            }),
            Step::Offers(offers) => {
                drain(cx, offers, |cx, key, image| rebuild.store_offer(cx.store, key, image))
            }
            _ => true,
        };
        if has_second_owner {
            cx.reject(dmaster, Violation::SecondOwner);
            self.phase = Phase::Refusing(from);
        } else if !is_whole {
            self.inbox.push_front((from, step));
            return Resume::Soon;
        } else if let Step::Offered(doubts) = step {
            self.offered.insert(from);
            self.doubts.entry(from).or_default().open = doubts;
        } else {
            self.send(cx, from, Step::Stored);
        }
        self.count_step();
        Resume::Now
    }

    /// Finds the bases of the records in doubt that this node owns. Returns whether it is through.
    fn look_up_doubts<S: Store>(&mut self, cx: &mut Context<S>) -> bool {
        let me = cx.cluster.newest_vnn();
        self.doubts.values_mut().all(|Doubts { open, answers }| {
            drain(cx, open, |cx, key, ()| {
                let owned = cx.store.get(key).filter(|record| record.header.dmaster == me);
                answers.extend(owned.map(|it| OwnedKey::from(*key).entry(it.header.base)));
            })
        })
    }

    fn learn_bases(&mut self, bases: &[Entry<Rsn>]) {
        self.bases.extend(bases.iter().map(|entry| (entry.into(), entry.about)));
    }
}
