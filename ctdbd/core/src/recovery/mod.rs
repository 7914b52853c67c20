//! One node's way from the adoption of a generation to serving in it.
//!
//! Links keep order, so a marker from a node says that all it sent before has come. Each member
//! sends three markers to every other:
//!
//! 1. *Frozen*: it has stopped serving, and has given its last answer.
//! 2. *Offered*: it has told each LMASTER which records it owns, and what copies it has.
//! 3. *Recovered*: it has adopted the records that nobody claimed, and no excluded node that it
//!    vouched for can still have a lease.
//!
//! A member serves once it has the third from everybody. A new generation may cut in at any point,
//! and the recovery then starts again: no step discards anything that a later attempt needs.

mod rebuild;

use std::collections::VecDeque;

use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::message::{Body, Entry, Recovery as Step};
use ctdb_protocol::{DbId, FastMap, NodeId, NodeSet, Rsn, Time};
use ltdb::Store;

pub use self::rebuild::Legacy;
use self::rebuild::Rebuild;
use super::name::Name;
use super::site::Site;
use super::traffic::Traffic;
use super::walk::{Pace, Walk};

/// The most batches that one node may have sent to another and not yet heard to be stored.
const WINDOW: u8 = 8;
/// The most stores in doubt that a node asks about. Further ones end as "outcome unknown".
const MAX_DOUBTS: usize = 4096;

pub struct Recovery {
    pub started: Time,
    phase: Phase,
    /// The other members.
    others: NodeSet,
    frozen: NodeSet,
    offered: NodeSet,
    pub recovered: NodeSet,
    /// What other nodes have sent for this one's store. It waits until the freeze is complete.
    inbox: VecDeque<(NodeId, Step)>,
    unstored: [u8; MAX_NODES],
    /// What each node asked about, and the answers so far.
    questions: FastMap<NodeId, Questions>,
    /// The bases of the records that this node asked about. Zero if nobody has the record.
    pub bases: FastMap<Name, Rsn>,
    /// Counts what it has done.
    pub steps: u32,
}

enum Phase {
    Freezing,
    Offering(Walk),
    AwaitingOffers,
    Adopting(Walk),
    Answering,
    AwaitingOthers,
}

#[derive(Default)]
struct Questions {
    open: Vec<Name>,
    answers: Vec<Entry<Rsn>>,
}

impl Recovery {
    /// Starts on the generation in `site.roster`.
    pub fn new<S: Store>(site: &Site<S>) -> Self {
        Self {
            started: site.now,
            phase: Phase::Freezing,
            others: site.roster.nodes().without(site.me.node),
            frozen: NodeSet::EMPTY,
            offered: NodeSet::EMPTY,
            recovered: NodeSet::EMPTY,
            inbox: VecDeque::new(),
            unstored: [0; MAX_NODES],
            questions: FastMap::default(),
            bases: FastMap::default(),
            steps: 0,
        }
    }

    /// Takes a member's step in this generation.
    pub fn handle(&mut self, from: NodeId, step: Step) {
        self.steps += 1;
        match step {
            Step::Frozen { .. } => self.frozen.insert(from),
            Step::Stored => {
                self.unstored[from.index()] = self.unstored[from.index()].saturating_sub(1)
            }
            Step::Recovered(bases) => {
                self.recovered.insert(from);
                self.learn(&bases);
            }
            Step::Claims(_) | Step::Offers(_) | Step::Offered(_) => {
                self.inbox.push_back((from, step))
            }
        }
    }

