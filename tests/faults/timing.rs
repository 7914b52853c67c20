//! Jumps of the wall clock, and requests that coincide with a recovery.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use ctdb_tests::{DEADLINE, Incrementer, Shim, attach, cluster, count, eventually, is_bypassed};
use ctdbd::cluster::Signal;
use libctdb::{Condition, Error};

#[test]
fn a_jump_of_the_wall_clock_changes_nothing() {
    let Some(shim) = Shim::load() else { return };
    let cluster = cluster!(2);
    let generation = cluster.status(0).unwrap().generation;
    let ([holder, rival], mutex) = ([0, 1].map(|node| cluster.client(node)), Condition::at_most(1));
    let lock = holder.fetch_locked(b"lock").unwrap();
    holder.append(b"mutex", mutex, b"").unwrap();

    thread::scope(|scope| {
        let waiter = scope.spawn(|| rival.with_wait(DEADLINE).append(b"mutex", mutex, b""));
        for direction in ["ahead", "behind"] {
            let (before, start, wait) = (SystemTime::now(), Instant::now(), Duration::from_secs(2));
            shim.with(direction, || {
                let jump = before.elapsed().unwrap_or_else(|back| back.duration());
                assert!(jump > Duration::from_secs(3000));
                // This timeout is longer than a lease, and must end neither early nor an hour late.
                let stored = rival.with_timeout(wait).store(b"lock", b"");
                assert!(matches!(stored, Err(Error::Timeout(_))) && start.elapsed() >= wait);
                eventually(DEADLINE, || is_bypassed(&holder, || holder.store(b"", b"").unwrap()));
            });
        }
        assert!(!waiter.is_finished());
        holder.remove(b"mutex", mutex, b"").unwrap();
        waiter.join().unwrap().unwrap();
    });
    lock.unlock().unwrap();
    assert_eq!(cluster.wait_serving(&[0, 1]).unwrap(), generation);
}

#[test]
fn a_database_attached_during_a_recovery_waits_and_then_works_everywhere() {
    let mut cluster = cluster!(3);
    let store = cluster.without_storage(|| {
        cluster.signal(2, Signal::SIGKILL).unwrap();
        eventually(DEADLINE, || !cluster.status(1).unwrap().serving);
        let client = attach(cluster.socket(1), true).client().clone();
        let db = client.attach("late").unwrap();
        let store = thread::spawn(move || db.store(b"key", b"value"));
        eventually(DEADLINE, || client.stats().socket == 1);
        assert!(!store.is_finished());
        store
    });
    store.join().unwrap().unwrap();
    cluster.up().unwrap();
    for node in cluster.nodes() {
        let db = cluster.client(node).client().attach("late").unwrap();
        assert_eq!(db.fetch(b"key").unwrap().bytes(), b"value");
    }
}

#[test]
fn ceaseless_bypass_traffic_holds_up_no_recovery() {
    let cluster = cluster!(2, |config| config.shards = 1);
    let first = cluster.status(0).unwrap().generation;
    let places = [(0, b"a"), (0, b"b"), (0, b"b"), (1, b"c")];
    let clients = places.map(|(node, _)| cluster.client(node));
    let loads = [0, 1, 2, 3].map(|place| Incrementer::start(&clients[place], places[place].1));
    for round in 1..=10 {
        loads.iter().for_each(Incrementer::await_progress);
        // A recovery that is held up starts again, in a further generation.
        assert_eq!(cluster.recover(round % 2), first + round as u64);
    }
    let [a, b1, b2, c] = loads.map(Incrementer::finish);
    let stored = [b"a", b"b", b"c"].map(|key| count(&clients[0].fetch(key).unwrap()));
    assert_eq!(stored, [a, b1 + b2, c]);
    assert!(clients[0].client().stats().bypass > clients[0].client().stats().socket);
}
