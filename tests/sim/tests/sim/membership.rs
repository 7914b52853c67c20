//! Which nodes serve, when nodes die, stall or cannot reach each other.

use ctdb_core::{Command, Fatal, State};
use ctdb_protocol::Generation;
use ctdb_sim::history::{Action, Outcome};
use ctdb_sim::world::{Exit, RecordKey, Setup, Sim, StorageMode};
use ctdb_sim::{ms, secs};

use crate::owning_client;

#[test]
fn one_side_of_an_even_split_serves_and_the_bypass_stops_on_the_other() {
    let mut sim = Sim::serving(4);
    let (loser, winner) = (owning_client(&mut sim, 3, 0), sim.connect(0));
    sim.partition(&[0, 1]);
    let store = sim.begin(winner, 0, Action::Store);
    while sim.is_connected(loser) && sim.call(loser, 0, Action::Store) == Outcome::Done {
        assert_eq!(sim.outcome(store), None);
        sim.run_for(ms(10));
    }
    assert_eq!(sim.wait(store), Outcome::Done);
    assert!(!sim.run_until(secs(20), |sim| sim.serves(2) || sim.serves(3)));
    assert!(sim.is_cluster(&[0, 1]));
    sim.finish();
}

#[test]
fn the_larger_side_of_a_partition_wins() {
    for nodes in 3..=7_usize {
        for smaller in 1..nodes.div_ceil(2) {
            let mut sim = Sim::serving(nodes);
            let all = sim.all();
            sim.partition(&all[..smaller]);
            sim.expect_cluster(&all[smaller..]);
            sim.finish();
        }
    }
}

#[test]
fn nobody_waits_for_the_lease_of_a_daemon_whose_watchdog_has_ended_it() {
    for nodes in 2..=5 {
        for dead in 0..nodes {
            let mut sim = Sim::serving(nodes);
            let client = owning_client(&mut sim, dead, 0);
            let rest: Vec<_> = (0..nodes).filter(|&node| node != dead).collect();
            sim.run_for(ms(50));
            // This node gets its notice only after the others have taken it into a generation.
            sim.paths[dead][rest[nodes - 2]].clogged_until = sim.now() + ms(30);
            sim.kill_daemon(dead, ms(1));
            let took = sim.expect_cluster(&rest);
            assert!(took < ms(150), "{took:?} without node {dead} of {nodes}");
            assert!(!sim.call(client, 0, Action::Fetch).is_success());
            sim.finish();
        }
    }
}

#[test]
fn a_late_death_notice_does_not_cut_the_lease_of_the_next_incarnation_short() {
    let mut sim = Sim::serving(3);
    let dead = sim.peer(2);
    sim.kill_daemon(2, ms(1));
    sim.restore();
    sim.pause(2);
    let generation = sim.generation();
    sim.repeat_notices(dead);
    assert!(!sim.run_until(secs(1), |sim| sim.generation() > generation));
    sim.finish();
}

#[test]
fn service_resumes_within_three_seconds_of_a_silent_failure() {
    for nodes in 2..=7 {
        for (silent, seed) in (0..nodes).zip(0..) {
            let mut sim = Sim::new(Setup { seed, ..Setup::of(nodes) }).started();
            sim.run_for(ms(15 * seed));
            sim.pause(silent);
            let rest: Vec<_> = (0..nodes).filter(|&node| node != silent).collect();
            let took = sim.expect_cluster(&rest);
            assert!(took < secs(3), "{took:?} without node {silent} of {nodes}");
        }
    }
}

#[test]
fn membership_settles_and_stays_settled_when_a_link_works_one_way() {
    for (from, to) in [(0, 1), (1, 0), (2, 3)] {
        let mut sim = Sim::serving(4);
        sim.paths[from][to].cut = true;
        sim.run_for(secs(5));
        let generation = sim.generation();
        let serving: Vec<_> = (0..4).filter(|&node| sim.serves(node)).collect();
        assert_eq!(serving.len(), 3);
        assert!(!sim.run_until(secs(60), |sim| !sim.is_cluster(&serving)));
        assert_eq!(sim.generation(), generation);
        sim.finish();
    }
}

#[test]
fn daemons_with_separate_maps_notice_when_they_meet_and_the_fewer_stop() {
    let mut sim = Sim::new(Setup::of(3));
    sim.separate_map(&[0]);
    sim.partition(&[0]);
    (0..3).for_each(|node| sim.start(node));
    sim.expect("both sides serve", |sim| sim.serves(0) && sim.is_cluster(&[1, 2]));
    sim.heal();
    sim.run_for(secs(4));
    assert!(matches!(sim.exits[..], [(0, Exit::Fatal(Fatal::SeparateMap(_)))]), "{:?}", sim.exits);
    assert!(sim.is_cluster(&[1, 2]));
}

/// Node 0 has just published a generation with node 1, which does not know it yet.
fn admitted() -> Sim {
    let mut sim = Sim::new(Setup::of(2));
    sim.start(0);
    sim.expect_cluster(&[0]);
    sim.start(1);
    sim.expect("node 0 admits node 1", |sim| sim.generation() == Generation(2));
    sim
}

#[test]
fn a_joiner_whose_publisher_dies_takes_over() {
    let mut sim = admitted();
    sim.kill(0);
    sim.expect_cluster(&[1]);
    sim.finish();
}

