//! Scenarios of linked sites that each pin down one promise.

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, PersistentReply, PersistentRequest, Step, Wire};
use ctdb_replica::format::{Frame, Item};
use ctdb_replica::linked::{BackupHead, Batch, Control, Edit, SITES, Stamp, Update};
use ctdb_replica::sites::{SiteMessage, SiteRequest};
use fastrand::Rng;

use super::site::{EPOCH, Site};
use super::world::World;
use crate::persistent::run::NAME;
use crate::{ms, secs};

fn world(sites: usize, log_bytes: u64, edges: &[(usize, usize)]) -> World {
    let sites = (0..sites).map(|_| Site::new(1, log_bytes)).collect();
    let mut world = World::new(Rng::with_seed(1), sites, edges);
    world.pass(secs(1));
    world
}

impl World {
    fn commit(&mut self, site: usize, steps: impl IntoIterator<Item = (String, Option<Bytes>)>) {
        let steps =
            steps.into_iter().map(|(key, value)| Step::Set { key: key.into(), value }).collect();
        self.call(
            site,
            DbId::of(NAME),
            PersistentRequest::Commit { change: Change::Write { steps } },
        )
        .unwrap();
    }

    fn set(&mut self, site: usize, key: &str, value: Option<&'static str>) {
        self.commit(site, [(key.into(), value.map(Bytes::from))]);
    }

    #[track_caller]
    fn wait_everywhere(&mut self, key: &str, value: Option<&str>) {
        let has = |it: &Site| {
            it.read(0, DbId::of(NAME), key.as_bytes()).as_deref() == value.map(str::as_bytes)
        };
        self.wait("the sites do not come to that value", |world| world.sites.iter().all(has));
    }

    fn tombstones(&mut self, site: usize) -> u64 {
        self.status(site).databases[0].tombstones
    }

    /// Stops a site of one node, and starts it after `downtime`.
    fn restart(&mut self, site: usize, downtime: std::time::Duration) {
        self.crash((site, 0));
        self.now += downtime;
        self.sites[site].start(0..1, self.now, &mut self.random);
        self.wait("the site does not start", |world| world.serves((site, 0)));
    }

    /// Backs a site up, and does something `meanwhile`. Returns the batches that restore it.
    fn back_up(&mut self, site: usize, meanwhile: impl FnOnce(&mut Self)) -> Vec<Batch> {
        let next = |world: &mut Self, first| {
            let part = world.inquire(site, DbId::of(NAME), PersistentRequest::Export { first });
            let PersistentReply::Part { mut bytes, .. } = part else { panic!("that is no part") };
            Frame::split(&mut bytes).unwrap()
        };
        next(self, true);
        let head = BackupHead::from_bytes(next(self, false).trailer()).unwrap();
        meanwhile(self);
        let mut batches = Vec::new();
        while let frame = next(self, false)
            && let Item::Records { records } = frame.item().unwrap()
        {
            batches.push(head.batch(records, frame.trailer()).unwrap());
        }
        batches.push(head.last_batch());
        batches
    }

    fn restore(&mut self, site: usize, backup: Vec<Batch>) {
        for batch in backup {
            self.call(site, SITES, SiteRequest::Load { db: DbId::of(NAME), batch }.wrap()).unwrap();
        }
    }

    /// Has a site get a commit that no sound peer sends, and returns the trouble that it shows.
    fn send_faulty_commit(&mut self, site: usize, time: u64, edits: Vec<Edit>) -> String {
        let updates = vec![Update { stamp: Stamp { time, author: 1 }, edits }];
        self.inject(
            site,
            SiteMessage::Updates { db: DbId::of(NAME), updates, cost: 0, is_last: true },
        );
        self.pass(secs(2));
        let link = self.status(site).links.remove(0);
        assert_eq!(link.state, "up");
        link.trouble.expect("the site shows a trouble")
    }
}

#[test]
fn a_commit_crosses_each_link_of_a_cycle_at_most_once_each_way_and_never_returns() {
    let mut world = world(4, 1 << 20, &[(0, 1), (1, 2), (2, 3), (0, 3)]);
    world.set(0, "key", Some("value"));
    world.wait_everywhere("key", Some("value"));
    world.pass(secs(3));
    assert!((3..=5).contains(&world.traffic.commits), "{:?}", world.traffic);
}

