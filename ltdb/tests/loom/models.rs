//! The scenarios. Each plays clients and the daemon on one shard that holds one record.

#![allow(unsafe_code)]

use std::mem;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ctdb_protocol::ClientId;
use loom::thread::{self, JoinHandle};

use crate::latch::{LatchGuard, clean_up_dead};
use crate::primitives::{AtomicU8, AtomicU64, UnsafeCell, is_killed, kill_after};
use crate::shard_lock::{Miss, READER_SLOTS, ShardLock, SharedGuard};
use crate::undo::{UndoLog, roll_back_copy};

const LATCH_OFFSET: usize = 100;
const CELL_OFFSET: usize = 101;
/// A cell of one byte each of header, contents and guard. Each byte counts the record's changes.
type Cell = [u8; 3];

#[derive(Default)]
struct Shard {
    lock: ShardLock,
    logs: [UndoLog; READER_SLOTS],
    latch: AtomicU8,
    /// The record's bytes are relaxed atomics, because the daemon's copy may race with a client.
    cell: [AtomicU8; 3],
    /// Stands for LMDB's pages. Loom fails the test if a write races with another access.
    pages: UnsafeCell<()>,
    /// The id of LMDB's last commit.
    commit: AtomicU64,
}

impl Shard {
    fn enter(&self, client: u64, usual_slot: usize) -> Result<SharedGuard<'_>, Miss> {
        self.lock.lock_shared(ClientId(client), &AtomicUsize::new(usual_slot))
    }

    fn load_cell(&self) -> Cell {
        self.cell.each_ref().map(|byte| byte.load(Relaxed))
    }

    fn store_cell(&self, bytes: &[u8]) {
        self.cell.iter().zip(bytes).for_each(|(byte, &new)| byte.store(new, Relaxed));
    }

    /// A client's look-up in the B-tree.
    fn search(&self, client: u64, usual_slot: usize) -> Result<(), Miss> {
        let guard = self.enter(client, usual_slot)?;
        self.pages.with(|_| ());
        guard.finish_read()
    }

    /// A client's change by an LMDB commit. Returns the cell that it found.
    fn commit(&self, client: u64, usual_slot: usize) -> Result<Cell, Miss> {
        let shared = self.enter(client, usual_slot)?;
        let exclusive = shared.upgrade()?;
        let (found, id) = (self.load_cell(), self.commit.load(Acquire) + 1);
        self.pages.with_mut(|_| ());
        self.commit.store(id, Release);
        exclusive.finish_commit(id).map(|()| found)
    }

    /// A client's change in place, which adds one to the record.
    fn increment(&self, client: u64, usual_slot: usize) -> Result<(), Miss> {
        self.increment_inside(&self.enter(client, usual_slot)?)
    }

    fn increment_inside(&self, shared: &SharedGuard) -> Result<(), Miss> {
        let latch = LatchGuard::try_acquire(shared, &self.latch, LATCH_OFFSET)?;
        let mut cell = self.load_cell();
        let new = if is_killed() { cell } else { [count(cell) + 1; 3] };
        // SAFETY: `cell` is this thread's own copy of the latched record.
        unsafe {
            latch.modify(&self.logs, (CELL_OFFSET, &mut cell), 1..2, |_| self.store_cell(&new))
        }
    }

    /// A client that is killed just after it has set the latch.
    fn die_with_latch(&self, client: u64, usual_slot: usize) {
        if let Ok(shared) = self.enter(client, usual_slot) {
            mem::forget(LatchGuard::try_acquire(&shared, &self.latch, LATCH_OFFSET));
            mem::forget(shared);
        }
    }

    /// What the daemon does to expel clients. Returns its copy of the record.
    fn retire_and_copy(&self) -> Cell {
        let expelled = self.lock.retire();
        let (mut copy, logs) = (self.load_cell(), expelled.iter().map(|&slot| &self.logs[slot]));
        // SAFETY: these are the logs of the slots that `retire` returned.
        unsafe { roll_back_copy(logs, CELL_OFFSET, &mut copy) };
        copy
    }

    /// What the daemon does once the kernel has confirmed that `client` is gone.
    fn clean_up_after(&self, client: u64) {
        for index in self.lock.slots_of(ClientId(client)) {
            let undo = &self.logs[index];
            clean_up_dead(
                &self.lock,
                index,
                undo,
                |_| &self.latch,
                |offset, len| {
                    let mut cell = self.load_cell();
                    assert_eq!((offset, len), (CELL_OFFSET, cell.len()));
                    // SAFETY: the client is dead, and its log is armed.
                    unsafe { undo.restore(&mut cell) };
                    self.store_cell(&cell);
                },
            );
        }
    }
}

/// How many changes a cell has had.
fn count(cell: Cell) -> u8 {
    assert_eq!(cell, [cell[0]; 3], "the record is torn");
    cell[0]
}

/// Runs `scenario` in every order that has at most `preemptions` forced switches between threads.
/// `LOOM_MAX_PREEMPTIONS` overrides that bound.
fn model(preemptions: usize, scenario: impl Fn(&Rc<Shard>) + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    let scenario = std::sync::Arc::new(scenario);
    builder.check(move || {
        let scenario = scenario.clone();
        // A shard does not fit the small stack of loom's first thread.
        let thread = thread::Builder::new().stack_size(1 << 15);
        thread.spawn(move || scenario(&Rc::default())).unwrap().join().unwrap();
    });
}

