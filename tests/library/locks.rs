//! Fair locks, elections and registries.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster, eventually, is_bypassed};
use libctdb::{
    Database, Error, Event, Expect, Holder, Lock, LockOptions, Operation, Outcome, Queue,
};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;

use crate::attach;

const KEY: &[u8] = b"key";

fn at_once() -> LockOptions {
    LockOptions::new().wait(Duration::ZERO)
}

fn line_length(db: &Database) -> usize {
    db.lock_records().unwrap().fetch(KEY).unwrap().pieces().len()
}

/// A queue whose one operation has joined the line of the lock.
fn join(db: &Database, options: &LockOptions) -> Queue {
    let (before, mut queue) = (line_length(db), db.client().queue().unwrap());
    queue.submit(0, db, KEY, Operation::Lock(options)).unwrap();
    eventually(DEADLINE, || {
        queue.flush();
        line_length(db) > before
    });
    queue
}

#[track_caller]
fn ending(queue: &mut Queue) -> Result<Outcome, Error> {
    loop {
        if let Event::Completed(_, result) = queue.wait(DEADLINE).unwrap() {
            return result;
        }
    }
}

#[track_caller]
fn grant(queue: &mut Queue) -> Lock {
    match ending(queue) {
        Ok(Outcome::Held(lock)) => lock,
        other => panic!("{other:?}"),
    }
}

fn values(holders: &[Holder]) -> Vec<&[u8]> {
    holders.iter().map(Holder::value).collect()
}

#[test]
fn an_uncontended_lock_takes_the_bypass_and_leaves_its_record_alone() {
    let cluster = cluster!(2);
    let db = attach(&cluster, 0, true);
    let cycle = || {
        let lock = db.lock(KEY).unwrap();
        assert!(lock.is_held());
        lock.release().unwrap();
    };
    eventually(DEADLINE, || is_bypassed(&db, cycle));

    let lock = db.lock(KEY).unwrap();
    assert!(!db.fetch(KEY).unwrap().exists());
    db.store(KEY, b"value").unwrap();
    let refusal = attach(&cluster, 1, true).lock_with(KEY, &at_once()).unwrap_err();
    assert!(refusal.to_string().contains("on node 0"), "{refusal}");
    assert_eq!(
        [lock.release(), lock.release(), lock.check()].map(|it| it.is_ok()),
        [true, false, false]
    );
}

#[test]
fn readers_and_writers_are_granted_in_order_through_the_loss_of_the_holders_node() {
    let mut cluster = cluster!(3);
    let dbs = [0, 1, 2].map(|node| attach(&cluster, node, true));
    let first = dbs[2].register(KEY, b"").unwrap();
    let line = [(1, false), (0, true), (1, true), (0, false)];
    let [mut writer, mut one, mut two, mut last] =
        line.map(|(node, shared)| join(&dbs[node], &LockOptions::new().shared(shared)));
    assert!(matches!(dbs[0].lock_with(KEY, &at_once().shared(true)), Err(Error::Conflict(_))));
    let brief = LockOptions::new().wait(Duration::from_millis(20));
    let refusal = dbs[0].lock_with(KEY, &brief).unwrap_err();
    assert!(refusal.to_string().contains("on node 2"), "{refusal}");

    cluster.kill(2).unwrap();
    let written = grant(&mut writer);
    assert!(first.token() < written.token() && !first.is_held());
    assert!(one.poll().is_none() && two.poll().is_none());
    written.release().unwrap();
    let readers = [grant(&mut one), grant(&mut two)];
    assert!(written.token() < readers[0].token() && last.poll().is_none());
    let token = readers[1].token();
    drop(readers);
    assert!(token < grant(&mut last).token());
}

#[test]
fn tokens_grow_under_contention_and_through_a_restart_of_all_nodes() {
    let mut cluster = cluster!(2);
    let (newest, holders) = (AtomicU64::new(0), AtomicU64::new(0));
    let dbs = [(0, true), (0, false), (1, true)].map(|(node, it)| attach(&cluster, node, it));
    let take_turns = |db: &Database| {
        for _ in 0..100 {
            let lock = db.lock(KEY).unwrap();
            assert_eq!(holders.fetch_add(1, Ordering::SeqCst), 0);
            assert!(newest.swap(lock.token(), Ordering::SeqCst) < lock.token());
            holders.fetch_sub(1, Ordering::SeqCst);
        }
    };
    thread::scope(|scope| dbs.iter().for_each(|db| _ = scope.spawn(|| take_turns(db))));
    (0..2).for_each(|node| cluster.kill(node).unwrap());
    cluster.up().unwrap();
    take_turns(&attach(&cluster, 1, true));
}

