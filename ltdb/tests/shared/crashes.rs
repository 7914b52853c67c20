//! Real processes are killed and stopped at random while they write.
//!
//! Every value and piece can be checked by itself, and every change adds one to its record's RSN.
//! So the sum of all RSNs is an exact count of the changes that took effect.

use std::fs::File;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, iter};

use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, Image};
use fastrand::Rng;
use ltdb::shared::{Bypass, Cause, now};
use ltdb::{Store, Verdict};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::fixture::{Client, FETCH, Ltdb, ONE_SHARD, wait_until};

const WRITERS: usize = 3;

/// What the test and its writers share, beside the LTDB.
#[repr(C)]
struct Board {
    /// Each writer's count of the changes that it was told had succeeded.
    done: [AtomicU64; WRITERS],
    quit: AtomicU64,
}

#[allow(unsafe_code)]
fn board(dir: &Path) -> &'static Board {
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).open(dir.join("board")).unwrap();
    let len = NonZeroUsize::new(size_of::<Board>()).unwrap();
    file.set_len(len.get() as u64).unwrap();
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a new mapping of the right size, which is never unmapped and holds only atomics.
    unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, file, 0).unwrap().cast().as_ref() }
}

/// Bytes whose length and contents follow from any one of them.
fn pattern(byte: u8) -> Vec<u8> {
    vec![byte; if byte < 250 { 1000 + usize::from(byte) } else { 30 * usize::from(byte) }]
}

fn assert_whole(image: Image<&[u8]>) {
    assert!(image.parts().all(|part| part == pattern(part[0])), "a torn record");
    assert_eq!(image.pieces().map(|piece| piece.packed_len()).sum::<usize>(), image.pieces.len());
    // A header from one side of a change does not go with contents from the other.
    assert!(image.pieces().all(|piece| image.base < piece.rsn && piece.rsn <= image.rsn));
}

#[test]
#[ignore = "the other tests here run it as their child"]
fn writer() {
    let Ok(orders) = env::var("LTDB_WRITER") else { return };
    let [slot, id, seat, dir] = orders.splitn(4, ' ').collect::<Vec<_>>()[..] else { panic!() };
    let (board, id) = (board(dir.as_ref()), ClientId(id.parse().unwrap()));
    let client =
        Client { id, bypass: Bypass::open(dir.as_ref(), seat.parse().unwrap(), id).unwrap() };
    let (done, mut rng) = (&board.done[slot.parse::<usize>().unwrap()], Rng::new());
    let (patterns, condition) = ((0..=255).map(pattern).collect::<Vec<_>>(), ConditionId::ALWAYS);
    while board.quit.load(SeqCst) == 0 && now() < client.bypass.view().lease {
        let data = &patterns[rng.usize(..4)][..];
        let op = match rng.u8(..16) {
            0 if rng.bool() => FETCH,
            // This lock expires at once, but takes the end of the slot until the next change.
            0 => Op::FetchLocked { lock_ms: 0, after: None },
            1..3 => Op::Append { condition, data, checked_at: None },
            3..7 => Op::Remove { condition, data, piece: None },
            _ => Op::Store { value: &patterns[rng.usize(..256)][..] },
        };
        let changed = client.run(&[rng.u8(..8)], op, |verdict| {
            if let Verdict::Read(image) = verdict {
                assert_whole(image);
            }
            matches!(verdict, Verdict::Done(_))
        });
        done.fetch_add(u64::from(changed == Some(true)), SeqCst);
    }
}

struct Writer {
    id: ClientId,
    child: Child,
}

impl Writer {
    fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    fn stop(&self) {
        self.signal(Signal::SIGSTOP);
        let status = waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED));
        assert_eq!(status, Ok(WaitStatus::Stopped(self.pid(), Signal::SIGSTOP)));
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

struct Arena {
    writers: Vec<Writer>,
    ltdb: Ltdb,
    board: &'static Board,
    kills: u64,
}