#[test]
fn a_write_beats_the_one_that_it_has_seen_however_far_behind_its_clock_is() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    world.sites[0].nodes[0].epoch = 2 * EPOCH;
    world.set(0, "key", Some("from the future"));
    world.wait_everywhere("key", Some("from the future"));
    world.set(1, "key", Some("later"));
    world.wait_everywhere("key", Some("later"));
    assert!(
        world.losers(0, DbId::of(NAME)).is_empty() && world.losers(1, DbId::of(NAME)).is_empty()
    );
}

#[test]
fn a_tombstone_waits_for_a_far_site_until_that_is_unlinked() {
    let mut world = world(3, 1 << 20, &[(0, 1), (1, 2)]);
    world.cuts.insert((1, 2));
    world.set(0, "key", None);
    world.pass(secs(5));
    assert_eq!(world.tombstones(0), 1);
    world.control(1, Control::Unlink { peer: "2".into() });
    world.pass(secs(3));
    assert_eq!(world.tombstones(0), 0);
}

#[test]
fn neither_a_wrong_clock_nor_a_long_downtime_ends_the_wait_of_a_tombstone() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    world.set(0, "key", Some("old"));
    world.wait_everywhere("key", Some("old"));
    world.cuts.insert((0, 1));
    world.set(0, "key", None);
    world.set(1, "key", Some("later"));
    world.set(0, "unrelated", None);
    world.sites[0].nodes[0].epoch = 2 * EPOCH;
    world.pass(secs(3));
    assert_eq!(world.tombstones(0), 2);
    world.restart(0, secs(40 * 24 * 3600));
    world.pass(secs(3));
    assert_eq!(world.tombstones(0), 2);

    world.heal();
    world.wait_everywhere("key", Some("later"));
}

#[test]
fn a_tombstone_waits_its_whole_time_across_restarts_and_a_clock_that_goes_back() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    world.control(0, Control::KeepDeletes { seconds: 32 });
    world.cuts.insert((0, 1));
    world.set(0, "first", None);
    world.pass(secs(20));
    world.set(0, "second", None);
    world.sites[0].nodes[0].epoch = EPOCH / 2;
    world.restart(0, secs(0));
    for (span, left) in [(11, 2), (20, 1), (12, 0)] {
        world.pass(secs(span));
        assert_eq!(world.tombstones(0), left);
    }
}

#[test]
fn a_site_that_takes_no_commits_for_a_while_still_sends_its_own_and_holds_tombstones() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    let trouble = world.send_faulty_commit(1, u64::MAX, Vec::new());
    assert!(trouble.contains("beyond the limits"), "{trouble}");
    world.set(0, "deleted", None);
    world.set(1, "key", Some("value"));
    world.pass(secs(4));
    assert!(world.sites[0].read(0, DbId::of(NAME), b"key").is_some());
    assert_eq!(world.tombstones(0), 1);
    world.pass(secs(8));
    assert_eq!(world.tombstones(0), 0);
}

#[test]
fn a_commit_that_is_too_large_for_the_log_is_refused_and_harms_nothing() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    let value = Some(Bytes::from(vec![0; 10 << 20]));
    let edits =
        ["a", "b"].map(|key| Edit { key: key.into(), value: value.clone(), ..Edit::default() });
    let trouble = world.send_faulty_commit(1, 1, edits.into());
    assert!(trouble.contains("too large for the log"), "{trouble}");
    world.set(0, "key", Some("value"));
    world.wait_everywhere("key", Some("value"));
}

#[test]
fn summaries_do_not_pile_up_on_a_slow_link() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    (world.delay, world.traffic) = (secs(60), Default::default());
    for _ in 0..20 {
        world.set(0, "key", Some("value"));
        world.pass(ms(250));
    }
    assert!((1..=3).contains(&world.traffic.states), "{:?}", world.traffic);
}

