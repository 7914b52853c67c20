//! A seeded run of linked sites: a random graph, writes everywhere, and random faults.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ctdb_protocol::persistent::PersistentRequest;
use ctdb_protocol::{DbId, Time};
use ctdb_replica::linked::{Control, SITES};
use ctdb_replica::sites::SiteRequest;
use fastrand::Rng;

use super::site::{EPOCH, Site};
use super::world::{Place, STEP, World, pair};
use super::writes::{GROUPS, Writes, keys, put_of};
use crate::persistent::disk::Machine;
use crate::persistent::run::NAME;
use crate::{ms, pick, secs, up_to};

/// What a run has covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Writes that were acknowledged.
    pub writes: usize,
    /// Puts that lost a conflict.
    pub losers: usize,
    /// Times that a site had to compare ranges, since a backlog was too short.
    pub catch_ups: usize,
    /// Times that a site went back to an old image of its disks.
    pub rollbacks: usize,
    /// Times that a site was told to remove a link.
    pub unlinks: usize,
}

struct Run {
    world: World,
    /// The groups take turns at these databases.
    databases: Vec<DbId>,
    edges: Vec<(usize, usize)>,
    writes: Writes,
    /// The writes that have no reply yet, by site and REQID.
    waiting: BTreeMap<(usize, u32), usize>,
    has_wrong_clocks: bool,
    /// Whether tombstones go after a second or two, so that a site can return too late.
    is_forgetful: bool,
    /// Whether links are removed, made again, and given new keys.
    changes_links: bool,
    unlinks: usize,
    /// A site's disks, and when they were so. A run goes back to them at most once.
    image: Option<(usize, Time, Vec<Machine>)>,
    rollbacks: usize,
}

/// Runs the sites, workload and faults that `seed` draws, and panics if a promise is broken.
pub fn run(seed: u64) -> Tally {
    let mut random = Rng::with_seed(seed);
    let count = pick(&mut random, &[2, 3, 3, 4, 5]);
    let mut edges = BTreeSet::from_iter((1..count).map(|site| (random.usize(..site), site)));
    for _ in 0..random.usize(..count) {
        let (a, b) = (random.usize(..count), random.usize(..count));
        edges.extend((a != b).then_some(pair(a, b)));
    }
    let mut site = |_| {
        Site::new(
            pick(&mut random, &[1, 1, 2, 3]),
            pick(&mut random, &[2 << 10, 16 << 10, 1 << 20]),
        )
    };
    let (sites, edges) = ((0..count).map(&mut site).collect(), Vec::from_iter(edges));
    let (has_wrong_clocks, is_forgetful) = (random.bool(), random.u8(..3) == 0);
    let mut world = World::new(random, sites, &edges);
    world.delay = pick(&mut world.random, &[ms(0), ms(50), ms(200)]);
    for site in (0..count).filter(|_| is_forgetful) {
        world.control(site, Control::KeepDeletes { seconds: 0 });
    }
    let mut databases = vec![DbId::of(NAME)];
    databases.extend((seed % 3 == 2).then(|| world.create(count - 1, "second")));
    let mut run = Run {
        world,
        databases,
        edges,
        writes: Writes::default(),
        waiting: BTreeMap::new(),
        has_wrong_clocks,
        is_forgetful,
        changes_links: seed % 4 == 3,
        unlinks: 0,
        image: None,
        rollbacks: 0,
    };
    run.world.places().filter(|_| has_wrong_clocks).for_each(|place| run.set_clock(place));
    for _ in 0..12 {
        run.inject_fault();
        let longest = pick(&mut run.world.random, &[ms(100), secs(1), secs(3)]);
        let (span, odds) =
            (up_to(&mut run.world.random, longest), longest.as_millis() as u32 / 250);
        for _ in 0..=span.as_millis() / STEP.as_millis() {
            if run.world.random.u32(..=odds) == 0 {
                (0..run.world.random.u8(1..4)).for_each(|_| run.write());
            }
            run.step();
        }
    }
    run.converge();
    run.check_end();
    let (writes, losers) = (run.writes.acknowledged(), run.writes.losers.len());
    let Run { rollbacks, unlinks, .. } = run;
    Tally { writes, losers, catch_ups: run.world.traffic.catch_ups, rollbacks, unlinks }
}

