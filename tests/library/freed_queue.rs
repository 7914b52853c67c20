//! Operations that are given up before their queue has reported what they were granted.

use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster, eventually};
use ctdbd::cluster::Signal;
use libctdb::{ByteRange, Condition, Database, Decision, Operation};

use super::queue::is_readable;
use super::reconnect::freeze;
use crate::attach;

const MUTEX: Condition = Condition::at_most(1);
const OWN: Condition = Condition::custom(1);

fn pieces(db: &Database, key: &[u8]) -> Vec<Vec<u8>> {
    db.fetch(key).unwrap().pieces().map(|piece| piece.data().to_vec()).collect()
}

#[test]
fn only_the_pieces_whose_events_were_taken_stay() {
    let cluster = cluster!(1);
    for (bypass, flushes) in [(true, 0), (false, 0), (false, 1), (false, 2)] {
        let db = attach(&cluster, 0, bypass);
        db.store(b"key", b"").unwrap();
        // A remove cannot tell these two locks apart, and would take the older one.
        let told = ByteRange { handle: 1, offset: 0, length: 1, exclusive: true }.to_bytes();
        let untold = ByteRange { handle: 1, offset: 0, length: 1, exclusive: false }.to_bytes();
        let mut queue = db.client().queue().unwrap();
        queue.submit(1, &db, b"key", Operation::Append(Condition::BYTE_RANGE, &told)).unwrap();
        queue.wait(DEADLINE).unwrap();
        queue.submit(2, &db, b"key", Operation::Append(Condition::BYTE_RANGE, &untold)).unwrap();
        queue.submit(3, &db, b"key", Operation::FetchLocked).unwrap();
        if flushes > 0 {
            // This call puts the answers in the queue's mailbox.
            db.fetch(b"key").unwrap();
        }
        if flushes > 1 {
            queue.flush();
        }
        drop(queue);
        let rival = attach(&cluster, 0, true).with_timeout(Duration::ZERO);
        eventually(DEADLINE / 2, || {
            pieces(&rival, b"key") == [told] && rival.fetch_locked(b"key").is_ok()
        });
    }
}

#[test]
fn a_grant_that_comes_after_the_free_is_undone_with_no_further_call() {
    let cluster = cluster!(2);
    for stopped in [0, 1] {
        let (holder, db) = (attach(&cluster, 0, true), attach(&cluster, 1, false));
        let db = db.with_wait(DEADLINE).with_lock_timeout(DEADLINE * 10);
        let keys = [0, 1].map(|n| [stopped as u8, n]);
        keys.iter().for_each(|key| holder.append(key, Condition::ALWAYS, b"held").unwrap());
        let mut queue = db.client().queue().unwrap();
        freeze(&cluster, stopped);
        queue.submit(0, &db, &keys[0], Operation::Append(MUTEX, b"")).unwrap();
        queue.submit(1, &db, &keys[1], Operation::FetchLocked).unwrap();
        drop(queue);
        cluster.signal(stopped, Signal::SIGCONT).unwrap();
        // This later client of the same daemon is served after the queue's requests.
        let rival = attach(&cluster, 1, false).with_wait(DEADLINE);
        rival.append(&keys[0], MUTEX, b"").unwrap();
        drop(rival.fetch_locked(&keys[1]).unwrap());
    }
}

#[test]
fn the_free_of_a_full_queue_spares_an_equal_piece_that_is_held() {
    let cluster = cluster!(1);
    let (db, rival) = (attach(&cluster, 0, false).with_wait(DEADLINE), attach(&cluster, 0, true));
    db.append(b"key", MUTEX, b"same").unwrap();
    let mut queue = db.client().queue().unwrap();
    freeze(&cluster, 0);
    for n in 0..2000u64 {
        queue.submit(n, &db, b"key", Operation::Append(MUTEX, b"same")).unwrap();
        queue.submit(n, &db, &n.to_be_bytes(), Operation::Append(MUTEX, &[0; 200])).unwrap();
    }
    thread::scope(|scope| {
        scope.spawn(|| drop(queue));
        cluster.signal(0, Signal::SIGCONT).unwrap();
    });
    eventually(DEADLINE, || (0..2000u64).all(|n| pieces(&rival, &n.to_be_bytes()).is_empty()));
    db.remove(b"key", MUTEX, b"same").unwrap();
    assert!(pieces(&db, b"key").is_empty());
}

#[test]
fn an_own_condition_that_is_cut_short_at_any_step_leaves_nothing() {
    let cluster = cluster!(1);
    for steps in 0..5 {
        let db = attach(&cluster, 0, false);
        db.set_condition(OWN, |_, _| Decision::Admit).unwrap();
        let mut queue = db.client().queue().unwrap();
        queue.submit(0, &db, b"key", Operation::Append(OWN, b"")).unwrap();
        for _ in 0..steps {
            db.fetch(b"key").unwrap();
            queue.flush();
        }
        drop(queue);
        assert!(!db.fetch_locked(b"key").unwrap().exists());
    }
}

#[test]
fn a_cancellation_needs_no_further_call() {
    let cluster = cluster!(1);
    let [holder, db] = [(); 2].map(|()| attach(&cluster, 0, false).with_wait(DEADLINE));
    holder.append(b"key", MUTEX, b"").unwrap();
    let mut queue = db.client().queue().unwrap();
    queue.submit(0, &db, b"key", Operation::Append(MUTEX, b"")).unwrap();
    // The daemon has the append once it has answered this later call.
    db.fetch(b"key").unwrap();
    queue.cancel(0);
    assert!(is_readable(&queue, DEADLINE / 2));
    holder.remove(b"key", MUTEX, b"").unwrap();
    holder.append(b"key", MUTEX, b"").unwrap();
}
