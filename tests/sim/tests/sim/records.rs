//! Migration, read copies and collection.

use ctdb_core::Command;
use ctdb_sim::history::{Action, Outcome};
use ctdb_sim::world::{ALWAYS, Client, RecordKey, Request, Setup, Sim};
use ctdb_sim::{ms, secs};

use crate::{at_each_step, cluster, owning_client};

/// A record that was stored on each of three nodes in turn, and has just been deleted.
fn deleted_after_migrating() -> (Sim, Client) {
    let mut sim = cluster(3, 0);
    for node in 0..3 {
        let client = owning_client(&mut sim, node, 0);
        sim.must(client, 0, Action::Store);
    }
    let client = owning_client(&mut sim, 1, 0);
    sim.must(client, 0, Action::Delete);
    (sim, client)
}

fn is_collected(sim: &Sim, _: &Client) -> bool {
    (0..3).all(|node| sim.core(node).store().records().next().is_none())
}

#[test]
fn a_deleted_record_stays_deleted_through_a_recovery_at_each_step_of_its_collection() {
    at_each_step(deleted_after_migrating, is_collected, |mut sim, _| {
        sim.recover();
        assert_eq!(sim.read(0, 0).0, None);
        sim.finish();
    });
}

#[test]
fn a_deleted_record_stays_deleted_through_a_death_at_each_step_of_its_collection() {
    for (dead, other) in [(0, 2), (2, 0)] {
        at_each_step(deleted_after_migrating, is_collected, |mut sim, _| {
            sim.kill(dead);
            assert_eq!(sim.read(other, 0).0, None);
            sim.finish();
        });
    }
}

#[test]
fn a_key_that_is_created_again_at_each_step_of_its_collection_survives_a_recovery() {
    at_each_step(deleted_after_migrating, is_collected, |mut sim, client| {
        let value = sim.must(client, 0, Action::Store);
        sim.run_for(ms(300));
        sim.kill(2);
        assert_eq!(sim.read(0, 0).0, Some(value));
        sim.finish();
    });
}

#[test]
fn a_key_that_is_deleted_while_its_old_holder_is_away_stays_deleted() {
    let mut sim = cluster(3, 0);
    let (holder, other) = (owning_client(&mut sim, 2, 0), sim.connect(0));
    sim.must(holder, 0, Action::Store);
    sim.partition(&[2]);
    sim.expect_cluster(&[0, 1]);
    sim.must(other, 0, Action::Delete);
    sim.run_for(secs(1));
    sim.restore();
    assert_eq!([0, 1, 2].map(|node| sim.read(node, 0).0), [None; 3]);
    sim.finish();
}

#[test]
fn a_handover_that_waits_for_a_shard_while_the_membership_changes_loses_nothing() {
    let mut sim = cluster(4, 0);
    let key = sim.key_of(0);
    let (old, new) = (owning_client(&mut sim, 1, key), sim.connect(2));
    let value = sim.must(old, key, Action::Store);
    let piece = sim.must(old, key, Action::Append(ALWAYS));
    let fetch = sim.begin(new, key, Action::Fetch);
    sim.expect("node 1 gives the record up", |sim| sim.dmaster(key).is_none());
    sim.store(0).client_enter(&RecordKey::of(key).borrowed());
    sim.command(3, Command::Leave);
    sim.run_for(ms(200));
    sim.store(0).client_leave(&RecordKey::of(key).borrowed());
    assert_eq!(sim.wait(fetch), Outcome::Read { value: Some(value), pieces: vec![piece] });
    sim.finish();
}

#[test]
fn appends_that_race_handovers_are_all_kept() {
    let mut sim = cluster(4, 0);
    let (clients, mut appends) = ([0, 1, 2, 3].map(|node| sim.connect(node)), Vec::new());
    for _ in 0..25 {
        let round = clients.map(|client| sim.begin(client, 0, Action::Append(ALWAYS)));
        assert_eq!(round.map(|id| sim.wait(id)), [const { Outcome::Done }; 4]);
        appends.extend(round);
    }
    let mut pieces = sim.read(0, 0).1;
    pieces.sort_unstable();
    assert_eq!(pieces, appends);
    assert!((0..4).all(|node| sim.core(node).counters().migrations_in > 1));
    sim.finish();
}

#[test]
fn two_hundred_local_clients_share_one_migration() {
    let mut sim = cluster(3, 2);
    let writer = owning_client(&mut sim, 0, 0);
    let value = Some(sim.must(writer, 0, Action::Store));
    sim.run_for(secs(1));
    let clients: Vec<_> = (0..200).map(|_| sim.connect(1)).collect();
    let fetches: Vec<_> = clients.iter().map(|&c| sim.begin(c, 0, Action::Fetch)).collect();
    for fetch in fetches {
        assert_eq!(sim.wait(fetch), Outcome::Read { value, pieces: Vec::new() });
    }
    let counters = sim.core(1).counters();
    assert_eq!((counters.client_requests, counters.migrations_in), (200, 1));
    assert!(counters.requests_sent <= 4, "{counters:?}");
    sim.finish();
}

