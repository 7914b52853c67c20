//! Locks that the other side holds while it runs, is stopped or dies.

use std::os::unix::fs::FileExt;
use std::{fs, mem, thread};

use ltdb::tdb::Error;
use nix::sys::signal::Signal;

use super::fixture::{FREE_LIST, Shared};
use super::libtdb::{self, Call, Libtdb};
use crate::fixture::wait_until;

#[track_caller]
fn assert_busy<T>(result: Result<T, Error>, client: &Libtdb) {
    let error = result.err();
    assert!(matches!(error, Some(Error::Busy { holder }) if holder == client.pid()), "{error:?}");
}

/// Has a client ask for a chain that is held, and waits until it sleeps in the kernel.
fn queue_up(ours: &fs::File, client: &mut Libtdb) {
    const FIRST_CHAIN_MUTEX: u64 = 216 + size_of::<nix::libc::pthread_mutex_t>() as u64;
    client.send(Call::Lock, b"key", &[]);
    wait_until("the client waits for the mutex", || {
        let mut word = [0; 4];
        ours.read_exact_at(&mut word, FIRST_CHAIN_MUTEX).unwrap();
        let state = fs::read_to_string(format!("/proc/{}/stat", client.pid())).unwrap();
        u32::from_ne_bytes(word) >> 31 == 1 && state.contains(") S ")
    });
}

#[test]
fn a_stopped_client_holds_up_its_chain_alone_until_it_is_killed() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(101);
    let mut theirs = ours.client();
    theirs.must(Call::Lock, b"key");
    theirs.set(b"key", Some(b"last words"));
    theirs.signal(Signal::SIGSTOP);
    theirs.wait_until_stopped();
    assert_busy(ours.get(b"key"), &theirs);
    assert_busy(ours.write_all(&[(b"other".into(), Some(vec![]))]), &theirs);
    assert_eq!(ours.get(b"other").unwrap(), None);
    ours.put(b"other", b"ours").unwrap();
    let mut second = ours.client();
    assert_eq!(second.ask(Call::Get, b"other").unwrap(), b"ours");

    drop(theirs);
    ours.write_all(&[]).unwrap();
    assert_eq!(ours.get(b"key").unwrap().unwrap(), b"last words");
    assert_eq!(second.checked_records().len(), 2);
}

#[test]
fn a_client_that_stops_in_the_free_list_holds_up_only_allocations_until_it_is_killed() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(101);
    ours.put(b"kept", b"before").unwrap();
    ours.put(b"deleted", &[0; 40_000]).unwrap();
    let (mut theirs, size) = (ours.client(), ours.tdb.size());
    theirs.send(Call::StopInFreeList, b"key", &[]);
    theirs.wait_until_stopped();
    assert_busy(ours.put(b"new", b""), &theirs);
    assert_busy(ours.put(b"kept", &[0; 100]), &theirs);
    assert_eq!(ours.get(b"kept").unwrap().unwrap(), b"before");
    ours.put(b"kept", b"after").unwrap();
    ours.set(b"deleted", None).unwrap();
    assert_eq!(ours.get(b"deleted").unwrap(), None);

    drop(theirs);
    // The next change in the deleted record's chain frees that record's space.
    ours.put(b"deleted", b"").unwrap();
    ours.put(b"key", &[0; 40_000]).unwrap();
    assert_eq!(ours.tdb.size(), size);
    assert_eq!(ours.client().checked_records().len(), 3);
}

#[test]
fn a_client_with_all_records_holds_up_every_chain_until_it_is_killed() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(7);
    let mut theirs = ours.client();
    theirs.must(Call::LockAll, &[]);
    assert_busy(ours.get(b"key"), &theirs);
    assert_busy(ours.write_all(&[]), &theirs);
    drop(theirs);
    ours.put(b"key", b"ours").unwrap();
    assert_eq!(ours.client().checked_records().len(), 1);
}

#[test]
fn clients_wait_for_our_lock_and_each_gets_it_in_turn() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(1);
    let mut clients = [ours.client(), ours.client()];
    let locked = ours.tdb.try_lock(b"key").unwrap();
    assert_eq!(clients[0].ask(Call::TryLock, b"key"), None);
    for client in &mut clients {
        queue_up(&ours.file, client);
        client.send(Call::Unlock, b"key", &[]);
    }
    drop(locked);
    for client in &mut clients {
        assert_eq!([client.receive().0, client.receive().0], [0, 0]);
    }
}

#[test]
fn a_client_gets_the_lock_of_our_thread_that_has_died() {
    if libtdb::is_missing() {
        return;
    }
    let [mut first, mut second, mut third] = [(); 3].map(|()| Shared::new(1));
    let mut clients = [first.client(), second.client(), third.client()];
    thread::scope(|scope| {
        scope.spawn(|| {
            let [oldest, middle, newest] = [&mut first.tdb, &mut second.tdb, &mut third.tdb]
                .map(|it| it.try_lock(b"key").unwrap());
            queue_up(&first.file, &mut clients[0]);
            // The kernel must still find the oldest lock when one has left the middle of its list.
            drop(middle);
            mem::forget((oldest, newest));
        });
    });
    assert_eq!(clients[0].receive().0, 0);
    clients[1..].iter_mut().for_each(|client| client.must(Call::Lock, b"key"));
}

#[test]
fn no_increment_is_lost_while_both_sides_move_the_records() {
    const KEYS: &[u8] = b"abcde";
    const ROUNDS: u32 = 30_000;
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(3);
    let clients = [ours.client(), ours.client()];
    let count = |data: &[u8]| u32::from_ne_bytes(*data.first_chunk().unwrap());
    let mut increment = |key: &[u8]| {
        let mut locked = ours.tdb.try_lock(key)?;
        let next = locked.get()?.map_or(0, |data| count(&data)) + 1;
        locked.store(&[&next.to_ne_bytes(), &vec![0; fastrand::usize(..2000)]])
    };
    let mut our_increments = 0;
    thread::scope(|scope| {
        let threads = clients.map(|mut client| {
            scope.spawn(move || {
                client.send(Call::Increment, KEYS, &ROUNDS.to_ne_bytes());
                assert_eq!(client.receive().0, 0);
            })
        });
        for key in KEYS.chunks(1).cycle().take_while(|_| !threads.iter().all(|it| it.is_finished()))
        {
            match increment(key) {
                Ok(_) => our_increments += 1,
                Err(error) => assert!(matches!(error, Error::Busy { .. }), "{error}"),
            }
        }
    });
    let total: u32 = ours.client().checked_records().values().map(|data| count(data)).sum();
    assert_eq!(total, 2 * ROUNDS + our_increments);
}

/// libtdb takes a record from the free list before it marks it as used, and marks one as free
/// before it puts it there.
#[test]
fn a_free_record_that_a_killed_client_left_out_of_the_list_stops_no_allocation() {
    let mut ours = Shared::new(1);
    ours.put(b"key", b"").unwrap();
    ours.set(b"key", None).unwrap();
    ours.set_word(FREE_LIST, 0);
    (0..100).for_each(|key| ours.put(&[key], &[key; 100]).unwrap());
    assert!(ours.tdb.size() < 300_000, "{}", ours.tdb.size());
}
