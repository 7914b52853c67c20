//! Clients and the daemon in each other's way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, thread};

use ctdb_protocol::ConditionId;
use ctdb_protocol::message::Op;
use ltdb::shared::{Cause, Geometry, Incident, STALL_TIMEOUT};
use ltdb::{Change, Store, Verdict};

use crate::fixture::{FETCH, Ltdb, ONE_SHARD, key, wait_until};

/// A read, a change in place, and a change that needs a commit.
const KINDS: [Op<&[u8]>; 3] = [FETCH, Op::Store { value: b"new" }, Op::Store { value: &[1; 500] }];

#[test]
fn a_client_that_stays_inside_is_expelled_and_its_operation_does_not_count() {
    for op in KINDS {
        let mut ltdb = Ltdb::new(ONE_SHARD);
        let (slow, other) = (ltdb.client(), ltdb.client());
        assert!(other.put(b"k", b"old"));
        let outcome = slow.run(b"k", op, |_| {
            assert!(!ltdb.store.try_enter(0, ltdb.time));
            assert!(!ltdb.store.try_enter(0, ltdb.time + STALL_TIMEOUT / 2));
            assert!(ltdb.store.try_enter(0, ltdb.time + STALL_TIMEOUT));
            ltdb.finish_maintenance();
            assert_eq!(other.get(b"k").unwrap(), b"old");
            assert!(other.put(b"k", b"won"));
        });
        assert_eq!(outcome, None);
        let incident = Incident { client: slow.id, shard: 0, cause: Cause::Stopped };
        assert_eq!([(); 2].map(|()| ltdb.store.poll_incident()), [Some(incident), None]);
        assert_eq!(slow.get(b"k").unwrap(), b"won");
    }
}

#[test]
fn a_client_that_is_found_inside_at_different_times_is_not_expelled() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    for _ in 0..3 {
        wait_until("the daemon's priority lapses", || {
            let inspect = |_: Verdict| assert!(!ltdb.store.try_enter(0, ltdb.time));
            client.run(b"k", FETCH, inspect).is_some()
        });
        ltdb.time += STALL_TIMEOUT;
    }
    assert_eq!(ltdb.store.poll_incident(), None);
}

#[test]
fn the_bypass_misses_while_the_daemon_is_inside() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    ltdb.enter(0);
    assert!(!client.put(b"k", b"v"));
    assert_eq!(ltdb.store.get(&key(b"k")), None);
    ltdb.store.leave();
    assert!(client.put(b"k", b"v"));
}

#[test]
fn a_panic_in_the_caller_changes_nothing_and_blocks_nobody() {
    for op in KINDS {
        let mut ltdb = Ltdb::new(ONE_SHARD);
        let client = ltdb.client();
        assert!(client.put(b"k", b"old"));
        assert!(catch_unwind(AssertUnwindSafe(|| client.run(b"k", op, |_| panic!()))).is_err());
        assert_eq!(client.get(b"k").unwrap(), b"old");
        assert!(ltdb.store.try_enter(0, ltdb.time));
    }
}

#[test]
fn a_nested_call_misses_where_it_would_have_to_wait_for_the_outer_one() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    assert!(client.put(b"a", b"1") && client.put(b"b", b"1"));
    let nested = client.run(b"a", Op::Store { value: b"2" }, |_| {
        [client.put(b"a", b"3"), client.put(b"b", b"3"), client.put(b"c", b"3")]
    });
    assert_eq!(nested, Some([false, true, false]));
    let values = [b"a", b"b", b"c"].map(|name| client.get(name));
    assert_eq!(values, [Some(b"2".into()), Some(b"3".into()), None]);
}

#[test]
fn the_daemon_gets_in_between_busy_clients_and_no_change_is_lost() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (clients, stop) = ([(); 3].map(|()| ltdb.client()), AtomicBool::new(false));
    ltdb.put(b"k", b"");
    let stores: u64 = thread::scope(|scope| {
        let threads = clients.each_ref().map(|client| {
            scope.spawn(|| {
                let tries =
                    (0..).take_while(|_| !stop.load(Relaxed) && client.bypass.view().lease.0 > 0);
                tries.filter(|len| client.put(b"k", &[0; 2000][..len % 2000])).count() as u64
            })
        });
        for _ in 0..100 {
            let before = ltdb.store.usage().bypass_writes;
            wait_until("a client writes", || ltdb.store.usage().bypass_writes > before);
            ltdb.enter(0);
            let mut header = ltdb.store.get(&key(b"k")).unwrap().header;
            header.rsn = header.rsn.next();
            ltdb.store.apply(&key(b"k"), Change::Header(header));
            ltdb.store.leave();
        }
        stop.store(true, Relaxed);
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert_eq!(ltdb.store.usage().bypass_writes, stores);
    ltdb.enter(0);
    assert_eq!(ltdb.store.get(&key(b"k")).unwrap().header.rsn.0, stores + 100);
}

#[test]
fn two_thousand_clients_in_one_process_share_their_descriptors() {
    let mut ltdb = Ltdb::new(Geometry::default());
    let clients: Vec<_> = (0..2000).map(|_| ltdb.client()).collect();
    let append =
        Op::Append { condition: ConditionId::ALWAYS, data: &b"piece"[..], checked_at: None };
    thread::scope(|scope| {
        for (name, group) in clients.chunks(250).enumerate() {
            scope.spawn(move || {
                for (client, step) in
                    group.iter().flat_map(|client| (0..8).map(move |n| (client, n)))
                {
                    wait_until("the bypass hits", || {
                        client.succeeds(&[(name + 8 * step) as u8], append)
                    });
                }
            });
        }
    });
    let mut pieces = 0;
    ltdb.for_each_record(|_, record| pieces += record.pieces().count());
    assert_eq!(pieces, 16_000);
    let open = fs::read_dir("/proc/self/fd").unwrap().flat_map(|fd| fs::read_link(fd?.path()));
    // The daemon has sixteen, and the clients as many, and a few more where two raced to open one.
    assert!(open.filter(|path| path.starts_with(&ltdb.dir)).count() <= 16 + 16 * 8);
}

#[test]
fn a_hit_allocates_nothing() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    let (condition, data) = (ConditionId::UNIQUE, &b"piece"[..]);
    let round = || {
        let ops = [
            Op::Append { condition, data, checked_at: None },
            Op::Remove { condition, data, piece: None },
            Op::FetchLocked { lock_ms: u32::MAX, after: None },
            Op::StoreUnlock { value: Some(data) },
            FETCH,
            Op::Delete,
        ];
        assert!(ops.into_iter().all(|op| client.succeeds(b"k", op)));
    };
    round();
    assert_eq!(allocation_counter::measure(round).count_total, 0);
}
