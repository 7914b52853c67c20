//! Many threads on one client.

use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster};
use libctdb::{Client, Condition, Database};

use crate::{attach, await_sent};

fn increment(db: &Database) {
    let counter = db.fetch_locked(b"counter").unwrap();
    let old = counter.value().map_or(0, |value| u64::from_be_bytes(value.try_into().unwrap()));
    counter.store(&(old + 1).to_be_bytes()).unwrap();
}

#[test]
fn threads_of_several_clients_count_exactly() {
    let cluster = cluster!(3);
    let clients = [(0, true), (0, false), (1, true), (2, false)];
    let clients = clients.map(|(node, bypass)| attach(&cluster, node, bypass));
    thread::scope(|scope| {
        for db in clients.iter().flat_map(|db| [db; 4]) {
            scope.spawn(|| (0..200).for_each(|_| increment(db)));
        }
    });
    assert_eq!(clients[0].fetch(b"counter").unwrap().bytes(), 3200u64.to_be_bytes());
}

#[test]
fn threads_that_wait_hold_up_no_other_and_each_get_their_own_answer() {
    let cluster = cluster!(1);
    let mutex = Condition::at_most(1);
    for poll in [Duration::ZERO, Duration::from_micros(50)] {
        let builder = Client::builder().socket(cluster.socket(0)).bypass(false).poll(poll);
        let db = &builder.connect().unwrap().attach(&format!("{poll:?}")).unwrap();
        (0..8).for_each(|n| db.append(&[n], mutex, b"first").unwrap());
        thread::scope(|scope| {
            let wait = move |n| db.with_wait(DEADLINE).append(&[n], mutex, b"second").unwrap();
            let waiters: Vec<_> = (0..8).map(|n| scope.spawn(move || wait(n))).collect();
            await_sent(db, 16);
            let busy = (100..104).map(|n| {
                scope.spawn(move || {
                    for len in (0..200).chain([1 << 20]) {
                        db.store(&[n], &vec![n; len]).unwrap();
                        assert!(db.fetch(&[n]).unwrap().bytes() == vec![n; len]);
                    }
                })
            });
            busy.collect::<Vec<_>>().into_iter().for_each(|thread| thread.join().unwrap());
            for (n, waiter) in (0..).zip(waiters) {
                assert!(!waiter.is_finished());
                db.remove(&[n], mutex, b"first").unwrap();
                waiter.join().unwrap();
            }
        });
    }
}

#[test]
fn a_lock_can_be_released_by_another_thread() {
    let cluster = cluster!(1);
    let db = attach(&cluster, 0, true);
    let locks: Vec<_> = (0..20).map(|n| db.fetch_locked(&[n]).unwrap()).collect();
    let store = || locks.into_iter().for_each(|locked| locked.store(b"done").unwrap());
    thread::spawn(store).join().unwrap();
    assert!((0..20).all(|n| db.fetch(&[n]).unwrap().bytes() == b"done"));
}
