//! One node's way from adopting a generation to serving in it.
//!
//! Links keep order, so each of these three messages also says that everything its sender sent
//! before has arrived. Each member sends all three to every other:
//!
//! 1. *Frozen*: it has stopped serving, and has given its last answer.
//! 2. *Offered*: it has told each LMASTER which records it owns, and what copies it has.
//! 3. *Recovered*: it has adopted the records that nobody owns, and no excluded node can still
//!    hold a lease that it granted.
//!
//! A member serves once it has the third from everybody. A new generation may cut in at any point,
//! and a new [`Attempt`] then starts. No step discards anything that a later attempt needs.

mod attempt;
mod rebuild;

use ctdb_link::Links;
use ctdb_protocol::message::Recovery as Step;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use ctdb_protocol::{FastMap, Generation, NodeId, Peer, Time};
use ltdb::Store;

use self::attempt::Attempt;
use self::rebuild::Leftovers;
use crate::api::PastRecovery;
use crate::context::Context;
use crate::dispatcher::Dispatcher;
use crate::membership::Progress;
use crate::origin::{Origin, resend};
use crate::scan::Resume;

#[derive(Default)]
pub struct Recovery {
    attempt: Option<Attempt>,
    /// When the node stopped serving, which may have been several attempts ago.
    frozen_since: Time,
    leftovers: Leftovers,
    /// The last generation that each node said it was frozen in. It may say so before this node
    /// has adopted that generation.
    frozen_in: FastMap<NodeId, (Peer, Generation)>,
    last: Option<PastRecovery>,
}

impl Recovery {
    pub fn is_running(&self) -> bool {
        self.attempt.is_some()
    }

    /// Whether every member has done its part, so that [`Self::finish`] is next.
    pub fn is_complete(&self) -> bool {
        self.attempt.as_ref().is_some_and(Attempt::is_complete)
    }

    pub fn progress(&self, links: &Links) -> Option<Progress> {
        self.attempt.as_ref().map(|attempt| attempt.progress(links))
    }

    pub fn last(&self) -> Option<&PastRecovery> {
        self.last.as_ref()
    }

    pub fn remember_frozen(&mut self, peer: Peer, generation: Generation) {
        self.frozen_in.insert(peer.node, (peer, generation));
    }

    /// Starts an attempt in the generation of `map`, which has replaced `old`.
    pub fn start<S: Store>(&mut self, cx: &mut Context<S>, old: &Roster, map: &VnnMap) {
        if !self.is_running() {
            self.frozen_since = cx.now;
        }
        self.leftovers.add(cx.cluster.me.node, old, &map.roster);
        let (generation, floor) = (map.roster.generation, cx.cluster.view.floor);
        let frozen = Step::Frozen { generation, floor, map: map.to_string().into() };
        let has_handed_over = self.attempt.as_ref().is_some_and(|last| last.has_handed_over);
        let attempt = self.attempt.insert(Attempt::new(cx.cluster, has_handed_over));
        for &(peer, frozen_in) in self.frozen_in.values() {
            if frozen_in == map.roster.generation() && map.roster.includes(peer) {
                attempt.handle(peer.node, frozen.clone());
            }
        }
        attempt.broadcast(cx, &frozen);
    }

    /// Takes a member's message of the newest generation.
    pub fn handle(&mut self, from: NodeId, step: Step) {
        if let Some(attempt) = &mut self.attempt {
            attempt.handle(from, step);
        }
    }

    /// Does a slice of work. *Recovered* is not sent before `fence`, when all lost leases are over.
    pub fn work<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        dispatcher: &mut Dispatcher,
        fence: Time,
    ) -> Resume {
        let Some(attempt) = &mut self.attempt else { return Resume::Later };
        attempt.work(cx, dispatcher, &mut self.leftovers, fence)
    }

    /// Ends a complete recovery, once the node serves in the new generation.
    pub fn finish<S: Store>(&mut self, cx: &mut Context<S>, origin: &mut Origin) {
        let Some(attempt) = self.attempt.take() else { return };
        resend::resolve_doubts(origin, cx, &attempt.bases);
        let roster = &cx.cluster.roster;
        let (generation, duration) = (roster.generation(), cx.now - self.frozen_since);
        tracing::info!(
            "generation {generation} serves on {}, after {duration:.1?}",
            roster.staying()
        );
        let cause = roster.cause.clone();
        self.last = Some(PastRecovery { generation, cause, duration, ended: cx.now });
        cx.counters.recoveries += 1;
    }
}
