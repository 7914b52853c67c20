//! Appends and removes, with built-in conditions and custom ones.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster};
use libctdb::{
    ByteRange, Condition, Conflict, Database, Decision, Error, Operation, Result, ShareMode,
};

use crate::{attach, await_sent};

const MUTEX: Condition = Condition::at_most(1);
const OWN_MUTEX: Condition = Condition::custom(7);

fn with_own_mutex(db: Database) -> Database {
    db.set_condition(OWN_MUTEX, |record, data| match data {
        b"malformed" => Decision::Invalid,
        b"panic" => std::panic::resume_unwind(Box::new(())),
        _ => record.piece(0).map_or(Decision::Admit, |_| Decision::Conflict(0)),
    })
    .unwrap();
    db
}

#[track_caller]
fn conflict(result: Result<()>) -> Conflict {
    match result {
        Err(Error::Conflict(conflict)) => conflict,
        other => panic!("{other:?} is no conflict"),
    }
}

#[test]
fn a_conflict_names_the_handle_or_the_range_in_the_way() {
    let cluster = cluster!(2);
    let (holder, far) = (attach(&cluster, 0, true), attach(&cluster, 1, true));
    let mode = ShareMode { handle: 1, access: 0x3, share: 0 };
    let range = ByteRange { handle: 1, offset: 10, length: 5, exclusive: true };
    holder.open(b"file", mode).unwrap();
    holder.lock_range(b"file", range).unwrap();
    for rival in [&holder, &far] {
        let open = conflict(rival.open(b"file", ShareMode { handle: 2, ..mode }));
        assert_eq!(open.piece().unwrap().share_mode(), Some(mode));
        assert_eq!(open.to_string(), format!("held by pid {} on node 0", std::process::id()));
        let lock = conflict(rival.lock_range(b"file", ByteRange { offset: 14, ..range }));
        assert_eq!(lock.piece().unwrap().byte_range(), Some(range));
    }
    assert_eq!(far.close(b"file", 1), Err(Error::NotHeld));
    holder.close(b"file", 1).unwrap();
    holder.unlock_range(b"file", 1, 10, 5).unwrap();
    assert!(!far.fetch(b"file").unwrap().exists());
}

#[test]
fn a_waiting_append_is_granted_by_a_remove_on_another_node() {
    let cluster = cluster!(2);
    for (condition, bypass) in [(MUTEX, true), (OWN_MUTEX, true), (OWN_MUTEX, false)] {
        let [holder, waiter] = [0, 1].map(|node| with_own_mutex(attach(&cluster, node, bypass)));
        holder.append(b"key", condition, b"first").unwrap();
        let hasty = waiter.with_wait(Duration::from_millis(30));
        let refusal = conflict(hasty.append(b"key", condition, b"second"));
        assert_eq!(refusal.piece().unwrap().data(), b"first");

        let sent = waiter.client().stats().socket;
        thread::scope(|scope| {
            scope
                .spawn(|| waiter.with_wait(DEADLINE).append(b"key", condition, b"second").unwrap());
            await_sent(&waiter, sent + 1);
            holder.remove(b"key", condition, b"first").unwrap();
        });
        assert_eq!(holder.fetch(b"key").unwrap().bytes(), b"second");
        waiter.remove(b"key", condition, b"second").unwrap();
    }
}

#[test]
fn clients_that_wait_for_their_own_condition_do_not_poll() {
    let cluster = cluster!(3);
    let [holder, waiters @ ..] = [0, 1, 2].map(|node| with_own_mutex(attach(&cluster, node, true)));
    holder.append(b"key", OWN_MUTEX, b"").unwrap();
    thread::scope(|scope| {
        for waiter in &waiters {
            scope.spawn(move || {
                conflict(
                    waiter.with_wait(Duration::from_millis(500)).append(b"key", OWN_MUTEX, b""),
                );
                let stats = waiter.client().stats();
                assert!(stats.socket + stats.bypass < 20, "{stats:?}");
            });
        }
    });
}

#[test]
fn an_own_condition_excludes_rivals_on_every_node() {
    let cluster = cluster!(3);
    thread::scope(|scope| {
        for id in 0..6u8 {
            let db = with_own_mutex(attach(&cluster, usize::from(id % 3), id < 3));
            scope.spawn(move || {
                for _ in 0..50 {
                    db.with_wait(DEADLINE).append(b"key", OWN_MUTEX, &[id]).unwrap();
                    assert_eq!(db.fetch(b"key").unwrap().bytes(), [id]);
                    db.remove(b"key", OWN_MUTEX, &[id]).unwrap();
                }
            });
        }
    });
}

#[test]
fn a_condition_that_is_missing_or_fails_leaves_the_record_free() {
    let cluster = cluster!(1);
    for bypass in [true, false] {
        let db = attach(&cluster, 0, bypass).with_timeout(Duration::ZERO);
        assert_eq!(db.append(b"key", OWN_MUTEX, b""), Err(Error::UnknownCondition));
        let redefined = db.set_condition(Condition::UNIQUE, |_, _| Decision::Admit);
        assert!(matches!(redefined, Err(Error::Invalid(_))));

        let db = with_own_mutex(db).with_wait(DEADLINE);
        for data in [&b"malformed"[..], b"panic"] {
            assert!(matches!(db.append(b"key", OWN_MUTEX, data), Err(Error::Invalid(_))));
            assert!(!db.fetch_locked(b"key").unwrap().exists());
        }
    }
}

#[test]
fn dropping_the_last_handle_gives_up_the_pieces() {
    let cluster = cluster!(2);
    let (holder, waiter) = (attach(&cluster, 0, true), attach(&cluster, 1, true));
    holder.append(b"key", MUTEX, b"").unwrap();
    drop(holder);
    waiter.with_wait(DEADLINE).append(b"key", MUTEX, b"").unwrap();
}

#[test]
fn an_own_condition_gets_in_on_a_record_that_changes_whenever_it_runs() {
    let cluster = cluster!(2);
    for (key, node, needs_a_piece) in [(b"a", 0, false), (b"b", 1, false), (b"c", 1, true)] {
        let (busy, db) = (attach(&cluster, 0, false), attach(&cluster, node, false));
        (0..3).for_each(|_| busy.append(key, Condition::ALWAYS, b"").unwrap());
        let queue = Mutex::new(busy.client().queue().unwrap());
        let counts = Arc::new(Mutex::new(Vec::new()));
        let seen = counts.clone();
        db.set_condition(OWN_MUTEX, move |record, _| {
            let mut seen = seen.lock().unwrap();
            seen.push(record.pieces().count());
            // One piece goes during each run, and another waits to take its place.
            if seen.len() < 100 && record.exists() {
                let refill = Operation::Append(Condition::ALWAYS, b"");
                queue.lock().unwrap().submit(0, &busy, key, refill).unwrap();
                busy.remove(key, Condition::ALWAYS, b"").unwrap();
            }
            if needs_a_piece && !record.exists() { Decision::Refuse } else { Decision::Admit }
        })
        .unwrap();
        let result = db.append(key, OWN_MUTEX, b"mine");
        // The result rests on the last run, which is the only one that no remove overtook.
        assert_eq!(counts.lock().unwrap().last(), Some(&0));
        assert_eq!(result.is_err(), needs_a_piece, "{result:?}");
    }
}
