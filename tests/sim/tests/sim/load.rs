//! Worlds with thousands of pieces and waiters, large values, and records that change without end.

use ctdb_core::{Cause, Command};
use ctdb_protocol::Rsn;
use ctdb_sim::history::{Action, Outcome};
use ctdb_sim::world::{ALWAYS, Error, MUTEX, RecordKey, Request, Setup, Sim, StorageMode};
use ctdb_sim::{ms, secs};
use ltdb::{Change, Header};

use crate::{SLOW_MIGRATION, cluster, owning_client};

/// A key whose invariants are not checked after every step, which would take too long here.
const UNWATCHED: usize = 100;

/// A cluster whose records stay with the node that created them.
fn without_migration(nodes: usize) -> Sim {
    cluster(nodes, u16::MAX)
}

fn by_socket(request: impl Into<Request>) -> Request {
    Request { by_socket: true, ..request.into() }
}

fn set_rsn(sim: &mut Sim, node: usize, key: usize, rsn: u64) {
    let (key, store) = (RecordKey::of(key), sim.store(node));
    let header = store.client_get(&key.borrowed()).unwrap().header;
    store.client_apply(&key.borrowed(), Change::Header(Header { rsn: Rsn(rsn), ..header }));
}

fn stored_bytes(sim: &Sim, node: usize) -> usize {
    sim.core(node).store().records().map(|(_, record)| record.image().packed_len()).sum()
}

#[test]
fn the_pieces_of_a_dead_client_go_in_few_requests_wherever_the_record_is() {
    for node in [0, 1] {
        let mut sim = without_migration(2);
        let (bystander, doomed) = (sim.connect(0), sim.connect(node));
        let kept = sim.must(bystander, UNWATCHED, Action::Append(ALWAYS));
        for _ in 0..5000 {
            sim.must(doomed, UNWATCHED, Action::Append(ALWAYS));
        }
        let before = sim.begin(bystander, UNWATCHED, Action::Fetch);
        sim.wait(before);
        sim.disconnect(doomed);
        sim.run_for(ms(100));

        let after = sim.begin(bystander, UNWATCHED, Action::Fetch);
        assert_eq!(sim.wait(after), Outcome::Read { value: None, pieces: vec![kept] });
        assert_eq!(sim.rsn(after).0 - sim.rsn(before).0, 2, "there are 4,096 pieces to a batch");
        assert_eq!(sim.core(node).counters().released, 5000);
    }
}

#[test]
fn a_change_that_frees_thousands_of_waiters_is_spread_over_many_turns() {
    let mut sim = without_migration(1);
    let (writer, watcher) = (sim.connect(0), sim.connect(0));
    sim.must(writer, UNWATCHED, Action::Store);
    let read = sim.begin(watcher, UNWATCHED, Action::Fetch);
    sim.wait(read);
    let watch = Request { rsn: Some(sim.rsn(read)), wait_ms: 20_000, ..Action::Fetch.into() };
    let watches: Vec<_> = (0..4000).map(|_| sim.begin(watcher, UNWATCHED, watch)).collect();
    sim.run_for(ms(10));

    let key = RecordKey::of(UNWATCHED);
    let key = key.borrowed();
    let waiting = |sim: &Sim| sim.core(0).waiters(key.db, key.bytes.to_vec().into()).len();
    let mut left = waiting(&sim);
    assert_eq!(left, watches.len());
    let value = sim.begin(writer, UNWATCHED, Action::Store);
    while left > 0 {
        assert!(sim.step(sim.now() + secs(1)));
        let answered = left - waiting(&sim);
        assert!(answered <= Setup::of(1).settings.slice, "one turn answered {answered}");
        left -= answered;
    }
    for watch in watches {
        assert_eq!(sim.wait(watch), Outcome::Read { value: Some(value), pieces: vec![] });
    }
}

#[test]
fn a_new_request_does_not_pass_a_waiter_whose_turn_is_put_off() {
    let mut sim = without_migration(1);
    let [holder, watcher, waiter, newcomer] = [0; 4].map(|node| sim.connect(node));
    let held = sim.must(holder, UNWATCHED, Action::Append(MUTEX));
    let read = sim.begin(watcher, UNWATCHED, Action::Fetch);
    sim.wait(read);
    let watch = Request { rsn: Some(sim.rsn(read)), wait_ms: 20_000, ..Action::Fetch.into() };
    (0..4000).for_each(|_| _ = sim.begin(watcher, UNWATCHED, watch));
    sim.run_for(ms(10));
    let older = sim.begin(waiter, UNWATCHED, Request::waiting(MUTEX));
    sim.run_for(ms(10));

    sim.begin(holder, UNWATCHED, by_socket(Action::Remove(held)));
    let newer = sim.begin(newcomer, UNWATCHED, by_socket(Action::Append(MUTEX)));
    assert_eq!(sim.wait(newer), Outcome::Conflict(Some(older)));
}