fn spawn<T: 'static>(shard: &Rc<Shard>, run: impl FnOnce(&Shard) -> T + 'static) -> JoinHandle<T> {
    let shard = Rc::clone(shard);
    thread::spawn(move || run(&shard))
}

fn successes(clients: impl IntoIterator<Item = JoinHandle<Result<(), Miss>>>) -> u8 {
    clients.into_iter().map(|client| u8::from(client.join().unwrap().is_ok())).sum()
}

#[test]
fn the_daemon_never_shares_the_shard_with_a_client() {
    model(3, |shard| {
        // Both want the same reader slot, so one may have to take another.
        let clients = [1, 2].map(|id| spawn(shard, move |shard| shard.search(id, 0)));
        if shard.lock.try_lock_for_daemon() {
            shard.pages.with_mut(|_| ());
            shard.lock.unlock_for_daemon();
        }
        successes(clients);
        assert!(shard.lock.try_lock_for_daemon(), "the lock was left taken");
    });
}

#[test]
fn a_client_that_commits_has_the_shard_to_itself() {
    model(3, |shard| {
        let other = spawn(shard, |shard| (shard.search(1, 0), shard.commit(1, 0)).1);
        let mine = shard.commit(2, 1);
        let commits = u64::from(mine.is_ok()) + u64::from(other.join().unwrap().is_ok());
        assert_eq!(shard.commit.load(Relaxed), commits);
        assert!(shard.lock.try_lock_for_daemon(), "the lock was left taken");
    });
}

#[test]
fn the_latch_loses_no_change_and_shows_no_torn_record() {
    model(3, |shard| {
        let clients =
            [0, 1].map(|slot| spawn(shard, move |shard| shard.increment(slot as u64 + 1, slot)));
        let changes = successes(clients);
        assert_eq!(count(shard.load_cell()), changes);
        assert!(changes > 0 && shard.increment(3, 0).is_ok(), "the latch was left set");
    });
}

#[test]
fn a_client_that_is_killed_at_any_step_leaves_a_whole_record_and_no_lock() {
    const STEPS: usize = 90;
    for steps in 0..=STEPS {
        model(2, move |shard| {
            let victim = spawn(shard, move |shard| {
                kill_after(steps);
                let reported = (0..2).filter(|_| shard.increment(1, 0).is_ok()).count() as u8;
                let _ = shard.commit(1, 0);
                assert!(steps < STEPS || !is_killed(), "the last steps are never tried");
                reported
            });
            let reported = victim.join().unwrap();
            let survivor = spawn(shard, |shard| shard.increment(2, 1));
            shard.clean_up_after(1);
            // The next client in that reader slot must not inherit the victim's undo log.
            shard.die_with_latch(4, 0);
            shard.clean_up_after(4);
            let successor = u8::from(shard.increment(3, 0).is_ok());
            assert_eq!(successes([survivor]) + successor + reported, count(shard.load_cell()));
            assert!(shard.increment(3, 0).is_ok(), "the latch was left set");
            assert!(shard.lock.try_lock_for_daemon(), "the lock was left taken");
        });
    }
}

#[test]
fn the_copy_of_a_retired_shard_has_exactly_the_changes_that_clients_were_told_of() {
    model(2, |shard| {
        let clients =
            [0, 1].map(|slot| spawn(shard, move |shard| shard.increment(slot as u64 + 1, slot)));
        assert_eq!(count(shard.retire_and_copy()), successes(clients));
    });
}

#[test]
fn no_change_in_place_builds_on_that_of_an_expelled_client() {
    model(4, |shard| {
        // One thread plays two clients that are inside together, which saves forced switches.
        let clients = spawn(shard, |shard| {
            let inside = [shard.enter(1, 0), shard.enter(2, 1)];
            inside.iter().flatten().filter(|guard| shard.increment_inside(guard).is_ok()).count()
        });
        assert_eq!(usize::from(count(shard.retire_and_copy())), clients.join().unwrap());
    });
}

#[test]
fn the_daemon_and_an_expelled_client_agree_on_whether_its_commit_counts() {
    model(5, |shard| {
        let client = spawn(shard, |shard| shard.commit(1, 0));
        shard.lock.retire();
        let mut copied = shard.commit.load(Acquire);
        if !shard.lock.agree_on_last_commit(copied) {
            copied = shard.commit.load(Acquire);
        }
        assert_eq!(copied, u64::from(client.join().unwrap().is_ok()));
    });
}

#[test]
fn no_commit_builds_on_the_change_of_an_expelled_client() {
    model(3, |shard| {
        let writer = spawn(shard, |shard| shard.increment(1, 0));
        let committer = spawn(shard, |shard| shard.commit(2, 1));
        shard.lock.retire();
        let changes = successes([writer]);
        assert!(committer.join().unwrap().map_or(0, count) <= changes);
    });
}

#[test]
fn a_read_fails_if_the_shard_was_retired_before_it_ended() {
    model(5, |shard| {
        let daemon = spawn(shard, |shard| {
            shard.lock.retire();
            // This stands for any sign that the copy is in use.
            shard.commit.store(1, Release);
        });
        if let Ok(guard) = shard.enter(1, 0) {
            let is_outdated = shard.commit.load(Relaxed) == 1;
            assert!(guard.finish_read().is_err() || !is_outdated);
        }
        daemon.join().unwrap();
    });
}
