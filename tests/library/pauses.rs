//! A program's own delays, which must not count as the daemon's silence.

use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, TestCluster, cluster};
use ctdbd::cluster::Signal;
use libctdb::{Client, Condition, Database, Error, Event, Operation, Queue};

use super::reconnect::freeze;

const MUTEX: Condition = Condition::at_most(1);
const TIMEOUT: Duration = Duration::from_secs(2);

/// A client that soon gives up on its daemon, and its queue.
fn impatient(cluster: &TestCluster) -> (Database, Queue) {
    let builder = Client::builder().socket(cluster.socket(0)).bypass(false);
    let client = builder.silence_timeout(TIMEOUT).reconnect_timeout(TIMEOUT).connect().unwrap();
    (client.attach("test").unwrap().with_timeout(Duration::ZERO), client.queue().unwrap())
}

/// The program is busy with something else for longer than its timeouts.
fn pause() {
    thread::sleep(TIMEOUT * 5 / 4);
}

#[track_caller]
fn assert_all_succeed(queue: &mut Queue) {
    while queue.pending() > 0 {
        let event = queue.wait(DEADLINE);
        assert!(matches!(event, Some(Event::Completed(_, Ok(_)))), "{event:?}");
    }
}

#[test]
fn a_queue_that_is_polled_late_keeps_its_connection() {
    let cluster = cluster!(1);
    let [(unsent, mut unflushed), (db, mut queue)] = [(); 2].map(|()| impatient(&cluster));
    db.store(b"large", &[7; 250_000]).unwrap();
    unflushed.submit(0, &unsent, b"large", Operation::Fetch).unwrap();
    (0..100).for_each(|n| queue.submit(n, &db, b"large", Operation::Fetch).unwrap());
    queue.flush();
    pause();
    assert_all_succeed(&mut unflushed);
    assert_all_succeed(&mut queue);
}

#[test]
fn a_wait_that_is_sent_late_gets_all_its_time() {
    let cluster = cluster!(1);
    let (db, mut queue) = impatient(&cluster);
    db.append(b"key", MUTEX, b"").unwrap();
    queue.submit(0, &db.with_wait(TIMEOUT * 5 / 4), b"key", Operation::Append(MUTEX, b"")).unwrap();
    pause();
    let event = queue.wait(DEADLINE);
    assert!(matches!(event, Some(Event::Completed(0, Err(Error::Conflict(_))))), "{event:?}");
}

#[test]
fn a_pause_of_the_whole_machine_is_not_silence() {
    let cluster = cluster!(1);
    let (db, mut queue) = impatient(&cluster);
    freeze(&cluster, 0);
    queue.submit(0, &db, b"key", Operation::Fetch).unwrap();
    queue.flush();
    pause();
    assert!(queue.poll().is_none());
    cluster.signal(0, Signal::SIGCONT).unwrap();
    assert_all_succeed(&mut queue);
}

#[test]
fn a_queue_that_is_polled_late_still_reconnects() {
    let mut cluster = cluster!(1);
    let (db, mut queue) = impatient(&cluster);
    cluster.kill(0).unwrap();
    queue.submit(0, &db, b"key", Operation::Fetch).unwrap();
    assert!(matches!(queue.wait(DEADLINE), Some(Event::Lost)));
    cluster.up().unwrap();
    pause();
    assert_all_succeed(&mut queue);
}