/// A record on node 0 that nodes 1 and 2 read by bypass, with a client on each.
fn lent() -> (Sim, [Client; 3]) {
    let mut sim = cluster(3, 2);
    let clients = [owning_client(&mut sim, 0, 0), sim.connect(1), sim.connect(2)];
    sim.must(clients[0], 0, Action::Store);
    for reader in [1, 2, 1, 2] {
        sim.must(clients[reader], 0, Action::Fetch);
    }
    for reader in [1, 2] {
        let fetch = sim.begin(clients[reader], 0, Action::Fetch);
        assert!(sim.outcome(fetch).is_some(), "node {reader} has no read copy");
    }
    (sim, clients)
}

#[test]
fn writes_go_on_when_the_holder_of_a_read_copy_dies_and_its_clients_read_nothing_stale() {
    let (mut sim, [writer, _, orphan]) = lent();
    sim.kill(2);
    let store = sim.begin(writer, 0, Action::Store);
    while sim.is_connected(orphan) {
        assert_eq!(sim.outcome(store), None, "the copy is still being read");
        sim.begin(orphan, 0, Action::Fetch);
        sim.run_for(ms(10));
    }
    assert!(sim.bypassed() > 100);
    assert_eq!(sim.wait(store), Outcome::Done);
    sim.finish();
}

#[test]
fn ceaseless_readers_do_not_starve_a_writer() {
    let (mut sim, [writer, readers @ ..]) = lent();
    for _ in 0..20 {
        let store = sim.begin(writer, 0, Request { timeout_ms: 0, ..Action::Store.into() });
        for reader in readers.repeat(5) {
            sim.must(reader, 0, Action::Fetch);
            sim.run_for(ms(1) / 20);
        }
        assert_eq!(sim.outcome(store), Some(&Outcome::Done));
    }
    assert!(sim.core(0).counters().copies_revoked >= 20);
    sim.finish();
}

#[test]
fn a_reply_to_a_node_that_has_restarted_is_ignored() {
    let mut sim = cluster(2, u16::MAX);
    let key = sim.key_of(0);
    let writer = owning_client(&mut sim, 0, key);
    sim.must(writer, key, Action::Store);
    let reader = sim.connect(1);
    let late = sim.now() + secs(3);
    sim.paths[0][1].clogged_until = late;
    sim.begin(reader, key, Action::Fetch);
    sim.run_for(ms(1));
    sim.kill(1);
    sim.restore();
    sim.must(writer, key, Action::Store);

    // The new incarnation's first request has the same REQID, and is out when the old reply comes.
    sim.run_for(late - ms(1) - sim.now());
    sim.pause(0);
    let reader = sim.connect(1);
    let fetch = sim.begin(reader, key, Action::Fetch);
    let rejected = sim.core(1).links().stats().rejected;
    sim.run_for(ms(2));
    assert!(sim.core(1).links().stats().rejected > rejected);
    assert_eq!(sim.outcome(fetch), None);
    sim.finish();
}

#[test]
fn a_first_piece_moves_its_record_and_a_second_leaves_it_there() {
    let mut sim = cluster(3, 2);
    let maker = owning_client(&mut sim, 0, 0);
    sim.must(maker, 0, Action::Store);
    for node in [1, 2] {
        let client = sim.connect(node);
        sim.must(client, 0, Action::Append(ALWAYS));
        assert_eq!(sim.dmaster(0), Some(1));
    }
    sim.finish();
}

#[test]
fn a_request_that_rests_follows_its_redirect_though_the_cache_has_forgotten_it() {
    let mut setup = Setup::of(3);
    setup.settings.locations = 1;
    let mut sim = Sim::new(setup).started();
    let (key, other) = (sim.key_of(0), sim.key_of(1));
    let (maker, reader, busy) = (sim.connect(1), sim.connect(2), sim.connect(2));
    sim.paths[0][1].clogged_until = sim.now() + ms(100);
    sim.begin(maker, key, Action::Store);
    sim.run_for(ms(1));
    let fetch = sim.begin(reader, key, Action::Fetch);
    let until = sim.now() + ms(600);
    while sim.outcome(fetch).is_none() {
        assert!(sim.now() < until, "the request never gets past the LMASTER");
        sim.must(busy, other, Action::Fetch);
    }
    sim.finish();
}

#[test]
fn an_answer_that_arrives_after_its_record_was_deleted_leaves_no_copy_behind() {
    let mut sim = cluster(3, crate::SLOW_MIGRATION);
    let key = sim.key_of(0);
    let (owner, client) = (owning_client(&mut sim, 2, key), sim.connect(1));
    sim.must(client, key, Action::Fetch);
    sim.must(owner, key, Action::Store);
    sim.paths[2][1].clogged_until = sim.now() + ms(900);
    let append = sim.begin(client, key, Action::Append(ALWAYS));
    sim.run_for(ms(1));
    sim.must(owner, key, Action::Delete);
    assert_eq!(sim.wait(append), Outcome::Done);
    sim.run_for(secs(2));
    assert_eq!(sim.core(1).store().records().count(), 0);
    sim.finish();
}

#[test]
fn a_freed_queue_takes_back_a_piece_whose_event_is_unread() {
    let mut sim = cluster(1, 0);
    let client = owning_client(&mut sim, 0, 0);
    sim.keep_busy(client, secs(1));
    sim.begin(client, 0, Action::Append(ALWAYS));
    sim.free_queue(client);
    assert_eq!(sim.read(0, 0), (None, vec![]));
    sim.finish();
}
