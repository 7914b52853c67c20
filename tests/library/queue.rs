//! The non-blocking API.

use std::os::fd::{AsFd, AsRawFd};
use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster, eventually};
use ctdbd::cluster::Signal;
use libctdb::{Client, Condition, Decision, Error, Event, Operation, Outcome, Queue, Result};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::reconnect::freeze;
use crate::attach;

const MUTEX: Condition = Condition::at_most(1);

pub fn is_readable(queue: &Queue, within: Duration) -> bool {
    let mut fds = [PollFd::new(queue.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut fds, Some(within.into()), None).unwrap() == 1
}

/// Takes the next event as an event loop would.
fn next(queue: &mut Queue) -> Event {
    loop {
        match queue.poll() {
            Some(event) => return event,
            None => assert!(is_readable(queue, DEADLINE), "no event comes"),
        }
    }
}

#[track_caller]
fn completion(queue: &mut Queue, tag: u64) -> Result<Outcome> {
    match next(queue) {
        Event::Completed(found, result) if found == tag => result,
        other => panic!("{other:?} is not the completion of {tag}"),
    }
}

#[test]
fn each_of_many_operations_in_flight_completes_once_beside_a_blocking_thread() {
    let cluster = cluster!(3);
    let db = attach(&cluster, 0, true);
    let mut queue = db.client().queue().unwrap();
    let mut done = vec![0; 3000];
    thread::scope(|scope| {
        scope.spawn(|| (0..500u16).for_each(|n| db.store(&n.to_be_bytes(), b"other").unwrap()));
        let mut keys = 0..done.len() as u64;
        while !keys.is_empty() || queue.pending() > 0 {
            for n in keys.by_ref().take(64 - queue.pending()) {
                queue.submit(n, &db, &n.to_be_bytes(), Operation::Store(&[n as u8; 9])).unwrap();
            }
            let Event::Completed(n, Ok(Outcome::Done)) = next(&mut queue) else { panic!() };
            done[n as usize] += 1;
        }
    });
    assert!(done.iter().all(|&count| count == 1));
    let there = attach(&cluster, 1, true);
    assert!((0..3000u64).all(|n| there.fetch(&n.to_be_bytes()).unwrap().bytes() == [n as u8; 9]));
}

#[test]
fn the_descriptor_is_readable_only_with_something_to_collect() {
    let cluster = cluster!(1);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass);
        let mut queue = db.client().queue().unwrap();
        assert!(!is_readable(&queue, Duration::ZERO));
        queue.submit(1, &db, b"key", Operation::Fetch).unwrap();
        queue.flush();
        // This call reads the queue's answer from the socket, along with its own.
        db.fetch(b"key").unwrap();
        assert!(is_readable(&queue, DEADLINE));
        assert!(matches!(completion(&mut queue, 1), Ok(Outcome::Record(_))));
        assert!(queue.poll().is_none());
        assert!(!is_readable(&queue, Duration::ZERO));
    }
}

#[test]
fn a_lock_from_a_queue_is_released_by_a_store_an_unlock_or_a_drop() {
    let cluster = cluster!(1);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass);
        let mut queue = db.client().queue().unwrap();
        let lock = |queue: &mut Queue| {
            queue.submit(1, &db, b"key", Operation::FetchLocked).unwrap();
            let Ok(Outcome::Locked(locked)) = completion(queue, 1) else { panic!() };
            locked
        };
        drop(lock(&mut queue));
        let locked = lock(&mut queue);
        queue.store_unlock(2, locked, Some(b"value")).unwrap();
        completion(&mut queue, 2).unwrap();
        let locked = lock(&mut queue);
        assert_eq!(locked.bytes(), b"value");
        queue.unlock(3, locked).unwrap();
        completion(&mut queue, 3).unwrap();
        db.with_timeout(Duration::ZERO).delete(b"key").unwrap();
    }
}

#[test]
fn a_waiter_is_triggered_unless_it_is_cancelled() {
    let cluster = cluster!(2);
    let own = Condition::custom(1);
    for condition in [MUTEX, own] {
        let [holder, db] = [0, 1].map(|node| attach(&cluster, node, true).with_wait(DEADLINE));
        for db in [&holder, &db] {
            let decide = |held: bool| if held { Decision::Refuse } else { Decision::Admit };
            db.set_condition(own, move |record, _| decide(record.exists())).unwrap();
        }
        let mut queue = db.client().queue().unwrap();
        holder.append(b"key", condition, b"first").unwrap();
        queue.submit(1, &db, b"key", Operation::Append(condition, b"withdrawn")).unwrap();
        queue.submit(2, &db, b"key", Operation::Append(condition, b"second")).unwrap();
        assert!(queue.wait(Duration::from_millis(30)).is_none());
        queue.cancel(1);
        assert_eq!(completion(&mut queue, 1).unwrap_err(), Error::Cancelled);

        holder.remove(b"key", condition, b"first").unwrap();
        completion(&mut queue, 2).unwrap();
        assert_eq!(holder.fetch(b"key").unwrap().bytes(), b"second");
        queue.submit(3, &db, b"key", Operation::Remove(condition, b"second")).unwrap();
        completion(&mut queue, 3).unwrap();
    }
}

#[test]
fn large_values_flow_both_ways_at_once() {
    let cluster = cluster!(1);
    let (db, value) = (attach(&cluster, 0, false), vec![7; 1 << 20]);
    let mut queue = db.client().queue().unwrap();
    db.store(b"read", &value).unwrap();
    for n in 0..8 {
        queue.submit(n, &db, b"read", Operation::Fetch).unwrap();
        queue.submit(n, &db, &[n as u8], Operation::Store(&value)).unwrap();
    }
    while queue.pending() > 0 {
        match next(&mut queue) {
            Event::Completed(_, Ok(Outcome::Record(record))) => assert!(record.bytes() == value),
            event => assert!(matches!(event, Event::Completed(_, Ok(Outcome::Done))), "{event:?}"),
        }
    }
}