impl Arena {
    fn new(writers: usize) -> Self {
        let ltdb = Ltdb::new(ONE_SHARD);
        let mut arena = Self { writers: Vec::new(), board: board(&ltdb.dir), ltdb, kills: 0 };
        arena.writers = (0..writers).map(|slot| arena.spawn(slot)).collect();
        arena
    }

    fn spawn(&mut self, slot: usize) -> Writer {
        let (id, seat) = self.ltdb.seat();
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "crashes::writer", "--ignored", "--nocapture"]);
        command.env("LTDB_WRITER", format!("{slot} {} {seat} {}", id.0, self.ltdb.dir.display()));
        Writer { id, child: command.stdout(Stdio::null()).spawn().unwrap() }
    }

    /// Picks a writer, and sees it make progress.
    fn victim(&mut self) -> usize {
        let slot = fastrand::usize(..self.writers.len());
        let target = self.board.done[slot].load(SeqCst) + 20;
        wait_until("a writer makes progress", || {
            assert_eq!(self.writers[slot].child.try_wait().unwrap(), None, "a writer failed");
            self.board.done[slot].load(SeqCst) >= target
        });
        slot
    }

    fn kill(&mut self, slot: usize) {
        let Writer { id, child } = &mut self.writers[slot];
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None, "a writer failed");
        self.ltdb.store.clean_up_after(*id);
        self.ltdb.store.dismiss(*id);
        self.kills += 1;
        self.writers[slot] = self.spawn(slot);
    }

    /// Checks every record, and returns how many changes have taken effect.
    fn audit(&mut self) -> u64 {
        let mut changes = 0;
        self.ltdb.each(|_, record| {
            assert_whole(record.image());
            changes += record.header.rsn.0;
        });
        changes
    }

    /// Repeats `round` until it has caught `count` writers inside the shard, then checks the books.
    fn play(mut self, cause: Cause, count: usize, mut round: impl FnMut(&mut Self, usize)) {
        let mut caught = 0;
        wait_until("enough writers were caught inside", || {
            let slot = self.victim();
            let id = self.writers[slot].id;
            round(&mut self, slot);
            self.audit();
            self.ltdb.store.maintain(self.ltdb.time);
            let incidents = iter::from_fn(|| self.ltdb.store.poll_incident());
            caught += incidents.filter(|found| (found.client, found.cause) == (id, cause)).count();
            caught >= count
        });
        self.board.quit.store(1, SeqCst);
        assert!(self.writers.iter_mut().all(|writer| writer.child.wait().unwrap().success()));
        let reported: u64 = self.board.done.iter().map(|done| done.load(SeqCst)).sum();
        let (changes, kills) = (self.audit(), self.kills);
        assert!(
            (reported..=reported + kills).contains(&changes),
            "{changes} changes for {reported} successes and {kills} kills"
        );
    }
}

#[test]
fn killed_writers_tear_nothing_and_lose_nothing() {
    // A lone writer waits for nobody, so most kills find it at work.
    for (writers, count) in [(1, 100), (WRITERS, 20)] {
        Arena::new(writers).play(Cause::Killed, count, Arena::kill);
    }
}

#[test]
fn stopped_writers_are_expelled_and_learn_exactly_what_counted() {
    for (writers, count) in [(1, 200), (WRITERS, 40)] {
        Arena::new(writers).play(Cause::Stopped, count, |arena, slot| {
            arena.writers[slot].stop();
            arena.ltdb.store.try_enter(0, arena.ltdb.time);
            // Half of them wake up just as they are being expelled.
            if fastrand::bool() {
                arena.writers[slot].signal(Signal::SIGCONT);
            }
            arena.ltdb.force(0);
            arena.writers[slot].signal(Signal::SIGCONT);
        });
    }
}

#[test]
fn a_writer_may_be_killed_after_it_was_expelled() {
    Arena::new(1).play(Cause::Stopped, 20, |arena, slot| {
        arena.writers[slot].stop();
        arena.ltdb.force(0);
        arena.kill(slot);
    });
}
