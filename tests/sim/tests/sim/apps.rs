//! Increments, messages and watchers.

use ctdb_sim::world::Sim;

use crate::{at_each_step, cluster};

#[test]
fn an_increment_counts_at_most_once_whenever_the_node_that_has_its_record_is_lost() {
    let begin = || {
        let mut sim = cluster(3, u16::MAX);
        let apps = [0, 1, 2].map(|node| sim.start_app(node, node == 2));
        for app in apps {
            let call = sim.increment(app);
            sim.expect("an increment ends", |sim| sim.has_ended(call));
        }
        // The first never hears its answer, and the second keeps a value that includes it.
        sim.paths[0][1].cut = true;
        let calls = [sim.increment(apps[1]), sim.increment(apps[2])];
        (sim, calls[1])
    };
    let lose_owner = |mut sim: Sim, _| {
        sim.kill(0);
        sim.expect_cluster(&[1, 2]);
        sim.finish();
    };
    at_each_step(begin, |sim, &call| sim.has_ended(call), lose_owner);
    let (mut sim, call) = begin();
    sim.expect("the second increment ends", |sim| sim.has_ended(call));
    lose_owner(sim, call);
}

#[test]
fn a_listing_finds_a_record_that_never_stops_moving() {
    let mut sim = cluster(3, 0);
    let apps = [0, 1, 2].map(|node| sim.start_app(node, false));
    for turn in 0..48 {
        let call = sim.increment(apps[turn % 3]);
        sim.start_app(turn / 3 % 3, true);
        sim.expect("an increment ends", |sim| sim.has_ended(call));
    }
    sim.finish();
}

#[test]
fn a_message_that_is_published_before_its_node_has_joined_arrives() {
    let mut sim = Sim::serving(2);
    sim.start_app(0, false);
    sim.kill(1);
    sim.expect_cluster(&[0]);
    sim.start(1);
    let publisher = sim.start_app(1, false);
    sim.publish(publisher);
    sim.finish();
}
