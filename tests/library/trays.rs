//! Packets that take the trays in shared memory, in place of the socket.

use std::thread;

use ctdb_tests::{DEADLINE, TestCluster, cluster};
use libctdb::{Client, Database, Error};

use crate::await_sent;
use crate::library::reconnect::freeze;

/// A cluster and a client that both poll for so long that their trays are nearly always open.
fn polling() -> (TestCluster, Database) {
    let cluster = cluster!(1, |config| config.poll_us = 100_000);
    let builder = Client::builder().socket(cluster.socket(0)).bypass(false).poll(DEADLINE / 100);
    let client = builder.reconnect_timeout(DEADLINE).connect().unwrap();
    (cluster, client.attach("test").unwrap().with_timeout(DEADLINE))
}

#[test]
fn threads_share_the_trays_with_messages_of_every_size() {
    let (_cluster, db) = polling();
    thread::scope(|scope| {
        for key in [b"a", b"b", b"c"] {
            let db = &db;
            scope.spawn(move || {
                for len in (0..40).chain(1900..2100).chain([70_000, 9, 1 << 20, 1]) {
                    let value = vec![key[0] ^ len as u8; len];
                    db.store(key, &value).unwrap();
                    assert!(db.fetch(key).unwrap().bytes() == value, "{len} bytes have changed");
                }
            });
        }
    });
}

#[test]
fn a_store_that_a_killed_daemon_has_left_in_its_tray_is_not_in_doubt() {
    let (mut cluster, db) = polling();
    // A daemon that is kept off the CPU stops polling, and then the store takes the socket.
    let is_retried = (0..50).any(|_| {
        db.store(b"key", b"first").unwrap();
        freeze(&cluster, 0);
        let sent = db.client().stats().socket;
        thread::scope(|scope| {
            let store = scope.spawn(|| db.store(b"key", b"second"));
            await_sent(&db, sent + 1);
            cluster.kill(0).and_then(|()| cluster.up()).unwrap();
            let result = store.join().unwrap();
            assert!(matches!(result, Ok(()) | Err(Error::OutcomeUnknown(_))), "{result:?}");
            result.is_ok()
        })
    });
    assert!(is_retried);
    assert_eq!(db.fetch(b"key").unwrap().bytes(), b"second");
}

#[test]
fn the_child_of_a_fork_does_not_get_the_trays() {
    let (_cluster, _db) = polling();
    let smaps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    let (_, trays) = smaps.split_once("memfd:ctdb-trays").unwrap();
    let flags = trays.lines().find(|line| line.starts_with("VmFlags:")).unwrap();
    assert!(flags.contains(" dc"), "{flags}");
}
