//! Nodes that are killed or paused without warning.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually, is_bypassed};
use ctdbd::cluster::Signal::{self, SIGKILL, SIGSTOP};
use libctdb::{Condition, Database, Error};

use crate::{assert_all, fill};

const MUTEX: Condition = Condition::at_most(1);
/// Enough keys for every node to be the LMASTER of some.
const KEYS: Range<u32> = 0..40;

/// Stores a value under each key, and takes its mutex.
fn store_and_hold(db: &Database, value: &[u8]) {
    fill(db, KEYS, value);
    KEYS.for_each(|key| db.append(&key.to_be_bytes(), MUTEX, b"").unwrap());
}

#[track_caller]
fn assert_stored_and_held(db: &Database, owner: &Database, value: &[u8]) {
    assert_all(db, KEYS, Some(value));
    for key in KEYS {
        let record = db.fetch(&key.to_be_bytes()).unwrap();
        let owners: Vec<_> = record.pieces().map(|piece| piece.owner()).collect();
        assert_eq!(owners, [owner.client().id().unwrap()], "key {key}");
    }
}

/// Migrates a record to a client's node.
fn pull(db: &Database, key: &[u8]) {
    eventually(DEADLINE, || is_bypassed(db, || drop(db.fetch_locked(key).unwrap())));
}

fn lose_and_regain(cluster: &mut TestCluster, victim: usize, signal: Signal) {
    let [a, b] = [1, 2].map(|step| (victim + step) % 3);
    let [doomed, holder, waiter] = [victim, a, b].map(|node| cluster.client(node));
    store_and_hold(&holder, b"survives");
    KEYS.step_by(2).for_each(|key| pull(&doomed, &key.to_be_bytes()));
    pull(&holder, b"lock");
    let (lock, doomed_lock) = (holder.fetch_locked(b"lock"), doomed.fetch_locked(b"doomed lock"));
    let (report, appended_again) = mpsc::channel();
    doomed.append(b"wanted", MUTEX, b"doomed").unwrap();
    doomed.append(b"unwanted", MUTEX, b"doomed").unwrap();
    doomed.client().on_recovery(move |client| {
        let db = client.attach("test").unwrap();
        let keys = [&b"wanted"[..], b"unwanted"];
        report.send(keys.map(|key| db.append(key, MUTEX, b"doomed"))).unwrap();
    });

    thread::scope(|scope| {
        let append = scope.spawn(|| waiter.with_wait(DEADLINE).append(b"wanted", MUTEX, b"waiter"));
        let store = scope.spawn(|| waiter.store(b"doomed lock", b"waiter"));
        eventually(DEADLINE, || waiter.client().stats().socket == 2);
        assert!(!append.is_finished() && !store.is_finished());
        cluster.signal(victim, signal).unwrap();
        assert_eq!((append.join().unwrap(), store.join().unwrap()), (Ok(()), Ok(())));
    });
    cluster.wait_serving(&[a, b]).unwrap();
    assert_stored_and_held(&waiter, &holder, b"survives");
    let no_wait = waiter.with_timeout(Default::default());
    assert!(matches!(no_wait.store(b"lock", b""), Err(Error::Timeout(_))));
    lock.unwrap().store(b"still locked").unwrap();

    cluster.revive(victim, signal);
    cluster.wait_serving(&[0, 1, 2]).unwrap();
    assert_eq!(doomed_lock.unwrap().store(b"doomed"), Err(Error::NotLocked));
    assert_eq!(doomed.fetch(b"doomed lock").unwrap().bytes(), b"waiter");
    assert!(matches!(appended_again.try_recv(), Ok([Err(Error::Conflict(_)), Ok(())])));
    assert_stored_and_held(&doomed, &holder, b"survives");
    [&b"wanted"[..], b"unwanted"].iter().for_each(|key| holder.delete(key).unwrap());
}

fn lose_the_master_and_another(signal: Signal) {
    let mut cluster = cluster!(3);
    let master = usize::from(cluster.status(0).unwrap().master.unwrap());
    lose_and_regain(&mut cluster, master, signal);
    lose_and_regain(&mut cluster, (master + 2) % 3, signal);
}

#[test]
fn a_killed_node_loses_its_locks_and_the_survivors_keep_theirs() {
    lose_the_master_and_another(SIGKILL);
}

#[test]
fn a_paused_node_loses_its_locks_and_the_survivors_keep_theirs() {
    lose_the_master_and_another(SIGSTOP);
}

#[test]
fn the_others_hear_of_a_killed_daemon_and_need_not_find_it_silent() {
    let mut cluster = cluster!(3);
    cluster.kill(0).unwrap();
    cluster.wait_serving(&[1, 2]).unwrap();
    cluster.wait_log(1, "begins: node 0 stopped\n");
}

#[test]
fn a_lost_node_s_clients_read_nothing_stale_by_bypass() {
    for signal in [SIGSTOP, SIGKILL] {
        let mut cluster = cluster!(3);
        let (survivor, zombies) = (cluster.client(0), [2, 2].map(|node| cluster.client(node)));
        let keys = [&b"owned"[..], b"read copy"];
        zombies[0].store(keys[0], b"old").unwrap();
        survivor.store(keys[1], b"old").unwrap();
        cluster.client(1).fetch(keys[1]).unwrap();
        for (db, key) in zombies.iter().zip(keys) {
            eventually(DEADLINE, || is_bypassed(db, || drop(db.fetch(key).unwrap())));
        }

        cluster.signal(2, signal).unwrap();
        // Until the daemon has been stopped or killed by the signal, it might still hand the records over.
        eventually(DEADLINE, || cluster.status(0).unwrap().nodes[2].state != "ok");
        keys.iter().for_each(|key| survivor.store(key, b"new").unwrap());
        thread::scope(|scope| {
            let reads = [0, 1].map(|place| {
                let (db, before) = (&zombies[place], zombies[place].client().stats());
                let read = scope.spawn(move || db.fetch(keys[place]).unwrap());
                eventually(DEADLINE, || db.client().stats() != before);
                read
            });
            cluster.revive(2, signal);
            reads.into_iter().for_each(|read| assert_eq!(read.join().unwrap().bytes(), b"new"));
        });
    }
}

#[test]
fn the_last_of_five_nodes_has_all_that_its_clients_stored_and_hold() {
    let mut cluster = cluster!(5);
    let (last, mut alive) = (cluster.client(3), cluster.nodes());
    for victim in [0, 4, 1, 2] {
        let (doomed, value) = (cluster.client(victim), [victim as u8]);
        store_and_hold(&last, &value);
        KEYS.for_each(|key| pull(&doomed, &key.to_be_bytes()));
        KEYS.for_each(|key| doomed.append(&key.to_be_bytes(), Condition::ALWAYS, b"").unwrap());

        cluster.kill(victim).unwrap();
        alive.retain(|&node| node != victim);
        cluster.wait_serving(&alive).unwrap();
        assert_stored_and_held(&cluster.client(alive[0]), &last, &value);
    }
}
