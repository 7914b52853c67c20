//! A machine: its clock, and the state of the daemon's process, which outlasts an exclusion.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_core::Fingerprint;
use ctdb_protocol::Time;
use fastrand::Rng;

use super::event::{DaemonId, Input};
use super::storage::{StorageMode, StorageRequest};
use crate::random::pick;
use crate::time::{ms, us};

/// The fastest clock gains this many parts in a million on the slowest.
const MAX_DRIFT: u64 = 20_000;
/// A paused daemon's socket drops the datagrams beyond this many.
const SOCKET_BUFFER: usize = 128;

#[derive(Default)]
pub struct Machine {
    /// The incarnation that runs here.
    pub daemon: Option<DaemonId>,
    /// The first incarnation of the process that runs here.
    pub first_of_process: DaemonId,
    /// The plug-ins on the machine's disk.
    pub installed_plugins: Vec<Fingerprint>,
    /// The plug-ins that the process loaded when it started.
    pub loaded_plugins: Vec<Fingerprint>,
    pub is_paused: bool,
    /// What has arrived while the daemon was paused or busy.
    pub inbox: VecDeque<Input>,
    /// When the daemon is through with the work that it has been charged for.
    pub busy_until: Duration,
    /// When the core's next timeout is due.
    pub alarm: Option<Duration>,
    /// How many short timeouts the core has asked for since its last input.
    pub spins: u32,
    /// Which shared storage the machine has mounted. All have the first, unless they are set up wrongly.
    pub mount: usize,
    pub storage_mode: StorageMode,
    /// The requests that wait because the storage hangs.
    pub hung_requests: Vec<(DaemonId, StorageRequest)>,
    /// What the clock read at the start of the run, in nanoseconds.
    clock_offset: u64,
    /// How fast the clock runs, in parts per million.
    clock_drift: u64,
}

impl Machine {
    pub fn new(random: &mut Rng) -> Self {
        let drifts = [0, MAX_DRIFT, random.u64(..MAX_DRIFT)];
        let (clock_offset, clock_drift) = (random.u64(1..1 << 50), pick(random, &drifts));
        Self { clock_offset, clock_drift, ..Self::default() }
    }

    /// What this machine's clock reads at the run's time `now`.
    pub fn read_clock(&self, now: Duration) -> Time {
        let now = now.as_nanos() as u64;
        Time(self.clock_offset + now + now * self.clock_drift / 1_000_000)
    }

    /// Wakes the core when this machine's clock has advanced by `wait`.
    ///
    /// A core that keeps retrying is woken late, as on a busy machine, or it would fill the run.
    pub fn set_alarm(&mut self, now: Duration, wait: Duration) {
        self.spins = if wait <= us(50) && !wait.is_zero() { self.spins + 1 } else { 0 };
        let wait = if self.spins > 8 { ms(10) } else { wait };
        let nanos = wait.as_nanos() as u64 * 1_000_000 / (1_000_000 + self.clock_drift);
        self.alarm = Some(self.busy_until.max(now + Duration::from_nanos(nanos) + us(1)));
    }

    /// Keeps an input for later, unless it is a datagram and the socket is full.
    pub fn buffer(&mut self, input: Input) {
        if self.inbox.len() < SOCKET_BUFFER || !matches!(input, Input::Datagram(_)) {
            self.inbox.push_back(input);
        }
    }
}
