//! The agreement on database names and plug-ins.

use ctdb_core::{Command, CreateError, DbKind, Fingerprint};
use ctdb_protocol::{DbId, NodeId, NodeSet};
use ctdb_sim::ms;
use ctdb_sim::world::{Creation, Setup, Sim, StorageMode};

use crate::at_each_step;

const NAME: &str = "users";

/// Runs until a creation is answered.
#[track_caller]
fn answer(sim: &mut Sim, creation: Creation) -> Result<(), CreateError> {
    sim.expect("the creation is answered", |sim| sim.creation_result(creation).is_some());
    sim.creation_result(creation).cloned().unwrap()
}

#[track_caller]
fn create(sim: &mut Sim, node: usize) -> Result<(), CreateError> {
    let creation = sim.create(node, NAME);
    answer(sim, creation)
}

fn only(node: usize) -> NodeSet {
    NodeSet::only(NodeId::new(node).unwrap())
}

fn is_persistent(sim: &Sim, node: usize) -> bool {
    sim.core(node).catalog().persistent().contains(DbId::of(NAME))
}

/// A cluster of three nodes, of which node 2 has not started.
fn without_node_2() -> Sim {
    let mut sim = Sim::new(Setup::of(3));
    (0..2).for_each(|node| sim.start(node));
    sim.expect_cluster(&[0, 1]);
    sim
}

#[test]
fn a_name_that_a_member_has_attached_cannot_be_created_until_that_member_restarts() {
    let mut sim = Sim::serving(3);
    assert_eq!(sim.attach(2, NAME), DbKind::Temporary);
    let refusal = CreateError::Temporary { name: NAME.into(), nodes: only(2) };
    assert_eq!(create(&mut sim, 0), Err(refusal));
    sim.kill(2);
    sim.restore();
    assert_eq!(create(&mut sim, 0), Ok(()));
    assert_eq!([0, 1, 2].map(|node| sim.attach(node, NAME)), [DbKind::Persistent; 3]);
    sim.finish();
}

#[test]
fn a_refused_creation_leaves_the_name_temporary_on_every_member() {
    let mut sim = Sim::serving(3);
    sim.attach(2, NAME);
    assert!(create(&mut sim, 0).is_err());
    sim.run_for(ms(1));
    assert_eq!([0, 1, 2].map(|node| sim.attach(node, NAME)), [DbKind::Temporary; 3]);
    sim.finish();
}

fn creating() -> (Sim, Creation) {
    let mut sim = Sim::serving(3);
    let creation = sim.create(0, NAME);
    (sim, creation)
}

fn is_answered(sim: &Sim, creation: &Creation) -> bool {
    sim.creation_result(*creation).is_some()
}

#[test]
fn an_attach_at_each_step_of_a_creation_either_defeats_it_or_finds_the_name_persistent() {
    at_each_step(creating, is_answered, |mut sim, creation| {
        let kind = sim.attach(2, NAME);
        assert_eq!(answer(&mut sim, creation).is_ok(), kind == DbKind::Persistent);
        sim.finish();
    });
}

#[test]
fn a_creation_succeeds_though_a_member_dies_at_any_step() {
    at_each_step(creating, is_answered, |mut sim, creation| {
        sim.kill(2);
        assert_eq!(answer(&mut sim, creation), Ok(()));
        sim.finish();
    });
}

#[test]
fn the_members_agree_on_a_name_whose_creator_dies_at_any_step() {
    at_each_step(creating, is_answered, |mut sim, _| {
        sim.kill(0);
        sim.expect_cluster(&[1, 2]);
        assert_eq!(is_persistent(&sim, 1), is_persistent(&sim, 2));
        sim.finish();
    });
}

#[test]
fn a_name_stays_persistent_through_a_restart_of_every_node() {
    let mut sim = Sim::serving(2);
    assert_eq!(create(&mut sim, 0), Ok(()));
    (0..2).for_each(|node| sim.kill(node));
    sim.start(1);
    // The node has not read the markers yet, so it must take this back before it serves.
    assert_eq!(sim.attach(1, NAME), DbKind::Temporary);
    sim.restore();
    assert_eq!(sim.attach(1, NAME), DbKind::Persistent);
    sim.finish();
}

