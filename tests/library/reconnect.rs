//! A client whose daemon dies, stops or is excluded.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually};
use ctdbd::cluster::Signal;
use libctdb::{Client, Condition, Error};

use crate::{attach, await_sent};

const MUTEX: Condition = Condition::at_most(1);

fn restart(cluster: &mut TestCluster, node: usize) {
    cluster.kill(node).unwrap();
    cluster.up().unwrap();
}

/// Stops a daemon, and waits until the signal has taken effect.
pub fn freeze(cluster: &TestCluster, node: usize) {
    let stat = format!("/proc/{}/stat", cluster.pid(node).unwrap());
    cluster.signal(node, Signal::SIGSTOP).unwrap();
    eventually(DEADLINE, || std::fs::read_to_string(&stat).unwrap().contains(") T "));
}

#[test]
fn handles_outlive_a_restart_but_locks_and_pieces_do_not() {
    let mut cluster = cluster!(2);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass);
        db.append(b"piece", MUTEX, b"").unwrap();
        let (locked, id) = (db.fetch_locked(b"lock").unwrap(), db.client().id().unwrap());
        restart(&mut cluster, 0);

        assert_eq!(locked.store(b"stale"), Err(Error::NotLocked));
        assert_eq!(db.client().stats().losses, 1);
        assert_ne!(db.client().id().unwrap(), id);
        assert_eq!(db.remove(b"piece", MUTEX, b""), Err(Error::NotHeld));
        db.store(b"key", b"again").unwrap();
        let there = attach(&cluster, 1, true);
        assert_eq!(there.fetch(b"key").unwrap().bytes(), b"again");
        assert!(!there.fetch(b"lock").unwrap().exists());
    }
}

#[test]
fn the_callback_has_appended_the_pieces_again_before_any_thread_s_call_returns() {
    let mut cluster = cluster!(1);
    let (db, runs) = (attach(&cluster, 0, false), Arc::new(AtomicU32::new(0)));
    let counted = runs.clone();
    db.client().on_recovery(move |client| {
        let db = client.attach("test").unwrap();
        (0..50).for_each(|n| db.append(b"key", Condition::UNIQUE, &[n]).unwrap());
        counted.fetch_add(1, SeqCst);
    });
    for round in 1..=2 {
        restart(&mut cluster, 0);
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert_eq!(db.fetch(b"key").unwrap().pieces().len(), 50));
            }
        });
        assert_eq!((runs.load(SeqCst), db.client().stats().losses), (round, round.into()));
    }
}

#[test]
fn a_loss_during_the_callback_fails_its_calls_and_runs_it_again() {
    let cluster = Arc::new(Mutex::new(cluster!(1)));
    let db = attach(&cluster.lock().unwrap(), 0, false);
    let ((report, results), first) = (mpsc::channel(), Mutex::new(Some(cluster.clone())));
    db.client().on_recovery(move |client| {
        if let Some(cluster) = first.lock().unwrap().take() {
            restart(&mut cluster.lock().unwrap(), 0);
        }
        report.send(client.attach("test").unwrap().append(b"key", MUTEX, b"mine")).unwrap();
    });
    restart(&mut cluster.lock().unwrap(), 0);
    assert_eq!(db.fetch(b"key").unwrap().bytes(), b"mine");
    let results: Vec<_> = results.try_iter().collect();
    assert!(matches!(results[..], [Err(Error::Unavailable(_)), Ok(())]), "{results:?}");
}

#[test]
fn an_excluded_node_s_client_learns_that_another_has_its_piece() {
    let cluster = cluster!(3);
    let (db, rival) = (attach(&cluster, 2, true), attach(&cluster, 0, true));
    let (report, results) = mpsc::channel();
    db.client().on_recovery(move |client| {
        report.send(client.attach("test").unwrap().append(b"key", MUTEX, b"mine")).unwrap();
    });
    db.append(b"key", MUTEX, b"mine").unwrap();
    freeze(&cluster, 2);
    rival.with_wait(DEADLINE).append(b"key", MUTEX, b"theirs").unwrap();
    cluster.signal(2, Signal::SIGCONT).unwrap();

    assert_eq!(db.fetch(b"key").unwrap().bytes(), b"theirs");
    assert!(matches!(results.try_iter().last(), Some(Err(Error::Conflict(_)))));
}

#[test]
fn an_interrupted_append_is_retried_and_an_interrupted_store_is_in_doubt() {
    let mut cluster = cluster!(1);
    let db = attach(&cluster, 0, false);
    let _in_the_way = db.fetch_locked(b"key").unwrap();
    thread::scope(|scope| {
        let append = scope.spawn(|| db.append(b"key", MUTEX, b"once"));
        let store = scope.spawn(|| db.store(b"key", b"perhaps"));
        await_sent(&db, 3);
        // This request's answer shows that the two requests before it have been sent.
        db.fetch(b"key").unwrap();
        restart(&mut cluster, 0);
        assert_eq!(append.join().unwrap(), Ok(()));
        assert!(matches!(store.join().unwrap(), Err(Error::OutcomeUnknown(_))));
    });
    assert_eq!(db.fetch(b"key").unwrap().bytes(), b"once");
}

#[test]
fn calls_fail_while_the_daemon_is_away_and_work_once_it_is_back() {
    let mut cluster = cluster!(1);
    let builder = Client::builder().socket(cluster.socket(0)).bypass(false);
    let client = builder.reconnect_timeout(Duration::from_millis(50)).connect().unwrap();
    let db = client.attach("test").unwrap();
    cluster.kill(0).unwrap();
    for _ in 0..2 {
        assert!(matches!(db.store(b"key", b"early"), Err(Error::Unavailable(_))));
        assert_eq!(client.stats().losses, 1);
    }
    cluster.up().unwrap();
    eventually(DEADLINE, || db.store(b"key", b"late").is_ok());
    assert_eq!(client.stats().losses, 1);
}

#[test]
fn a_client_gives_up_on_a_stopped_daemon_and_its_pieces_go() {
    let cluster = cluster!(1);
    let builder = Client::builder().socket(cluster.socket(0)).bypass(false);
    let client = builder.clone().silence_timeout(Duration::from_secs(3)).connect().unwrap();
    let db = client.attach("test").unwrap();
    db.append(b"key", MUTEX, b"").unwrap();
    freeze(&cluster, 0);
    assert!(matches!(db.with_timeout(Duration::ZERO).fetch(b"key"), Err(Error::Unavailable(_))));
    let newcomer = builder.silence_timeout(Duration::from_millis(20)).connect();
    assert!(matches!(newcomer, Err(Error::Unavailable(_))));

    cluster.signal(0, Signal::SIGCONT).unwrap();
    attach(&cluster, 0, true).with_wait(DEADLINE).append(b"key", MUTEX, b"").unwrap();
    assert_eq!(client.stats().losses, 1);
}
