//! The memory that the daemon shares with its watchdog.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ctdb_protocol::Time;
use ltdb::Mapping;
use nix::sys::memfd::{MFdFlags, memfd_create};

/// How long before the lease's end the processes are stopped. It leaves time for the watchdog to
/// get a CPU, and for a write that has begun to end.
const MARGIN: Duration = Duration::from_millis(250);
/// What each process adds to the margin, since it takes time to signal.
const MARGIN_EACH: Duration = Duration::from_micros(20);
/// The largest margin. A healthy node always has more than this left of its lease.
const MAX_MARGIN: Duration = Duration::from_millis(750);

/// The index of each word. The watchdog writes `ROUNDS` and `PAUSE`, and the daemon the others.
const LEASE: usize = 0;
const ROUNDS: usize = 1;
const PAUSE: usize = 2;
/// The first of the promises. Each is a pid, and the end of the lease that that process was told.
const PROMISES: usize = 3;
const MAX_PROMISES: usize = 128;
const WORDS: usize = PROMISES + 2 * MAX_PROMISES;

pub struct Page {
    file: File,
    mapping: Mapping,
}

impl Page {
    pub fn create() -> io::Result<Self> {
        let file = File::from(memfd_create("ctdbd-watchdog", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(8 * WORDS as u64)?;
        Self::map(file)
    }

    pub fn map(file: File) -> io::Result<Self> {
        Ok(Self { mapping: Mapping::new(&file, 8 * WORDS, true)?, file })
    }

    #[inline]
    pub fn extend_lease(&self, lease: Time) {
        if lease.0 > self.word(LEASE).load(SeqCst) {
            self.word(LEASE).store(lease.0, SeqCst);
        }
    }

    pub fn forget_lease(&self) {
        self.word(LEASE).store(0, SeqCst);
    }

    /// Records that the process `pid` is about to be told that the lease lasts `until` then. The
    /// pid 0 stands for any process, and also takes what finds no place of its own.
    pub fn promise(&self, pid: u32, until: Time, now: Time) {
        let own = PROMISES + 2 * (1 + pid as usize % (MAX_PROMISES - 1));
        let is_free = self.word(own).load(SeqCst) == u64::from(pid)
            || self.word(own + 1).load(SeqCst) <= now.0;
        let (place, pid) = if pid != 0 && is_free { (own, pid) } else { (PROMISES, 0) };
        self.word(place).store(pid.into(), SeqCst);
        self.word(place + 1).fetch_max(until.0, SeqCst);
    }

    pub fn promises(&self) -> impl Iterator<Item = (u32, Time)> {
        let promises = self.mapping.words()[PROMISES..].as_chunks().0.iter();
        promises.map(|[pid, until]| (pid.load(SeqCst) as u32, Time(until.load(SeqCst))))
    }

    /// When this many processes must be stopped, unless the lease is renewed by then.
    pub fn stop_at(&self, processes: usize) -> Time {
        let margin = (MARGIN + MARGIN_EACH * processes as u32).min(MAX_MARGIN);
        Time(self.word(LEASE).load(SeqCst).saturating_sub(margin.as_nanos() as u64))
    }

    /// A count that grows for as long as a watchdog works.
    pub fn rounds(&self) -> u64 {
        self.word(ROUNDS).load(SeqCst)
    }

    pub fn count_round(&self) {
        self.word(ROUNDS).fetch_add(1, SeqCst);
    }

    /// Records for how long the processes were stopped, for the daemon's log.
    pub fn add_pause(&self, pause: Duration) {
        self.word(PAUSE).fetch_add(pause.as_millis() as u64, SeqCst);
    }

    pub fn take_pause(&self) -> Duration {
        Duration::from_millis(self.word(PAUSE).swap(0, SeqCst))
    }

    #[inline]
    fn word(&self, index: usize) -> &AtomicU64 {
        &self.mapping.words()[index]
    }
}

impl AsFd for Page {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
