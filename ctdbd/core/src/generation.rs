//! The change from one generation to the next: what membership decides, put into effect.

use ctdb_protocol::message::{Body, Recovery as Step};
use ctdb_protocol::vnnmap::VnnMap;
use ctdb_protocol::{Peer, Vnn};
use ltdb::Store;

use super::collect::Collector;
use super::membership::{Notice, Progress};
use super::recovery::Recovery;
use super::site::Site;
use super::walk::Pace;
use super::{Core, Effect, PastRecovery};

impl<S: Store> Core<S> {
    /// Lets membership look at the clock.
    pub(super) fn review(&mut self) {
        self.membership.review(self.progress(), self.site.now);
        self.heed_membership();
    }

    pub(super) fn heed_membership(&mut self) {
        while let Some(notice) = self.membership.poll_notice() {
            match notice {
                Notice::Effect(effect) => self.site.effects.push_back(effect),
                Notice::Adopted => self.freeze(),
            }
        }
        let lease = self.membership.lease(self.site.now);
        if std::mem::replace(&mut self.site.view.lease, lease) != lease {
            self.site.show();
        }
        if self.membership.has_news() {
            self.beat();
        }
    }

    pub(super) fn beat(&mut self) {
        let mut payload = Vec::new();
        for (node, beat) in self.membership.beats(self.progress(), self.site.now) {
            payload.clear();
            beat.encode(&mut payload);
            self.site.links.beat(node, &payload);
        }
    }

    /// A large record on a slow link is progress too, so the delivery of its steps counts.
    /// Other traffic does not, or it would hide a stall.
    pub(super) fn progress(&self) -> Option<Progress> {
        let recovery = self.recovery.as_ref()?;
        let Site { roster, links, steps_end, .. } = &self.site;
        let delivered =
            roster.nodes().iter().map(|node| links.delivered(node).min(steps_end[node.index()]));
        let count = recovery.steps.wrapping_add(delivered.sum::<u64>() as u32);
        Some(Progress { count, awaited: recovery.awaited(), finished: recovery.recovered })
    }

    /// Takes another node's step in a recovery.
    pub(super) fn handle_step(&mut self, from: Peer, dest: Vnn, step: Step) {
        if let Step::Frozen { generation, floor, map } = &step {
            self.frozen_in.insert(from.node, (from, *generation));
            match VnnMap::parse(map) {
                Ok(map) => self.membership.handle_frozen(from, map, self.site.now),
                Err(error) => tracing::error!("node {} sent a bad VNN map: {error}", from.node),
            }
            self.heed_membership();
            self.site.view.floor = self.site.view.floor.max(*floor);
        }
        let Some(recovery) = self.recovery.as_mut().filter(|_| self.site.roster.includes(from))
        else {
            return;
        };
        if let Step::Recovered(bases) = &step {
            self.traffic.origin.confirm(bases);
        }
        if dest == self.site.newest_vnn() {
            recovery.handle(from.node, step);
            self.next_slice = Some(self.site.now);
        }
    }

    /// Does a slice of the recovery, and resumes if that was the last.
    pub(super) fn recover(&mut self) -> Pace {
        let Some(recovery) = self.recovery.as_mut().filter(|_| !self.membership.is_stopped())
        else {
            return Pace::Idle;
        };
        let fence = self.membership.fence();
        let pace = recovery.work(&mut self.site, &mut self.traffic, &mut self.legacy, fence);
        if !recovery.is_over() {
            return pace;
        }
        self.membership.recovered();
        if !self.membership.is_leaving() {
            self.resume();
        } else if self.site.roster.staying().iter().all(|node| self.site.links.backlog(node) == 0) {
            self.membership.stop(Effect::Left);
        }
        self.heed_membership();
        Pace::Soon
    }

    /// Stops serving, and starts to recover in the generation that membership has adopted.
    fn freeze(&mut self) {
        let (site, map) = (&mut self.site, self.membership.map());
        tracing::info!("generation {} begins: {}", map.roster.generation, map.roster.cause);
        site.frozen = true;
        site.show();
        self.legacy.add(site.newest_vnn(), &site.roster, &map.roster);
        for member in &std::mem::replace(&mut site.roster, map.roster.clone()).members {
            if !map.roster.includes(member.peer) && self.membership.is_spent(member.peer) {
                site.links.close(member.peer);
            }
        }
        self.traffic.freeze();
        self.collector = Collector::new(site.store.shards(), site.now + site.settings.collect);

        let (generation, floor) = (map.roster.generation, site.view.floor);
        let frozen = Step::Frozen { generation, floor, map: map.to_string().into() };
        let mut recovery = Recovery::new(site);
        recovery.started = self.recovery.as_ref().map_or(site.now, |earlier| earlier.started);
        for &(peer, frozen_in) in self.frozen_in.values() {
            if frozen_in == generation && site.roster.includes(peer) {
                recovery.handle(peer.node, frozen.clone());
            }
        }
        site.broadcast(Body::Recovery(frozen));
        self.recovery = Some(recovery);
        self.next_slice = Some(site.now);
    }

    fn resume(&mut self) {
        let Some(recovery) = self.recovery.take() else { return };
        let site = &mut self.site;
        (site.view.vnn, site.view.span) = (site.newest_vnn(), site.roster.span());
        site.frozen = false;
        site.show();
        self.traffic.origin.settle_doubts(site, &recovery.bases);

        let (generation, duration) = (site.roster.generation, site.now - recovery.started);
        let serving = site.roster.staying();
        tracing::info!("generation {generation} serves on {serving}, after {duration:.1?}");
        let cause = site.roster.cause.clone();
        self.last_recovery = Some(PastRecovery { generation, cause, duration, ended: site.now });
        site.counters.recoveries += 1;
        site.effects.push_back(Effect::Resumed);
    }
}
