//! What a recovery does to records, and to the requests that it interrupts.

use std::cell::Cell;

use ctdb_core::{Command, State};
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_sim::history::{Action, Outcome};
use ctdb_sim::world::{ALWAYS, Exit, MUTEX, RecordKey, Request, Setup, Sim, StorageMode};
use ctdb_sim::{ms, secs, us};

use crate::{SLOW_MIGRATION, at_each_step, cluster, owning_client};

#[test]
fn a_write_by_bypass_between_two_recoveries_is_read_everywhere() {
    let mut sim = Sim::serving(3);
    let (first, second) = (sim.connect(0), owning_client(&mut sim, 1, 0));
    sim.must(first, 0, Action::Store);
    sim.recover();
    owning_client(&mut sim, 1, 0);
    let value = sim.begin(second, 0, Action::Store);
    assert_eq!(sim.outcome(value), Some(&Outcome::Done), "it takes no step of the daemon");
    sim.recover();
    assert_eq!([0, 1, 2].map(|node| sim.read(node, 0).0), [Some(value); 3]);
    sim.finish();
}

/// Does `harm` to the master at each step of a recovery that it has begun.
fn another_finishes_the_recovery(harm: impl Fn(&mut Sim)) {
    let begin = || {
        let mut sim = cluster(3, SLOW_MIGRATION);
        let (_, client) = (owning_client(&mut sim, 0, 0), sim.connect(1));
        let value = sim.must(client, 0, Action::Store);
        let piece = sim.must(client, 0, Action::Append(MUTEX));
        sim.command(0, Command::Recover);
        (sim, (Some(value), vec![piece]))
    };
    let is_over = |sim: &Sim, _: &_| !sim.command_results.is_empty() && sim.is_cluster(&[0, 1, 2]);
    at_each_step(begin, is_over, |mut sim, record| {
        harm(&mut sim);
        sim.expect_cluster(&[1, 2]);
        assert_eq!(sim.read(2, 0), record);
        sim.finish();
    });
}

#[test]
fn another_finishes_the_recovery_of_a_master_that_dies_at_any_step() {
    another_finishes_the_recovery(|sim| sim.kill(0));
}

#[test]
fn another_finishes_the_recovery_of_a_master_that_stalls_at_any_step() {
    another_finishes_the_recovery(|sim| sim.pause(0));
}

#[test]
fn another_finishes_the_recovery_of_a_master_that_is_removed_at_any_step() {
    another_finishes_the_recovery(|sim| {
        sim.edit_map([1, 2]);
        sim.command(2, Command::Reload);
    });
}

#[test]
fn the_freeze_is_prompt_under_ceaseless_bypass_traffic() {
    let mut sim = Sim::serving(3);
    let client = owning_client(&mut sim, 1, 0);
    let (start, before) = (sim.now(), sim.generation());
    sim.command(0, Command::Recover);
    while sim.generation() == before || !sim.is_cluster(&[0, 1, 2]) {
        sim.must(client, 0, Request { stall: us(20), ..Action::Store.into() });
    }
    assert!(sim.bypassed() > 10 && sim.now() - start < ms(5));
    sim.finish();
}

#[test]
fn a_large_database_crosses_a_slow_link_in_bounded_memory_and_nobody_is_excluded() {
    let mut sim = cluster(2, 0);
    let client = sim.connect(1);
    let store = Request { padding: 16_000, ..Action::Store.into() };
    let values: Vec<_> = (0..250).map(|key| sim.must(client, key, store)).collect();
    (0..250).for_each(|key| _ = owning_client(&mut sim, 1, key));
    sim.paths[1][0].per_byte = us(4);
    sim.command(1, Command::Leave);
    let (most, to) = (Cell::new(0), ctdb_protocol::NodeId::new(0).unwrap());
    let took = sim.expect("node 1 leaves", |sim| {
        most.set(most.get().max(if sim.is_up(1) { sim.core(1).links().backlog(to) } else { 0 }));
        !sim.is_up(1)
    });
    assert!(took > secs(15) && most.get() < 700_000, "{took:?}, {most:?}");
    assert_eq!(sim.exits, [(1, Exit::Left)]);
    assert!((0..250).all(|key| sim.read(0, key).0 == Some(values[key])));
    sim.finish();
}

#[test]
fn a_node_that_answers_heartbeats_but_never_recovers_is_excluded_after_a_few_tries() {
    for (stuck, rest) in [(0, [1, 2]), (2, [0, 1])] {
        let mut sim = Sim::serving(3);
        let before = sim.generation();
        sim.store(stuck).client_enter(&RecordKey::of(0).borrowed());
        sim.command(1, Command::Recover);
        sim.expect_cluster(&rest);
        sim.run_for(secs(5));
        assert!(sim.generation().0 <= before.0 + 3 && sim.is_cluster(&rest));
        assert_eq!(sim.status(stuck).state, State::Starting);
        sim.finish();
    }
}

#[test]
fn traffic_that_is_no_part_of_a_recovery_does_not_hide_its_stall() {
    let mut sim = Sim::serving(3);
    sim.store(2).client_enter(&RecordKey::of(0).borrowed());
    sim.command(1, Command::Recover);
    let (chatter, to) = (Body::Session(Session::AdminReply("{}".into())), sim.peer(1).node);
    for _ in 0..150 {
        sim.send_session_message(0, to, Message::local(DbId(0), 0, chatter.clone()));
        sim.run_for(ms(100));
    }
    assert!(sim.is_cluster(&[0, 1]));
    sim.finish();
}

