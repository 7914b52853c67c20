//! Values and locks, by the bypass and by the socket.

use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster, eventually};
use libctdb::{Client, Condition, Error, MAX_KEY, MAX_RECORD, Record};

use crate::{attach, await_sent};

#[test]
fn a_missing_record_differs_from_an_empty_one_on_every_node() {
    let cluster = cluster!(2);
    for bypass in [true, false] {
        let (here, there) = (attach(&cluster, 0, bypass), attach(&cluster, 1, bypass));
        assert!(!there.fetch(b"key").unwrap().exists());
        here.store(b"key", b"").unwrap();
        let empty = there.fetch(b"key").unwrap();
        assert_eq!((empty.exists(), empty.value()), (true, Some(&b""[..])));
        there.delete(b"key").unwrap();
        assert_eq!(here.fetch(b"key").unwrap().value(), None);
        here.delete(b"never stored").unwrap();
    }
}

#[test]
fn a_record_shows_its_value_and_whose_pieces_follow_it() {
    let cluster = cluster!(2);
    let (first, second) = (attach(&cluster, 0, true), attach(&cluster, 1, false));
    first.store(b"key", b"value,").unwrap();
    first.append(b"key", Condition::ALWAYS, b"one,").unwrap();
    second.append(b"key", Condition::UNIQUE, b"two").unwrap();

    let mut record = Record::default();
    first.fetch_into(b"key", &mut record).unwrap();
    assert_eq!((record.value(), record.bytes()), (Some(&b"value,"[..]), &b"value,one,two"[..]));
    let pieces: Vec<_> = record.pieces().map(|it| (it.node(), it.condition(), it.data())).collect();
    assert_eq!(pieces, [(0, Condition::ALWAYS, &b"one,"[..]), (1, Condition::UNIQUE, b"two")]);
    let last = record.piece(1).unwrap();
    assert_eq!((last.pid(), last.owner()), (std::process::id(), second.client().id().unwrap()));

    first.fetch_into(b"other", &mut record).unwrap();
    assert_eq!((record.exists(), record.bytes()), (false, &b""[..]));
}

#[test]
fn a_lock_keeps_writers_out_until_it_is_dropped_but_not_readers() {
    let cluster = cluster!(2);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass);
        db.store(b"key", b"old").unwrap();
        let locked = db.fetch_locked(b"key").unwrap();
        let rivals = [db.clone(), attach(&cluster, 1, bypass)];
        for rival in &rivals {
            assert_eq!(rival.fetch(b"key").unwrap().value(), locked.value());
            for timeout in [Duration::ZERO, Duration::from_millis(20)] {
                let refusal = rival.with_timeout(timeout).store(b"key", b"new");
                assert!(matches!(refusal, Err(Error::Timeout(_))), "{refusal:?}");
            }
        }
        drop(locked);
        let locked = rivals[1].with_timeout(Duration::ZERO).fetch_locked(b"key").unwrap();
        locked.update(|value| value.extend_from_slice(b"er")).unwrap();
        assert_eq!(db.fetch(b"key").unwrap().bytes(), b"older");
        db.fetch_locked(b"key").unwrap().delete().unwrap();
        assert!(!rivals[1].fetch(b"key").unwrap().exists());
    }
}

#[test]
fn an_expired_lock_stores_nothing() {
    let cluster = cluster!(1);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass);
        let brief = db.with_lock_timeout(Duration::from_millis(10)).fetch_locked(b"key").unwrap();
        db.store(b"key", b"later").unwrap();
        assert_eq!(brief.store(b"stale"), Err(Error::NotLocked));
        assert_eq!(db.fetch(b"key").unwrap().bytes(), b"later");
    }
}

#[test]
fn the_largest_record_crosses_nodes_and_a_larger_one_changes_nothing() {
    let cluster = cluster!(2);
    let (here, there) = (attach(&cluster, 0, false), attach(&cluster, 1, true));
    let bytes: Vec<_> = (0..=MAX_RECORD).map(|at| (at % 251) as u8).collect();
    let (key, value) = (&bytes[..MAX_KEY], &bytes[..MAX_RECORD]);
    here.store(key, value).unwrap();

    let too_large = |result| assert!(matches!(result, Err(Error::TooLarge(_))), "{result:?}");
    too_large(here.store(&bytes[..=MAX_KEY], b""));
    too_large(here.store(key, &bytes));
    too_large(here.append(key, Condition::ALWAYS, b"x"));
    too_large(here.fetch_locked(key).unwrap().store(&bytes));
    let unlocked = there.with_timeout(Duration::ZERO).fetch_locked(key).unwrap();
    assert!(unlocked.bytes() == value);
}

#[test]
fn a_watch_returns_on_a_change_and_times_out_without_one() {
    let cluster = cluster!(2, |config| config.migrate_after = 1000);
    let (watcher, writer) = (attach(&cluster, 0, false), attach(&cluster, 1, true));
    writer.store(b"key", b"old").unwrap();
    let seen = watcher.fetch(b"key").unwrap().rsn();
    let quiet = watcher.watch(b"key", seen, Duration::from_millis(20));
    assert!(matches!(quiet, Err(Error::Timeout(_))), "{quiet:?}");
    thread::scope(|scope| {
        let watch = scope.spawn(|| watcher.watch(b"key", seen, DEADLINE).unwrap());
        await_sent(&watcher, 3);
        writer.store(b"key", b"new").unwrap();
        assert_eq!(watch.join().unwrap().bytes(), b"new");
    });
}

#[test]
fn a_record_in_use_comes_to_be_served_by_the_bypass() {
    let cluster = cluster!(2);
    attach(&cluster, 1, true).store(b"key", b"far").unwrap();
    let db = attach(&cluster, 0, true);
    eventually(DEADLINE, || {
        let before = db.client().stats();
        db.fetch_locked(b"key").unwrap().store(b"near").unwrap();
        let after = db.client().stats();
        (after.bypass, after.socket) == (before.bypass + 2, before.socket)
    });
}

#[test]
fn bad_names_and_a_missing_daemon_are_explained() {
    let cluster = cluster!(1);
    let client = Client::connect_to(cluster.socket(0)).unwrap();
    for name in [String::new(), "n".repeat(256)] {
        assert!(matches!(client.attach(&name), Err(Error::Invalid(_))));
    }
    let Err(Error::Unavailable(why)) = Client::connect_to(cluster.dir().join("no\n.sock")) else {
        panic!("something listens there");
    };
    assert!(why.contains(r"no\n.sock") && why.contains("CTDB_SOCKET"), "{why}");
}
