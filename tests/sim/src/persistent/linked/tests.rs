//! Scenarios of linked sites that each pin down one promise.

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, PersistentRequest, Step};
use ctdb_replica::linked::Control;
use fastrand::Rng;

use super::site::{EPOCH, Site};
use super::world::World;
use crate::persistent::run::NAME;
use crate::secs;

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
    assert!(world.losers(0).is_empty() && world.losers(1).is_empty());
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
    let losers = world.losers(1);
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