#[test]
fn a_holder_hears_of_its_loss_before_a_rival_is_granted() {
    let cluster = cluster!(5);
    let rival = attach(&cluster, 0, true);
    // A holder without the bypass makes the others wait for a killed daemon's lease. So the first
    // node to go has none.
    let signals = [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL, Signal::SIGSTOP];
    for (node, signal) in (1..).zip(signals) {
        let holders = [true, node == 1].map(|bypass| {
            let db = attach(&cluster, node, bypass);
            let (lock, mut queue) = (db.register(KEY, b"").unwrap(), db.client().queue().unwrap());
            eventually(DEADLINE, || lock.wait_for_loss(Duration::ZERO).is_ok());
            queue.watch_lock(0, &lock).unwrap();
            queue.flush();
            (lock, queue)
        });
        cluster.signal(node, signal).unwrap();
        let taken = rival.lock(KEY).unwrap();
        for (lock, mut queue) in holders {
            let mut ready = [PollFd::new(queue.as_fd(), PollFlags::POLLIN)];
            assert_eq!(poll(&mut ready, 0u8), Ok(1), "{signal}");
            assert!(!lock.is_held() && lock.wait_for_loss(DEADLINE).is_err(), "{signal}");
            assert!(ending(&mut queue).is_err() && lock.token() < taken.token());
            lock.release_nowait();
        }
    }
}

#[test]
fn a_lock_lapses_unless_it_is_renewed_and_outlasts_a_recovery() {
    let cluster = cluster!(2);
    let (db, rival) = (attach(&cluster, 0, true), attach(&cluster, 1, true));
    let ttl = Duration::from_secs(2);
    let lock = db.lock_with(KEY, &LockOptions::new().ttl(ttl)).unwrap();
    let mut waiter = join(&rival, &LockOptions::new().ttl(ttl));
    for round in 0..12 {
        lock.renew().unwrap();
        if round == 0 {
            cluster.recover(1);
        }
        assert!(waiter.wait(ttl / 10).is_none());
    }
    let taken = grant(&mut waiter);
    assert!(matches!(lock.check(), Err(Error::Timeout(_))));
    assert_eq!(lock.renew(), Err(Error::NotLocked));
    assert!(taken.is_held() && lock.token() < taken.token());
}

#[test]
fn a_wait_that_is_cancelled_or_dropped_leaves_the_line() {
    let cluster = cluster!(2);
    let (db, other) = (attach(&cluster, 0, true), attach(&cluster, 1, false));
    let lock = db.lock(KEY).unwrap();
    let [mut cancelled, dropped, mut unread] = [(); 3].map(|()| join(&other, &LockOptions::new()));
    cancelled.cancel(0);
    assert!(matches!(ending(&mut cancelled), Err(Error::Cancelled)));
    drop((dropped, lock));
    eventually(DEADLINE, || line_length(&db) == 1);
    unread.flush();
    drop(unread);
    eventually(DEADLINE, || line_length(&db) == 0);
}

#[test]
fn calls_that_name_their_keys_in_opposite_orders_do_not_deadlock() {
    let cluster = cluster!(2);
    let orders = [(0, ["a", "b", "c", "a"]), (1, ["c", "c", "b", "a"])];
    let dbs = orders.map(|(node, keys)| (attach(&cluster, node, true), keys));
    let options = LockOptions::new().wait(DEADLINE);
    thread::scope(|scope| {
        for (db, keys) in &dbs {
            scope.spawn(|| {
                (0..50).for_each(|_| assert_eq!(db.lock_all(keys, &options).unwrap().len(), 3))
            });
        }
    });
    let (db, _last) = (&dbs[0].0, dbs[1].0.lock(b"c").unwrap());
    assert!(matches!(db.lock_all(&["a", "c"], &at_once()), Err(Error::Conflict(_))));
    assert_eq!(db.holders(b"a").unwrap(), []);
}