#[test]
fn a_full_queue_and_a_stranger_s_database_are_refused() {
    let cluster = cluster!(1);
    let (db, strange) = (attach(&cluster, 0, true), attach(&cluster, 0, true));
    let mut queue = db.client().queue().unwrap();
    assert!(matches!(queue.submit(0, &strange, b"", Operation::Fetch), Err(Error::Invalid(_))));
    (0..4096).for_each(|n| queue.submit(n, &db, b"key", Operation::Fetch).unwrap());
    assert!(matches!(queue.submit(0, &db, b"key", Operation::Fetch), Err(Error::Overloaded(_))));
    next(&mut queue);
    queue.submit(0, &db, b"key", Operation::Fetch).unwrap();
}

#[test]
fn dropping_a_queue_withdraws_its_waiters() {
    let cluster = cluster!(1);
    let db = attach(&cluster, 0, false);
    let mut queue = db.client().queue().unwrap();
    db.append(b"key", MUTEX, b"first").unwrap();
    queue.submit(1, &db.with_wait(DEADLINE), b"key", Operation::Append(MUTEX, b"")).unwrap();
    queue.flush();
    drop(queue);
    db.remove(b"key", MUTEX, b"first").unwrap();
    assert!(!db.fetch(b"key").unwrap().exists());
}

#[test]
fn a_queue_reports_a_loss_and_goes_on_with_the_same_descriptor() {
    let mut cluster = cluster!(1);
    let db = attach(&cluster, 0, false);
    let mut queue = db.client().queue().unwrap();
    let (fd, locked) = (queue.as_raw_fd(), db.fetch_locked(b"key").unwrap());
    queue.submit(1, &db, b"key", Operation::Delete).unwrap();
    queue.submit(2, &db, b"key", Operation::Append(MUTEX, b"once")).unwrap();
    queue.flush();
    // This request's answer shows that the daemon has read the two before it.
    db.fetch(b"key").unwrap();
    cluster.kill(0).unwrap();

    assert!(matches!(next(&mut queue), Event::Lost));
    assert!(matches!(completion(&mut queue, 1), Err(Error::OutcomeUnknown(_))));
    queue.unlock(3, locked).unwrap();
    assert_eq!(completion(&mut queue, 3).unwrap_err(), Error::NotLocked);
    queue.submit(4, &db, b"key", Operation::Fetch).unwrap();
    queue.cancel(4);
    assert_eq!(completion(&mut queue, 4).unwrap_err(), Error::Cancelled);

    cluster.up().unwrap();
    completion(&mut queue, 2).unwrap();
    assert_eq!((queue.as_raw_fd(), db.fetch(b"key").unwrap().bytes()), (fd, &b"once"[..]));
}

#[test]
fn a_queue_gives_up_on_a_stopped_daemon_without_blocking() {
    let cluster = cluster!(1);
    let builder = Client::builder().socket(cluster.socket(0)).bypass(false);
    let builder = builder.silence_timeout(Duration::from_secs(3));
    let client = builder.reconnect_timeout(Duration::from_millis(50)).connect().unwrap();
    let db = client.attach("test").unwrap().with_timeout(Duration::ZERO);
    let mut queue = client.queue().unwrap();
    freeze(&cluster, 0);
    queue.submit(1, &db, b"key", Operation::Fetch).unwrap();
    assert!(matches!(next(&mut queue), Event::Lost));
    assert!(matches!(completion(&mut queue, 1), Err(Error::Unavailable(_))));
    queue.submit(2, &db, b"key", Operation::Fetch).unwrap();
    assert!(matches!(completion(&mut queue, 2), Err(Error::Unavailable(_))));

    cluster.signal(0, Signal::SIGCONT).unwrap();
    eventually(DEADLINE, || {
        queue.submit(3, &db, b"key", Operation::Fetch).unwrap();
        std::iter::repeat_with(|| next(&mut queue))
            .find(|event| !matches!(event, Event::Lost))
            .is_some_and(|event| matches!(event, Event::Completed(3, Ok(_))))
    });
}

#[test]
fn releases_get_through_when_the_client_and_its_queue_are_full() {
    let cluster = cluster!(1);
    let db = attach(&cluster, 0, false).with_wait(DEADLINE);
    let keys = || (0..200u8).map(|n| [n]);
    let locks: Vec<_> = keys().map(|key| db.fetch_locked(&[key[0], 0]).unwrap()).collect();
    keys().for_each(|key| db.append(&key, MUTEX, b"").unwrap());
    db.append(b"awaited", MUTEX, b"").unwrap();
    let mut queue = db.client().queue().unwrap();
    for _ in 0..4096 {
        queue.submit(0, &db, b"awaited", Operation::Append(MUTEX, b"waiter")).unwrap();
    }
    keys().for_each(|key| queue.submit(1, &db, &key, Operation::Remove(MUTEX, b"")).unwrap());
    locks.into_iter().for_each(|locked| queue.unlock(1, locked).unwrap());
    db.remove(b"awaited", MUTEX, b"").unwrap();

    let mut released = 0;
    while released < 400 {
        if let Event::Completed(1, result) = next(&mut queue) {
            result.unwrap();
            released += 1;
        }
    }
    assert_eq!(db.fetch(b"awaited").unwrap().bytes(), b"waiter");
}