#[test]
fn a_joiner_whose_publisher_hangs_serves_only_after_a_challenge() {
    let mut sim = admitted();
    sim.pause(0);
    assert!(sim.expect_cluster(&[1]) > secs(12));
    sim.finish();
}

#[test]
fn four_of_five_nodes_are_lost_in_turn_and_the_survivor_keeps_what_it_wrote() {
    let mut sim = Sim::serving(5);
    let client = sim.connect(4);
    let values: Vec<_> = (0..20).map(|key| sim.must(client, key, Action::Store)).collect();
    for node in 0..4 {
        sim.kill(node);
        sim.expect_cluster(&sim.all()[node + 1..]);
    }
    assert!((0..20).all(|key| sim.read(4, key).0 == Some(values[key])));
    sim.finish();
}

#[test]
fn a_node_that_leaves_hands_its_records_over_and_waits_for_no_timeout() {
    let mut sim = Sim::serving(3);
    let client = owning_client(&mut sim, 0, 0);
    let value = sim.must(client, 0, Action::Store);
    sim.command(0, Command::Leave);
    assert!(sim.expect_cluster(&[1, 2]) < ms(10));
    assert_eq!(sim.read(1, 0).0, Some(value));
    sim.finish();
}

#[test]
fn a_healthy_cluster_serves_without_its_storage_and_says_that_it_cannot_recover() {
    for mode in [StorageMode::Hung, StorageMode::Failing] {
        let mut sim = Sim::serving(3);
        (0..3).for_each(|node| sim.set_storage_mode(node, mode));
        sim.command(0, Command::Recover);
        assert!(!sim.run_until(secs(20), |sim| !sim.is_cluster(&[0, 1, 2])));
        assert!(sim.status(0).state == State::Serving && sim.status(0).trouble.is_some());
        sim.finish();
    }
}

#[test]
fn a_publication_whose_answer_is_lost_still_counts() {
    let mut sim = Sim::serving(3);
    sim.set_storage_mode(0, StorageMode::LosesAnswers);
    sim.recover();
    assert_eq!(sim.exits, []);
    sim.finish();
}

#[test]
fn a_node_that_has_left_before_the_others_resume_causes_no_second_recovery() {
    let mut sim = Sim::serving(3);
    let before = sim.generation();
    sim.command(2, Command::Leave);
    let received = |sim: &Sim| sim.core(0).links().stats().messages_received;
    let start = received(&sim);
    sim.expect("node 0 has two steps of the recovery from each", |sim| received(sim) >= start + 4);
    sim.paths[1][0].clogged_until = sim.now() + ms(200);
    sim.expect("node 2 leaves", |sim| !sim.is_up(2));
    sim.expect_cluster(&[0, 1]);
    assert_eq!(sim.generation(), before.next());
    sim.finish();
}

#[test]
fn a_handover_that_has_begun_outlasts_a_failure_of_the_storage() {
    let mut sim = Sim::serving(2);
    let client = owning_client(&mut sim, 1, 0);
    let value = sim.must(client, 0, Action::Store);
    sim.store(1).client_enter(&RecordKey::of(0).borrowed());
    sim.command(1, Command::Leave);
    sim.expect("node 1 freezes", |sim| !sim.serves(1));
    sim.set_storage_mode(1, StorageMode::Failing);
    sim.command(1, Command::Leave);
    sim.run_for(ms(100));
    sim.store(1).client_leave(&RecordKey::of(0).borrowed());
    assert_eq!(sim.read(0, 0).0, Some(value));
    sim.finish();
}

#[test]
fn a_node_that_is_to_leave_outlasts_a_short_failure_of_the_storage() {
    let mut sim = Sim::serving(2);
    let client = owning_client(&mut sim, 1, 0);
    let value = sim.must(client, 0, Action::Store);
    sim.set_storage_mode(1, StorageMode::Failing);
    sim.command(1, Command::Leave);
    assert!(!sim.run_until(secs(1), |sim| !sim.serves(1)));
    sim.set_storage_mode(1, StorageMode::Healthy);
    sim.expect_cluster(&[0]);
    assert_eq!(sim.read(0, 0).0, Some(value));
    sim.finish();
}

#[test]
fn a_node_that_cannot_hand_over_says_so_as_it_stops() {
    let mut sim = Sim::serving(2);
    sim.set_storage_mode(1, StorageMode::Failing);
    sim.command(1, Command::Leave);
    sim.expect("node 1 stops", |sim| !sim.is_up(1));
    let exits = &sim.exits[..];
    assert!(matches!(exits, [(1, Exit::Fatal(Fatal::HandoverFailed(_)))]), "{exits:?}");
}

#[test]
fn a_node_whose_only_successor_dies_before_it_serves_counts_as_lost() {
    let mut sim = Sim::new(Setup::of(2));
    sim.start(0);
    sim.expect_cluster(&[0]);
    let client = sim.connect(0);
    sim.must(client, 0, Action::Store);
    sim.start(1);
    sim.expect("node 0 admits node 1", |sim| sim.generation() == Generation(2));
    sim.kill(1);
    sim.command(0, Command::Leave);
    sim.expect("node 0 stops", |sim| !sim.is_up(0));
    assert!(sim.finish().departures.iter().any(|departure| departure.lost));
}