    /// Whether the node may serve.
    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::AwaitingOthers) && self.recovered.covers(self.others)
    }

    /// The members that this node waits for. If there are none, it has work of its own.
    pub fn awaited(&self) -> NodeSet {
        match self.phase {
            Phase::Freezing => self.others - self.frozen,
            _ if !self.inbox.is_empty() => NodeSet::EMPTY,
            Phase::Offering(_) => self.clogged(),
            Phase::AwaitingOffers => self.others - self.offered,
            Phase::Adopting(_) | Phase::Answering => NodeSet::EMPTY,
            Phase::AwaitingOthers => self.others - self.recovered,
        }
    }

    /// Does a slice of work. Nothing is acknowledged before `fence`, when all lost leases are over.
    pub fn work<S: Store>(
        &mut self,
        site: &mut Site<S>,
        traffic: &mut Traffic,
        legacy: &mut Legacy,
        fence: Time,
    ) -> Pace {
        let mut rebuild = Rebuild::new(site, legacy);
        if !matches!(self.phase, Phase::Freezing) && !self.inbox.is_empty() {
            let stored = self.store_batch(&mut rebuild);
            return self.pace(stored);
        }
        let clogged = !self.clogged().is_empty();
        self.phase = match &mut self.phase {
            Phase::Freezing if !self.frozen.covers(self.others) => return Pace::Idle,
            Phase::Freezing if !traffic.is_drained() => return Pace::Soon,
            Phase::Freezing => {
                traffic.origin.recall(site, legacy.after_loss);
                let doubts = traffic.origin.doubts().take(MAX_DOUBTS);
                self.bases = doubts.map(|name| (name.clone(), Rsn(0))).collect();
                Phase::Offering(Walk::default())
            }
            Phase::Offering(walk) if walk.is_over(&rebuild.site.store) => {
                *legacy = Legacy::default();
                let doubts = self.bases.keys().map(|name| name.clone().entry(())).collect();
                site.broadcast(Body::Recovery(Step::Offered(doubts)));
                self.questions.entry(site.me.node).or_default().open =
                    self.bases.keys().cloned().collect();
                Phase::AwaitingOffers
            }
            Phase::Offering(_) if clogged => return Pace::Idle,
            Phase::Offering(walk) => {
                let Some(batches) = rebuild.offer(walk) else { return Pace::Soon };
                for (node, batch) in batches {
                    self.unstored[node.index()] += 1;
                    tell(site, node, batch);
                }
                return self.pace(true);
            }
            Phase::AwaitingOffers if !self.offered.covers(self.others) => return Pace::Idle,
            Phase::AwaitingOffers => Phase::Adopting(Walk::default()),
            Phase::Adopting(walk) if walk.is_over(&rebuild.site.store) => Phase::Answering,
            Phase::Adopting(walk) => {
                let entered = rebuild.adopt(walk);
                return self.pace(entered);
            }
            Phase::Answering => {
                if !self.answer(&mut rebuild) {
                    return Pace::Soon;
                }
                if site.now < fence {
                    return Pace::Idle;
                }
                let own = self.questions.remove(&site.me.node).unwrap_or_default();
                self.learn(&own.answers);
                traffic.origin.confirm(&own.answers);
                for node in self.others.iter() {
                    let answers = self.questions.remove(&node).unwrap_or_default().answers;
                    tell(site, node, Step::Recovered(answers));
                }
                Phase::AwaitingOthers
            }
            Phase::AwaitingOthers => return Pace::Idle,
        };
        self.pace(true)
    }

    fn pace(&mut self, progressed: bool) -> Pace {
        self.steps += u32::from(progressed);
        if progressed { Pace::Now } else { Pace::Soon }
    }

    fn clogged(&self) -> NodeSet {
        self.others.iter().filter(|node| self.unstored[node.index()] >= WINDOW).collect()
    }

    /// Stores the oldest batch, or as much of it as the shards allow.
    fn store_batch<S: Store>(&mut self, rebuild: &mut Rebuild<S>) -> bool {
        let Some((from, step)) = self.inbox.front_mut() else { return true };
        let from = *from;
        let whole = match step {
            Step::Claims(claims) => drain(claims, |claim| rebuild.store_claim(from, claim)),
            Step::Offers(offers) => drain(offers, |offer| rebuild.store_offer(offer)),
            _ => true,
        };
        match whole.then(|| self.inbox.pop_front()).flatten() {
            Some((_, Step::Offered(doubts))) => {
                self.offered.insert(from);
                self.questions.entry(from).or_default().open =
                    doubts.iter().map(Name::from).collect();
            }
            Some(_) => tell(rebuild.site, from, Step::Stored),
            None => {}
        }
        whole
    }

    /// Looks up the records that are in doubt, and says whether it got through them all.
    fn answer<S: Store>(&mut self, rebuild: &mut Rebuild<S>) -> bool {
        self.questions.values_mut().all(|Questions { open, answers }| {
            drain(open, |name| {
                let entered = rebuild.site.enter(&name.key());
                if entered && let Some(base) = rebuild.base_if_owned(&name.key()) {
                    answers.push(name.clone().entry(base));
                }
                entered
            })
        })
    }

    fn learn(&mut self, bases: &[Entry<Rsn>]) {
        self.bases.extend(bases.iter().map(|entry| (entry.into(), entry.about)));
    }
}

/// Takes items off the front for as long as `take` succeeds, and says whether none is left.
fn drain<T>(items: &mut Vec<T>, mut take: impl FnMut(&T) -> bool) -> bool {
    let taken = items.iter().take_while(|item| take(item)).count();
    items.drain(..taken);
    items.is_empty()
}

fn tell<S: Store>(site: &mut Site<S>, node: NodeId, step: Step) {
    site.tell(node, DbId(0), 0, Body::Recovery(step));
}