#[test]
fn a_newcomer_learns_from_the_members_of_a_name_whose_marker_has_failed() {
    let mut sim = without_node_2();
    sim.set_storage_mode(1, StorageMode::Failing);
    assert!(matches!(create(&mut sim, 1), Err(CreateError::Storage(_))));
    sim.set_storage_mode(1, StorageMode::Healthy);
    sim.start(2);
    sim.expect("node 2 serves", |sim| sim.serves(2));
    assert_eq!(sim.attach(2, NAME), DbKind::Persistent);
    sim.finish();
}

#[test]
fn a_creation_times_out_while_the_storage_hangs_and_its_late_marker_gives_no_second_answer() {
    let mut sim = Sim::serving(2);
    sim.set_storage_mode(0, StorageMode::Hung);
    assert_eq!(create(&mut sim, 0), Err(CreateError::StorageSilent));
    sim.finish();
}

/// This is the exception to the checker's rule.
#[test]
fn a_generation_that_excludes_a_creator_before_its_marker_lands_learns_the_name_with_the_next() {
    let mut sim = Sim::serving(3);
    sim.set_storage_mode(0, StorageMode::Hung);
    let creation = sim.create(0, NAME);
    sim.paths[0].iter_mut().for_each(|path| path.cut = true);
    sim.expect("the members have voted", |sim| is_persistent(sim, 0));
    sim.partition(&[0]);
    // A restart ends the reservation that node 2 made when it voted.
    sim.kill(2);
    sim.start(2);
    sim.expect_cluster(&[1, 2]);
    assert_eq!(sim.attach(2, NAME), DbKind::Temporary);
    // After the pause, node 0 gets the answers about its marker and about the map together.
    sim.pause(0);
    sim.set_storage_mode(0, StorageMode::Healthy);
    sim.run_for(ms(10));
    sim.resume(0);
    assert_eq!(sim.creation_result(creation), Some(&Ok(())));
    sim.restore();
    assert_eq!(sim.attach(2, NAME), DbKind::Persistent);
    sim.finish();
}

#[test]
fn the_release_of_a_refused_creation_does_not_end_the_reservation_of_another() {
    let mut sim = Sim::serving(4);
    let start = sim.now();
    // Node 3 refuses the creation of node 0, and leaves. The vote of node 2 is held up.
    sim.attach(3, NAME);
    sim.paths[2][0].clogged_until = start + ms(100);
    let refused = sim.create(0, NAME);
    sim.run_for(ms(10));
    sim.command(3, Command::Leave);
    sim.run_for(ms(20));

    // Node 2 reserves the name for node 1, and then gets the release from node 0.
    sim.paths[1][0].clogged_until = start + ms(200);
    let second = sim.create(1, NAME);
    assert!(answer(&mut sim, refused).is_err());
    sim.expect("node 2 serves again", |sim| sim.serves(2));
    sim.attach(2, NAME);

    // Node 1 gets its last vote, and succeeds before node 2 knows.
    sim.paths[1][2].clogged_until = start + ms(300);
    assert_eq!(answer(&mut sim, second), Ok(()));
    sim.finish();
}

#[test]
fn a_newcomer_lists_the_temporary_names_of_a_node_that_has_gone() {
    let mut sim = without_node_2();
    sim.attach(1, NAME);
    sim.run_for(ms(1));
    sim.kill(1);
    sim.start(2);
    sim.expect("node 2 lists the name", |sim| sim.core(2).catalog().names().contains(NAME));
    sim.finish();
}

#[test]
fn plugins_differ_during_a_rolling_upgrade_and_agree_after_it() {
    let mut sim = Sim::serving(3);
    let (database, symbol, sha256) = ("locks".into(), "judge".into(), "aa".into());
    let plugin = Fingerprint { database, id: 1, symbol, sha256 };
    for (node, differences) in [(0, [2, 1, 1]), (1, [1, 1, 2]), (2, [0, 0, 0])] {
        sim.install_plugins(node, vec![plugin.clone()]);
        sim.kill(node);
        sim.restore();
        let count = |node| sim.core(node).catalog().plugin_differences().count();
        assert_eq!([0, 1, 2].map(count), differences);
    }
    sim.finish();
}
