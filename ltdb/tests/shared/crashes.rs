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
struct Progress {
    /// Each writer's count of the changes that it was told had succeeded.
    done: [AtomicU64; WRITERS],
    quit: AtomicU64,
}

#[allow(unsafe_code)]
fn progress(dir: &Path) -> &'static Progress {
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).open(dir.join("progress")).unwrap();
    let len = NonZeroUsize::new(size_of::<Progress>()).unwrap();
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
    let Ok(arguments) = env::var("LTDB_WRITER") else { return };
    let [index, id, slot, dir] = arguments.splitn(4, ' ').collect::<Vec<_>>()[..] else { panic!() };
    let (progress, id) = (progress(dir.as_ref()), ClientId(id.parse().unwrap()));
    let client =
        Client { id, bypass: Bypass::open(dir.as_ref(), slot.parse().unwrap(), id).unwrap() };
    let (done, mut rng) = (&progress.done[index.parse::<usize>().unwrap()], Rng::new());
    let (patterns, condition) = ((0..=255).map(pattern).collect::<Vec<_>>(), ConditionId::ALWAYS);
    while progress.quit.load(SeqCst) == 0 && now() < client.bypass.view().lease {
        let data = &patterns[rng.usize(..4)][..];
        let op = match rng.u8(..16) {
            0 if rng.bool() => FETCH,
            // This lock expires at once, but takes the end of the cell until the next change.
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

struct Scenario {
    writers: Vec<Writer>,
    ltdb: Ltdb,
    progress: &'static Progress,
    kills: u64,
}

impl Scenario {
    fn new(writers: usize) -> Self {
        let ltdb = Ltdb::new(ONE_SHARD);
        let mut scenario =
            Self { writers: Vec::new(), progress: progress(&ltdb.dir), ltdb, kills: 0 };
        scenario.writers = (0..writers).map(|index| scenario.spawn(index)).collect();
        scenario
    }

    fn spawn(&mut self, index: usize) -> Writer {
        let (id, slot) = self.ltdb.assign_slot();
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "crashes::writer", "--ignored", "--nocapture"]);
        command.env("LTDB_WRITER", format!("{index} {} {slot} {}", id.0, self.ltdb.dir.display()));
        Writer { id, child: command.stdout(Stdio::null()).spawn().unwrap() }
    }

    /// Picks a writer, and waits for it to make progress.
    fn victim(&mut self) -> usize {
        let index = fastrand::usize(..self.writers.len());
        let target = self.progress.done[index].load(SeqCst) + 20;
        wait_until("a writer makes progress", || {
            assert_eq!(self.writers[index].child.try_wait().unwrap(), None, "a writer failed");
            self.progress.done[index].load(SeqCst) >= target
        });
        index
    }

    fn kill(&mut self, index: usize) {
        let Writer { id, child } = &mut self.writers[index];
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None, "a writer failed");
        self.ltdb.store.clean_up_after(*id);
        self.ltdb.store.dismiss(*id);
        self.kills += 1;
        self.writers[index] = self.spawn(index);
    }

    /// Checks every record, and returns how many changes have taken effect.
    fn audit(&mut self) -> u64 {
        let mut changes = 0;
        self.ltdb.for_each_record(|_, record| {
            assert_whole(record.image());
            changes += record.header.rsn.0;
        });
        changes
    }

    /// Repeats `round` until it has caught `count` writers inside the shard. Then checks that the
    /// changes that took effect are those that the writers were told had succeeded.
    fn repeat(mut self, cause: Cause, count: usize, mut round: impl FnMut(&mut Self, usize)) {
        let mut caught = 0;
        wait_until("enough writers were caught inside", || {
            let index = self.victim();
            let id = self.writers[index].id;
            round(&mut self, index);
            self.audit();
            self.ltdb.store.maintain(self.ltdb.time);
            let incidents = iter::from_fn(|| self.ltdb.store.poll_incident());
            caught += incidents.filter(|found| (found.client, found.cause) == (id, cause)).count();
            caught >= count
        });
        self.progress.quit.store(1, SeqCst);
        assert!(self.writers.iter_mut().all(|writer| writer.child.wait().unwrap().success()));
        let reported: u64 = self.progress.done.iter().map(|done| done.load(SeqCst)).sum();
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
        Scenario::new(writers).repeat(Cause::Killed, count, Scenario::kill);
    }
}

#[test]
fn stopped_writers_are_expelled_and_learn_exactly_what_counted() {
    for (writers, count) in [(1, 200), (WRITERS, 40)] {
        Scenario::new(writers).repeat(Cause::Stopped, count, |scenario, index| {
            scenario.writers[index].stop();
            scenario.ltdb.store.try_enter(0, scenario.ltdb.time);
            // Half of them wake up just as they are being expelled.
            if fastrand::bool() {
                scenario.writers[index].signal(Signal::SIGCONT);
            }
            scenario.ltdb.enter_by_expelling(0);
            scenario.writers[index].signal(Signal::SIGCONT);
        });
    }
}

#[test]
fn a_writer_may_be_killed_after_it_was_expelled() {
    Scenario::new(1).repeat(Cause::Stopped, 20, |scenario, index| {
        scenario.writers[index].stop();
        scenario.ltdb.enter_by_expelling(0);
        scenario.kill(index);
    });
}