#[test]
fn the_first_of_several_locks_outlasts_its_time_to_live_during_the_wait_for_the_last() {
    let (cluster, ttl) = (cluster!(2), Duration::from_secs(1));
    let (db, rival) = (attach(&cluster, 0, true), attach(&cluster, 1, true));
    let last = rival.lock(b"z").unwrap();
    thread::scope(|scope| {
        let options = LockOptions::new().ttl(ttl).wait(DEADLINE);
        let all = scope.spawn(move || db.lock_all(&[KEY, b"z"], &options));
        let seen = rival.watch_holders(KEY, &[], DEADLINE).unwrap();
        let unchanged = rival.watch_holders(KEY, &seen, ttl * 3 / 2);
        last.release().unwrap();
        assert!(matches!(unchanged, Err(Error::Timeout(_))), "{unchanged:?}");
        assert_eq!(all.join().unwrap().unwrap()[0].token(), seen[0].token());
    });
}

#[test]
fn observers_follow_the_leader_and_the_instances_of_a_service() {
    let cluster = cluster!(2);
    let (observer, one, two) = [1, 0, 1].map(|node| attach(&cluster, node, true)).into();
    let leader = one.campaign(KEY, b"one").unwrap();
    let mut candidate = join(&two, &LockOptions::new().value(b"two"));
    let seen = observer.holders(KEY).unwrap();
    assert_eq!((values(&seen), seen[0].token()), (vec![&b"one"[..]], leader.token()));
    let unchanged = observer.watch_holders(KEY, &seen, Duration::from_millis(10));
    assert!(matches!(unchanged, Err(Error::Timeout(_))));
    drop(leader);
    assert_eq!(values(&observer.watch_holders(KEY, &seen, DEADLINE).unwrap()), [b"two"]);
    let leader = grant(&mut candidate);
    assert_eq!(observer.leader(KEY).unwrap().unwrap().token(), leader.token());

    let entries = [one.register(b"web", b"a").unwrap(), two.register(b"web", b"b").unwrap()];
    let seen = observer.holders(b"web").unwrap();
    assert_eq!(values(&seen), [b"a", b"b"]);
    cluster.signal(0, Signal::SIGTERM).unwrap();
    assert_eq!(values(&observer.watch_holders(b"web", &seen, DEADLINE).unwrap()), [b"b"]);
    assert_eq!(entries.map(|entry| entry.renew()), [Err(Error::NotLocked), Ok(())]);
}

#[test]
fn bad_options_are_refused_and_leave_no_trace() {
    let cluster = cluster!(1);
    let db = attach(&cluster, 0, true);
    for (key, options, why) in [
        (KEY, LockOptions::new().ttl(Duration::ZERO), "at least 100ms"),
        (KEY, LockOptions::new().ttl(Duration::MAX), "at most 49 days"),
        (KEY, LockOptions::new().value(&[0; 4097]), "at most 4096 bytes"),
        (&[0; 4097], LockOptions::new(), "a key of 4097 bytes"),
    ] {
        let refusal = db.lock_with(key, &options).unwrap_err();
        assert!(refusal.to_string().contains(why), "{refusal}");
    }
    assert_eq!(line_length(&db), 0);
    db.client().attach(&"n".repeat(255)).unwrap().lock(KEY).unwrap().release().unwrap();
}

#[test]
fn no_store_or_delete_breaks_a_lock_that_is_held() {
    let cluster = cluster!(2);
    let dbs = [(0, true), (0, false), (1, true)].map(|(node, it)| attach(&cluster, node, it));
    let lock = dbs[0].lock(KEY).unwrap();
    for db in &dbs {
        let records = db.lock_records().unwrap();
        let seen = Expect::Rsn(records.fetch(KEY).unwrap().rsn());
        for result in [
            records.store(KEY, b""),
            records.delete(KEY),
            records.store_if(KEY, b"", seen),
            records.delete_if(KEY, seen),
            records.increment(KEY, 1).map(drop),
            records.fetch_locked(KEY).unwrap().store(b""),
        ] {
            assert!(
                matches!(&result, Err(Error::Invalid(why)) if why.contains("a lock that is held"))
            );
        }
        assert!(matches!(db.lock_with(KEY, &at_once()), Err(Error::Conflict(_))));
    }
    lock.release().unwrap();
    dbs[2].lock_records().unwrap().delete(KEY).unwrap();
}