#[test]
fn a_copy_of_a_sites_disks_becomes_a_site_of_its_own_when_it_is_linked() {
    let mut world = world(1, 1 << 20, &[]);
    world.set(0, "old", Some("value"));
    world.sites.push(Site::new(1, 1 << 20));
    let disk = world.sites[0].nodes[0].disk.0.borrow().clone();
    *world.sites[1].nodes[0].disk.0.borrow_mut() = disk;
    world.restart(1, secs(0));
    world.link(0, 1);
    assert_ne!(world.status(0).id, world.status(1).id);
    world.set(1, "new", Some("value"));
    world.wait_everywhere("new", Some("value"));
    world.wait_everywhere("old", Some("value"));
    world.pass(secs(3));
    world.traffic = Default::default();
    world.pass(secs(3));
    assert_eq!(world.traffic.messages, 0);
}

#[test]
fn a_peer_with_this_sites_id_is_turned_away() {
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    let author = u64::from(world.status(0).id.unwrap()) << 32;
    world.inject(0, SiteMessage::State { author, changed: Vec::new(), unchanged: Vec::new() });
    world.cuts.insert((0, 1));
    world.pass(ms(200));
    let link = world.status(0).links.remove(0);
    assert!(link.trouble.as_ref().is_some_and(|it| it.contains("this site's id")), "{link:?}");
}

#[test]
fn a_delete_that_only_a_backup_has_beats_an_earlier_change_after_a_restore() {
    for links_first in [false, true] {
        let mut world = world(2, 1 << 20, &[(0, 1)]);
        world.set(0, "key", Some("old"));
        world.wait_everywhere("key", Some("old"));
        world.cuts.insert((0, 1));
        world.set(1, "key", Some("earlier"));
        world.set(0, "key", None);
        let backup = world.back_up(0, |_| ());

        world.crash((0, 0));
        world.sites[0] = Site::new(1, 1 << 20);
        world.restart(0, secs(0));
        world.control(0, Control::Declare { name: NAME.into() });
        if links_first {
            world.link(0, 1);
        }
        world.pass(secs(1));
        world.restore(0, backup);
        world.pass(secs(3));
        assert_eq!(world.tombstones(0), u64::from(links_first));
        world.link(0, 1);
        world.heal();
        world.wait_everywhere("key", None);
        let losers = [world.losers(0, DbId::of(NAME)), world.losers(1, DbId::of(NAME))].concat();
        assert!(losers.iter().any(|it| it.value == Some("earlier".into())), "{losers:?}");
    }
}

#[test]
fn a_restore_deletes_exactly_what_the_backups_site_had_deleted_when_the_backup_began() {
    let keys = |numbers: std::ops::Range<usize>, value: Option<&'static str>| {
        numbers.map(move |number| (number.to_string(), value.map(Bytes::from)))
    };
    let mut world = world(2, 1 << 20, &[(0, 1)]);
    world.commit(0, keys(0..700, Some("old")));
    world.wait_everywhere("699", Some("old"));
    world.cuts.insert((0, 1));
    world.commit(1, keys(0..600, None));
    let backup = world.back_up(1, |world| {
        world.commit(1, keys(300..600, Some("later")));
        world.commit(1, keys(600..700, None));
    });
    world.restore(0, backup);
    let has = |number: &usize| {
        world.sites[0].read(0, DbId::of(NAME), number.to_string().as_bytes()).is_some()
    };
    assert_eq!(Vec::from_iter((0..700).filter(has)), Vec::from_iter(600..700));
}

#[test]
fn a_site_that_returns_too_late_brings_nothing_back_and_its_own_writes_stay_or_are_listed() {
    let mut world = world(2, 1 << 10, &[(0, 1)]);
    world.control(0, Control::KeepDeletes { seconds: 1 });
    for key in ["untouched", "changed"] {
        world.set(0, key, Some("old"));
        world.wait_everywhere(key, Some("old"));
    }
    world.cuts.insert((0, 1));
    world.pass(secs(10));
    world.set(1, "changed", Some("late"));
    world.set(1, "new", Some("late"));
    for key in ["untouched", "changed", "a", "b", "c", "d", "e", "f", "g"] {
        world.set(0, key, None);
    }
    world.pass(secs(5));
    assert_eq!(world.tombstones(0), 0);

    world.heal();
    for (key, value) in [("new", Some("late")), ("untouched", None), ("changed", None)] {
        world.wait_everywhere(key, value);
    }
    let losers = world.losers(1, DbId::of(NAME));
    assert!(matches!(&losers[..], [it] if it.key == "changed" && it.value == Some("late".into())));
}