#[test]
fn a_client_with_its_limit_of_waiting_requests_can_release_what_they_wait_for() {
    let mut sim = without_migration(1);
    let client = sim.connect(0);
    let held = sim.must(client, UNWATCHED, Action::Append(MUTEX));
    let waiters: Vec<_> =
        (0..4096).map(|_| sim.begin(client, UNWATCHED, Request::waiting(MUTEX))).collect();
    sim.run_for(ms(10));
    assert!(matches!(sim.error(waiters[4095]), Some(Error::Overloaded(_))));
    sim.must(client, UNWATCHED, by_socket(Action::Remove(held)));
    assert_eq!(sim.wait(waiters[0]), Outcome::Done);
    assert_eq!(sim.outcome(waiters[1]), None);
}

#[test]
fn a_large_shadow_copy_gives_way_to_the_small_value_that_replaced_it() {
    let mut sim = without_migration(2);
    let (owner, other) = (sim.connect(1), sim.connect(0));
    sim.must(owner, 0, Action::Store);
    sim.must(other, 0, Request { padding: 50_000, ..Action::Store.into() });
    sim.run_for(secs(1));
    assert!(stored_bytes(&sim, 0) > 50_000, "the copy is current, and so must stay");

    let small = sim.must(owner, 0, Action::Store);
    let piece = sim.must(other, 0, Action::Append(MUTEX));
    sim.must(owner, 1, Action::Store);
    sim.must(other, 1, Request { padding: 50_000, ..Action::Store.into() });
    let unseen = sim.must(owner, 1, Action::Store);
    sim.run_for(secs(1));
    assert!(stored_bytes(&sim, 0) < 100);

    sim.kill(1);
    sim.expect_cluster(&[0]);
    assert_eq!(
        [sim.read(0, 0), sim.read(0, 1)],
        [(Some(small), vec![piece]), (Some(unseen), vec![])]
    );
    sim.finish();
}

#[test]
fn a_refresh_never_makes_a_shadow_copy_larger() {
    let mut sim = without_migration(2);
    let (owner, other) = (sim.connect(1), sim.connect(0));
    sim.must(owner, 0, Request { padding: 10, ..Action::Store.into() });
    sim.must(other, 0, Request { padding: 2000, ..Action::Store.into() });
    sim.must(owner, 0, Request { padding: 50_000, ..Action::Store.into() });
    assert_eq!(sim.dmaster(0), Some(1));
    sim.run_for(secs(2));
    assert!((2000..3000).contains(&stored_bytes(&sim, 0)));
    assert!(sim.core(0).links().stats().bytes_received < 100_000, "it was fetched again and again");
    sim.finish();
}

#[test]
fn names_with_no_clients_and_no_records_are_freed_and_others_are_passed_on() {
    let mut sim = Sim::serving(2);
    for number in 0..3000 {
        sim.attach(1, &format!("job-{number}"));
    }
    sim.run_for(secs(3));
    let names = |sim: &Sim, node| sim.core(node).catalog().names().len();
    assert_eq!(names(&sim, 1), 3000, "their client is still connected");
    assert!(names(&sim, 0) <= 2048);

    sim.command(1, Command::Leave);
    assert!(sim.run_until(secs(1), |sim| names(sim, 0) == 3000));
    sim.run_for(secs(5));
    assert_eq!(names(&sim, 0), 0);
}

#[test]
fn deleted_records_are_collected_though_recoveries_come_faster_than_passes() {
    let mut sim = Sim::serving(2);
    let client = sim.connect(0);
    for key in 0..20 {
        sim.must(client, key, Action::Store);
        sim.must(client, key, Action::Delete);
    }
    for _ in 0..20 {
        sim.run_for(ms(500));
        sim.recover();
    }
    assert_eq!([0, 1].map(|node| sim.core(node).store().records().count()), [0, 0]);
    sim.finish();
}

#[test]
fn a_record_that_runs_short_of_rsns_starts_a_generation() {
    let mut sim = cluster(2, SLOW_MIGRATION);
    let (client, first) = (owning_client(&mut sim, 1, 0), sim.generation());
    sim.must(client, 0, Action::Store);
    set_rsn(&mut sim, 1, 0, Rsn::first_of(first).0 + (12 << 28) - 1);
    sim.must(client, 0, Action::Store);
    sim.run_for(secs(1));
    assert_eq!(sim.generation(), first.next());
    assert_eq!(sim.roster().cause, Cause::ShortOfRsns(sim.peer(1).node).to_string());

    let bypassed = sim.bypassed();
    sim.must(client, 0, Action::Store);
    assert_eq!(sim.bypassed(), bypassed + 1);
    sim.finish();
}

#[test]
fn a_record_with_no_rsns_left_takes_only_removes_until_a_generation_can_start() {
    let mut sim = cluster(1, SLOW_MIGRATION);
    let (client, first) = (sim.connect(0), sim.generation());
    let piece = sim.must(client, 0, Action::Append(MUTEX));
    sim.set_storage_mode(0, StorageMode::Failing);
    set_rsn(&mut sim, 0, 0, Rsn::first_of(first).0 + (15 << 28));
    let store = sim.begin(client, 0, Action::Store);
    sim.wait(store);
    assert!(matches!(sim.error(store), Some(Error::Unavailable(_))));
    sim.must(client, 0, Action::Remove(piece));

    sim.restore();
    sim.run_for(secs(1));
    sim.must(client, 0, Action::Store);
    sim.finish();
}
