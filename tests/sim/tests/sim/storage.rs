//! Shared storage that loses and keeps locks, reads stale, and hangs.

use ctdb_core::{Command, State, Trouble};
use ctdb_sim::history::Action;
use ctdb_sim::world::{Setup, Sim, StorageMode};
use ctdb_sim::{ms, secs};

use crate::owning_client;

/// A cluster of the first `members` of `listed` nodes.
fn partial(members: usize, listed: usize, seed: u64) -> (Sim, Vec<usize>) {
    let mut sim = Sim::new(Setup { seed, ..Setup::of(listed) });
    let members: Vec<_> = (0..members).collect();
    members.iter().for_each(|&node| sim.start(node));
    sim.expect_cluster(&members);
    (sim, members)
}

#[test]
fn members_that_are_cut_off_stop_before_an_outsider_takes_over() {
    for (count, seed) in [1, 2, 3].into_iter().cycle().zip(0..12) {
        let (mut sim, members) = partial(count, count + 1, seed);
        owning_client(&mut sim, 0, 0);
        sim.run_for(ms(170 * seed));
        sim.partition(&members);
        for &node in &members {
            sim.set_storage_mode(
                node,
                [StorageMode::Hung, StorageMode::Failing][seed as usize % 2],
            );
            sim.lose_lock(node);
        }
        sim.start(count);
        assert!(sim.run_until(secs(16), |sim| sim.serves(count)));
        assert!(members.iter().all(|&node| sim.status(node).state == State::Fenced));
        let client = sim.connect(count);
        sim.must(client, 0, Action::Store);
        sim.finish();
    }
}

#[test]
fn members_that_reach_the_storage_keep_an_outsider_out_even_if_their_reads_are_stale() {
    for mode in [StorageMode::Healthy, StorageMode::Stale, StorageMode::Slow(secs(1))] {
        let (mut sim, members) = partial(2, 3, 0);
        let generation = sim.generation();
        sim.partition(&members);
        sim.set_storage_mode(0, StorageMode::Hung);
        sim.lose_lock(0);
        sim.set_storage_mode(1, mode);
        sim.start(2);
        assert!(!sim.run_until(secs(60), |sim| !sim.serves(0) || !sim.serves(1) || sim.serves(2)));
        assert_eq!(sim.generation(), generation);
        sim.finish();
    }
}

#[test]
fn a_stale_read_just_after_a_challenge_has_succeeded_renews_no_lease() {
    let (mut sim, members) = partial(2, 3, 0);
    let generation = sim.generation();
    sim.partition(&members);
    members.iter().for_each(|&node| sim.set_storage_mode(node, StorageMode::Failing));
    sim.start(2);
    assert!(sim.run_until(secs(20), |sim| sim.generation() > generation));
    members.iter().for_each(|&node| sim.set_storage_mode(node, StorageMode::Stale));
    assert!(!sim.run_until(secs(5), |sim| sim.serves(0) || sim.serves(1)));
    assert!(sim.serves(2));
    sim.finish();
}

#[test]
fn a_cluster_that_lacks_a_node_pauses_without_its_storage_and_loses_nothing() {
    let (mut sim, members) = partial(2, 3, 0);
    let client = owning_client(&mut sim, 1, 0);
    let value = sim.must(client, 0, Action::Store);
    members.iter().for_each(|&node| sim.set_storage_mode(node, StorageMode::Hung));
    assert!(!sim.run_until(secs(7), |sim| !sim.is_cluster(&members)));
    sim.run_for(secs(5));
    assert!(!sim.serves(0) && !sim.serves(1));
    assert_eq!(sim.status(0).trouble, Some(Trouble::StorageLeaseEnded));
    sim.set_storage_mode(0, StorageMode::Healthy);
    assert!(sim.expect_cluster(&members) < secs(3));
    assert_eq!(sim.read(0, 0).0, Some(value));
    sim.finish();
}

#[test]
fn an_outage_of_the_storage_for_all_does_not_let_a_challenge_oust_healthy_members() {
    // The outage begins at each point of the members' renewals, so some find a challenge standing.
    for (step, mode) in (0..10).zip([StorageMode::Hung, StorageMode::Failing].iter().cycle()) {
        let (mut sim, members) = partial(2, 3, 0);
        let generation = sim.generation();
        sim.partition(&members);
        sim.start(2);
        sim.run_for(ms(1000 + 250 * step));
        (0..3).for_each(|node| sim.set_storage_mode(node, *mode));
        sim.run_for(secs(15));
        sim.set_storage_mode(2, StorageMode::Healthy);
        sim.run_for(secs(2));
        members.iter().for_each(|&node| sim.set_storage_mode(node, StorageMode::Healthy));
        assert!(!sim.run_until(secs(14), |sim| sim.generation() != generation), "step {step}");
        assert!(!sim.serves(2) && sim.is_cluster(&members), "step {step}");
    }
}

#[test]
fn any_one_node_starts_the_cluster_after_a_power_cut_although_the_locks_are_kept() {
    for survivor in 0..4 {
        let (mut sim, members) = partial(3, 4, 0);
        members.iter().for_each(|&node| sim.cut_power(node));
        sim.start(survivor);
        assert!(sim.expect_cluster(&[survivor]) < secs(16));
        sim.finish();
    }
}

#[test]
fn after_a_power_cut_the_cluster_waits_for_no_challenge_once_every_member_is_back() {
    let mut sim = Sim::serving(3);
    (0..3).for_each(|node| sim.cut_power(node));
    (0..3).for_each(|node| sim.start(node));
    assert!(sim.expect_cluster(&[0, 1, 2]) < secs(3));
    sim.finish();
}

#[test]
fn a_node_that_returns_without_its_storage_and_its_lock_harms_nobody() {
    for (nodes, returning) in [(2, 1), (3, 2), (5, 4)] {
        let mut sim = Sim::serving(nodes);
        let rest: Vec<_> = (0..returning).collect();
        sim.partition(&[returning]);
        sim.set_storage_mode(returning, StorageMode::Hung);
        sim.lose_lock(returning);
        sim.expect_cluster(&rest);
        sim.heal();
        assert!(!sim.run_until(secs(20), |sim| !sim.is_cluster(&rest)));
        assert!(matches!(sim.status(0).trouble, Some(Trouble::NoLock(_))));
        let before = sim.generation();
        sim.command(0, Command::Recover);
        sim.expect("a recovery", |sim| sim.generation() > before && sim.is_cluster(&rest));
        assert_eq!(sim.exits, []);
        sim.finish();
    }
}

#[test]
fn a_node_that_a_stalled_publisher_has_added_does_not_challenge() {
    let mut sim = Sim::new(Setup::of(2));
    sim.edit_map([0]);
    sim.start(0);
    sim.expect_cluster(&[0]);
    let before = sim.generation();
    sim.edit_map([0, 1]);
    sim.set_storage_mode(0, StorageMode::LosesAnswers);
    sim.command(0, Command::Reload);
    sim.expect("the edit is published", |sim| sim.generation() > before);
    sim.set_storage_mode(0, StorageMode::Hung);
    sim.partition(&[0]);
    sim.start(1);
    assert!(!sim.run_until(secs(40), |sim| sim.serves(1) || !sim.serves(0)));
    assert!(matches!(sim.status(1).trouble, Some(Trouble::NoProof(_))));
    sim.finish();
}