#[test]
fn a_catch_up_costs_what_the_difference_does() {
    let record = |number: usize, fill| (number.to_string(), Some(Bytes::from(vec![fill; 100])));
    let mut world = world(2, 1 << 10, &[(0, 1)]);
    world.commit(0, (0..4000).map(|number| record(number, 0)));
    world.set(0, "last", Some("one"));
    world.wait_everywhere("last", Some("one"));
    world.cuts.insert((0, 1));
    world.pass(secs(10));
    (0..10).for_each(|number| world.commit(0, [record(number, 1)]));
    world.set(0, "last", Some("two"));

    world.traffic = Default::default();
    world.heal();
    world.wait_everywhere("last", Some("two"));
    assert_eq!(world.sites[1].read(0, DbId::of(NAME), b"0"), Some(vec![1; 100]));
    assert!(world.traffic.catch_ups == 1 && world.traffic.bytes < 10_000, "{:?}", world.traffic);
}

#[test]
fn an_agent_that_is_not_the_coordinator_merges_over_no_commit_that_it_has_not_judged() {
    let sites = [2, 1].map(|nodes| Site::new(nodes, 1 << 20));
    let mut world = World::new(Rng::with_seed(1), sites.into(), &[(0, 1)]);
    world.sites[0].nodes[0].disk.0.borrow_mut().crash_after = Some(0);
    world.set(1, "start", Some("value"));
    world.pass(secs(5));
    assert_eq!(world.status(1).links[0].state, "up");
    assert!(!world.serves((0, 0)));

    // Each key's later write is made just as the earlier one arrives.
    let key = |number: u8| Bytes::from(vec![number]);
    for number in 1..100 {
        for (place, key, value) in
            [((1, 0), key(number + 1), "earlier"), ((0, 1), key(number), "later")]
        {
            let change =
                Change::Write { steps: vec![Step::Set { key, value: Some(value.into()) }] };
            world.ask(place, DbId::of(NAME), PersistentRequest::Commit { change });
        }
        world.step();
    }
    world.pass(secs(3));
    for (number, (site, node)) in (1..100).flat_map(|it| [(it, (0, 1)), (it, (1, 0))]) {
        let value = world.sites[site].read(node, DbId::of(NAME), &key(number));
        assert!(value.is_some(), "site {site} has lost key {number}");
        assert_eq!(value, world.sites[1].read(0, DbId::of(NAME), &key(number)));
    }
}

#[test]
fn a_difference_that_no_merge_could_hold_is_caught_up_in_steps() {
    let mut world = world(2, 1 << 10, &[(0, 1)]);
    world.cuts.insert((0, 1));
    world.pass(secs(10));
    let value = Bytes::from(vec![1; 1 << 20]);
    (0..21).for_each(|number| world.commit(0, [(number.to_string(), Some(value.clone()))]));
    world.heal();
    let count =
        |world: &World| world.sites[1].nodes[0].disk.0.borrow().tables[&DbId::of(NAME)].len();
    world.wait("the site does not catch up", |world| count(world) == 21);
    assert_eq!(world.status(1).links[0].trouble, None);
}

#[test]
fn garbled_messages_from_a_peer_neither_stop_a_site_nor_damage_its_copy() {
    for seed in 0..20 {
        let sites = (0..2).map(|_| Site::new(1, 4 << 10)).collect();
        let mut world = World::new(Rng::with_seed(seed), sites, &[(0, 1)]);
        world.garbles = true;
        for _ in 0..100 {
            let (site, first) = (world.random.usize(..2), world.random.usize(..100));
            let value = world.random.bool().then(|| Bytes::from("value"));
            let keys = first..first + world.random.usize(1..20);
            world.commit(site, keys.map(|key| (key.to_string(), value.clone())));
            world.pass(ms(100));
        }
        (0..2).for_each(|site| world.assert_sound(site));
    }
}