impl Run {
    /// Whether a tombstone may go before some site has it, or a site may forget one that it had.
    fn may_be_late(&self) -> bool {
        self.is_forgetful || self.rollbacks > 0 || self.unlinks > 0
    }

    fn database_of(&self, group: usize) -> DbId {
        self.databases[group % self.databases.len()]
    }

    fn random_place(&mut self) -> Place {
        let site = self.world.random.usize(..self.world.sites.len());
        (site, self.world.random.usize(..self.world.sites[site].nodes.len()))
    }

    fn inject_fault(&mut self) {
        let place @ (site, node) = self.random_place();
        let (nodes, world) = (0..self.world.sites[site].nodes.len(), &mut self.world);
        match world.random.u8(..17) {
            0 | 1 => world.crash(place),
            2 => nodes.for_each(|node| world.crash((site, node))),
            3 | 5 | 15 if self.changes_links => self.change_link(),
            3 | 4 => drop(world.cuts.insert(pick(&mut world.random, &self.edges))),
            5 | 6 => world.cuts.extend(self.edges.iter().filter(|it| it.0 == site || it.1 == site)),
            7 | 8 if self.has_wrong_clocks => self.set_clock(place),
            9 => world.sites[site].nodes[node].disk.0.borrow_mut().fails_sync = true,
            10 | 11 => self.save_or_roll_back(site),
            12 | 13 => self.write_everywhere(),
            14 => world.sites[site].start(nodes, world.now, &mut world.random),
            _ => world.heal(),
        }
    }

    /// Removes a link at one end or both, or makes it anew. A node that is down misses that.
    fn change_link(&mut self) {
        let (a, b) = pick(&mut self.world.random, &self.edges);
        let mut controls = Vec::from(self.world.new_link(a, b));
        if self.world.random.u8(..3) == 0 {
            let unlink =
                |(site, peer): (_, usize)| (site, Control::Unlink { peer: peer.to_string() });
            controls = [(a, b), (b, a)].map(unlink).into();
            controls.truncate(self.world.random.usize(1..=2));
            self.unlinks += controls.len();
        }
        for (site, control) in controls {
            let node = self.world.random.usize(..self.world.sites[site].nodes.len());
            self.world.ask((site, node), SITES, SiteRequest::Control { control }.wrap());
        }
    }

    fn set_clock(&mut self, (site, node): Place) {
        let epochs = [secs(1), secs(3600), EPOCH].map(|by| [EPOCH - by, EPOCH + by]);
        let epoch = pick(&mut self.world.random, epochs.as_flattened());
        self.world.sites[site].nodes[node].epoch = epoch;
    }

    /// Has all nodes write to one key for a while, so that merges race with their commits.
    fn write_everywhere(&mut self) {
        for _ in 0..8 {
            self.world.places().for_each(|place| self.write_to(place, 0));
            self.step();
        }
    }

    fn save_or_roll_back(&mut self, site: usize) {
        let Some((site, then, disks)) = self.image.take() else {
            let disks = self.world.sites[site].nodes.iter().map(|it| it.disk.0.borrow().clone());
            self.image = (self.rollbacks == 0).then(|| (site, self.world.now, disks.collect()));
            return;
        };
        // The site's list of losers goes back too, so it is read first.
        let cuts = self.world.cuts.clone();
        self.wait_until_all_serve();
        self.world.cuts.extend(&self.edges);
        self.pass(ms(500));
        self.read_losers(site);
        self.world.cuts = cuts;
        let disk_count = disks.len();
        for (node, disk) in disks.into_iter().enumerate() {
            *self.world.sites[site].nodes[node].disk.0.borrow_mut() = disk;
            self.world.crash((site, node));
        }
        self.world.sites[site].replies.clear();
        self.writes.roll_back(site, then);
        self.rollbacks += 1;
        // The site writes before it has heard of the commits that it has forgotten.
        let (world, nodes) = (&mut self.world, 0..disk_count);
        world.cuts.extend(self.edges.iter().filter(|it| it.0 == site || it.1 == site));
        world.sites[site].start(nodes, world.now, &mut world.random);
        self.pass(ms(300));
        self.write_to((site, 0), 3);
    }

    fn write(&mut self) {
        let place = self.random_place();
        let group = pick(&mut self.world.random, &[0, 0, 1, 1, 2, 2, 3, 4, 4, 4, 5]);
        self.write_to(place, group);
    }