#[test]
fn a_request_whose_dmaster_dies_at_any_step_is_done_once() {
    for action in [Action::Store, Action::Delete, Action::Append(ALWAYS)] {
        let begin = || {
            let mut sim = cluster(3, SLOW_MIGRATION);
            let (first, client) = (owning_client(&mut sim, 2, 0), sim.connect(1));
            sim.must(first, 0, Action::Store);
            let id = sim.begin(client, 0, action);
            (sim, id)
        };
        at_each_step(
            begin,
            |sim, &id| sim.outcome(id).is_some(),
            |mut sim, id| {
                sim.kill(2);
                assert_eq!(sim.wait(id), Outcome::Done);
                let pieces = sim.read(0, 0).1;
                assert_eq!(pieces.len(), usize::from(action == Action::Append(ALWAYS)));
                sim.finish();
            },
        );
    }
}

#[test]
fn a_remove_whose_piece_goes_in_a_recovery_succeeds_though_a_store_overtakes_it() {
    let mut sim = cluster(3, SLOW_MIGRATION);
    let key = sim.key_of(0);
    let (_, holder) = (owning_client(&mut sim, 2, key), sim.connect(1));
    let piece = sim.must(holder, key, Action::Append(MUTEX));
    sim.kill(2);
    let remove = sim.begin(holder, key, Action::Remove(piece));
    sim.expect("node 1 recovers", |sim| sim.status(1).state == State::Recovering);
    sim.expect("node 0 resumes", |sim| sim.serves(0));
    sim.store(0).client_enter(&RecordKey::of(key).borrowed());
    let writer = sim.connect(0);
    assert!(sim.read(0, key).1.is_empty());
    sim.must(writer, key, Action::Store);
    assert_eq!(sim.outcome(remove), None);
    sim.store(0).client_leave(&RecordKey::of(key).borrowed());
    assert_eq!(sim.wait(remove), Outcome::Done);
    sim.finish();
}

#[test]
fn an_lmaster_keeps_no_piece_of_an_offer_that_came_before_the_owners_report() {
    let mut sim = cluster(3, SLOW_MIGRATION);
    let key = sim.key_of(0);
    let (_, holder) = (owning_client(&mut sim, 1, key), sim.connect(2));
    let piece = sim.must(holder, key, Action::Append(MUTEX));
    sim.store(1).client_enter(&RecordKey::of(key).borrowed());
    sim.command(0, Command::Recover);
    sim.run_for(ms(50));
    sim.store(1).client_leave(&RecordKey::of(key).borrowed());
    sim.must(holder, key, Action::Remove(piece));
    assert!(sim.store(0).records().all(|(_, record)| record.pieces.is_empty()));
    sim.finish();
}

/// A client on node 1 has had `action` carried out on node 2, whose reply is held up.
fn unanswered(action: Action) -> (Sim, usize, u64) {
    let mut sim = cluster(3, SLOW_MIGRATION);
    let key = sim.key_of(2);
    let (first, client) = (sim.connect(2), sim.connect(1));
    sim.must(first, key, Action::Store);
    let id = sim.begin(client, key, action);
    let requests = if action == Action::Store { 2 } else { 1 };
    sim.expect("the last request is out", |sim| sim.core(1).counters().requests_sent == requests);
    sim.paths[2][1].clogged_until = sim.now() + ms(900);
    sim.run_for(ms(1));
    (sim, key, id)
}

#[test]
fn an_append_whose_answer_is_lost_with_its_node_finds_its_piece_where_the_record_went() {
    let (mut sim, key, piece) = unanswered(Action::Append(MUTEX));
    owning_client(&mut sim, 0, key);
    sim.kill(2);
    sim.start(2);
    assert_eq!(sim.wait(piece), Outcome::Done);
    assert_eq!(sim.read(0, key).1, [piece]);
    sim.finish();
}

#[test]
fn a_store_whose_answer_is_lost_with_its_node_is_not_repeated_over_a_later_one() {
    let (mut sim, key, store) = unanswered(Action::Store);
    assert_eq!(sim.read(0, key).0, Some(store));
    let later = sim.connect(0);
    let value = sim.must(later, key, Action::Store);
    sim.kill(2);
    sim.start(2);
    assert_eq!(sim.wait(store), Outcome::Unknown);
    assert_eq!(sim.read(0, key).0, Some(value));
    sim.finish();
}

#[test]
fn a_leaving_node_that_lingers_into_another_generation_brings_no_collected_record_back() {
    let mut setup = Setup::of(3);
    setup.settings.collect = ms(10);
    let mut sim = Sim::new(setup).started();
    let leaver = owning_client(&mut sim, 2, 0);
    sim.must(leaver, 0, Action::Store);
    sim.store(1).client_enter(&RecordKey::of(0).borrowed());
    sim.command(2, Command::Leave);
    sim.run_for(ms(50));

    // Node 0 reads the map, and its publication of a generation with node 2 in it hangs.
    sim.set_storage_mode(0, StorageMode::Hung);
    sim.command(0, Command::Recover);
    sim.run_for(ms(50));
    sim.set_storage_mode(0, StorageMode::Healthy);
    sim.run_for(us(1));
    sim.set_storage_mode(0, StorageMode::Hung);
    sim.run_for(ms(50));

    sim.paths[0][2].cut = true;
    sim.store(1).client_leave(&RecordKey::of(0).borrowed());
    let deleter = sim.connect(0);
    sim.must(deleter, 0, Action::Delete);
    sim.expect("the record is collected", |sim| {
        [0, 1].iter().all(|&node| sim.core(node).store().records().count() == 0)
    });
    let generation = sim.generation();
    sim.set_storage_mode(0, StorageMode::Healthy);
    sim.expect("node 0 freezes", |sim| sim.generation() > generation && !sim.serves(0));
    assert!(sim.roster().includes(sim.peer(2)));
    sim.heal();
    assert_eq!(sim.read(0, 0).0, None);
    sim.finish();
}