    fn write_to(&mut self, place: Place, group: usize) {
        let is_delete = self.world.random.u8(..3) == 0;
        if self.world.serves(place) {
            let db = self.database_of(group);
            let old = self.world.sites[place.0].read(place.1, db, &keys(group).next().unwrap());
            let (number, change) =
                self.writes.begin(self.world.now, (place.0, group), old, is_delete);
            let reqid = self.world.ask(place, db, PersistentRequest::Commit { change });
            self.waiting.insert((place.0, reqid), number);
        }
    }

    /// The put that each of the first `limit` keys of a group shows at a node.
    fn read(&self, (site, node): Place, group: usize, limit: usize) -> Vec<Option<usize>> {
        let db = self.database_of(group);
        let read = |key: bytes::Bytes| self.world.sites[site].read(node, db, &key);
        keys(group).take(limit).map(|key| read(key).as_deref().map(put_of)).collect()
    }

    /// Takes a step, and then the replies. One node is read, which must show no part of a commit.
    fn step(&mut self) {
        self.world.step();
        let Self { world, writes, waiting, .. } = self;
        waiting.retain(|&(site, reqid), &mut number| {
            world.sites[site]
                .replies
                .remove(&reqid)
                .map(|it| writes.end(world.now, number, it))
                .is_none()
        });
        let place = self.random_place();
        for group in (0..GROUPS.len()).filter(|_| self.world.serves(place)) {
            let puts = self.read(place, group, 4);
            let is_whole = puts.iter().all(|&put| put == puts[0]);
            // A sweep removes single records, and it has any to remove only if tombstones go early.
            assert!(is_whole || self.may_be_late(), "{place:?} shows a part of a commit: {puts:?}");
            self.writes.observe(place, group, puts[0]);
        }
    }

    fn pass(&mut self, span: Duration) {
        (0..span.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    fn wait_until_all_serve(&mut self) {
        let deadline = self.world.now + secs(30);
        self.world.heal();
        for (site, node) in self.world.places() {
            self.world.sites[site].nodes[node].disk.0.borrow_mut().fails_sync = false;
        }
        self.pass(ms(200));
        while !self.world.places().all(|place| self.world.serves(place)) {
            assert!(self.world.now < deadline, "some node does not serve");
            self.pass(ms(200));
        }
    }

    fn read_losers(&mut self, site: usize) {
        let may_be_late = self.may_be_late();
        for loser in self.databases.iter().flat_map(|&db| self.world.losers(site, db)) {
            assert!(loser.winner.is_some() || may_be_late, "a tombstone has gone early: {loser:?}");
            self.writes.losers.extend(loser.value.as_deref().map(put_of));
        }
    }

    /// Ends every fault, and waits until all agree, no tombstone is left, and the traffic has ended.
    fn converge(&mut self) {
        self.wait_until_all_serve();
        for &(a, b) in self.edges.iter().filter(|_| self.changes_links) {
            self.world.link(a, b);
        }
        let deadline = self.world.now + secs(30);
        loop {
            let before = self.world.traffic.messages;
            self.pass(ms(1200));
            let contents = |place| {
                Vec::from_iter((0..GROUPS.len()).map(|it| self.read(place, it, usize::MAX)))
            };
            let contents = BTreeSet::from_iter(self.world.places().map(contents));
            let all =
                Vec::from_iter((0..self.world.sites.len()).map(|site| self.world.status(site)));
            let is_clean = all.iter().all(|status| {
                status
                    .links
                    .iter()
                    .all(|it| it.state == "up" && it.backlog == 0 && it.lag_ms < Some(500))
                    && status.databases.iter().all(|it| it.tombstones == 0)
            });
            if contents.len() == 1 && is_clean && self.world.traffic.messages == before {
                return;
            }
            assert!(self.world.now < deadline, "the sites do not converge: {contents:?} {all:#?}");
        }
    }

    fn check_end(&mut self) {
        for site in 0..self.world.sites.len() {
            self.read_losers(site);
            self.world.assert_sound(site);
        }
        let time_decides = !self.may_be_late() && !self.has_wrong_clocks;
        for group in 0..GROUPS.len() {
            let puts = self.read((0, 0), group, usize::MAX);
            let is_whole = puts.iter().all(|&put| put == puts[0]);
            assert!(is_whole || self.may_be_late(), "group {group} ends in part: {puts:?}");
            self.writes.check_end(group, puts[0], time_decides);
        }
    }
}
