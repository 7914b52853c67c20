//! The watchdog's own process.
//!
//! It does as little as it can, since it must still work when the daemon does not. It has one
//! thread, opens no file while the daemon lives, and leaves the log to the daemon.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::ExitCode;
use std::time::Duration;

use ctdb_platform::sys::{self, PidFd};
use ctdb_protocol::{ClientId, FastMap, Time};
use ltdb::shared::now;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::order::{self, MAX_PROCESSES, Order, Received};
use super::page::Page;
use super::will::Will;

/// The longest sleep, so that the daemon can tell that the watchdog works.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);
/// How often the lease is read while the processes are stopped.
const SLEEP_WHILE_STOPPED: Duration = Duration::from_millis(5);
/// How long killed processes may take to end. After that the lease has run out anyway.
const EXIT_TIMEOUT: Duration = Duration::from_millis(1500);

/// The whole of `ctdbd watchdog`. Its standard input is the socket from the daemon.
pub fn run_watchdog() -> ExitCode {
    match watch(io::stdin().as_fd()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ctdbd watchdog, which only the daemon may start: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Returns once the daemon is gone. After an error the daemon starts another watchdog, so the
/// processes are left as they are.
fn watch(socket: BorrowedFd) -> io::Result<()> {
    let Some(Received { order: Order::Map, mut descriptors, .. }) = Order::receive(socket)? else {
        return Err(ErrorKind::InvalidData.into());
    };
    let page = Page::map(descriptors.pop().ok_or(ErrorKind::InvalidData)?.into())?;
    // Unlike a timeout of `poll`, this timer counts the time for which the machine was suspended.
    let timer = TimerFd::new(ClockId::CLOCK_BOOTTIME, TimerFlags::TFD_CLOEXEC)?;
    let mut fence =
        Fence { page, processes: FastMap::default(), state: State::Running, will: None };
    protect_this_process()?;
    loop {
        match Order::receive(socket) {
            Ok(Some(received)) => fence.obey(received),
            Ok(None) => {
                let wake_at = fence.follow_lease(now());
                fence.page.count_round();
                sleep(socket, &timer, wake_at)?;
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return fence.handle_death(),
            Err(error) => return Err(error),
        }
    }
}

fn protect_this_process() -> io::Result<()> {
    // A signal for all of a service's processes must not end this one before the daemon.
    SigSet::all().thread_block()?;
    // A watchdog that somebody has stopped must still do its last job.
    prctl::set_pdeathsig(Signal::SIGCONT)?;
    // `pkill ctdbd` does not match this name.
    Ok(prctl::set_name(c"ctdb-watchdog")?)
}

/// Asks for what lets this process act in time. That takes rights which the daemon may lack, and the
/// watchdog is useful without them.
fn make_this_process_prompt() {
    std::fs::write("/proc/self/oom_score_adj", "-1000").ok();
    mlockall(MlockAllFlags::MCL_CURRENT).ok();
    sys::run_before_ordinary_processes().ok();
}

/// Sleeps until `time`, or until an order comes.
fn sleep(socket: BorrowedFd, timer: &TimerFd, time: Time) -> io::Result<()> {
    let expiry = Expiration::OneShot(TimeSpec::from_duration(time - Time::ZERO));
    timer.set(expiry, TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
    let mut either = [socket, timer.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    match poll(&mut either, PollTimeout::NONE) {
        Ok(_) | Err(Errno::EINTR) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

struct Fence {
    page: Page,
    processes: FastMap<ClientId, PidFd>,
    state: State,
    will: Option<Will>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    StoppedSince(Time),
    /// Some processes may be stopped, and others not.
    Unknown,
}

impl Fence {
    fn obey(&mut self, Received { order, bytes, descriptors }: Received) {
        let clients = order::clients(&bytes);
        match order {
            Order::Map => {}
            Order::Prepare => {
                self.processes.reserve(MAX_PROCESSES);
                make_this_process_prompt();
            }
            Order::Will => self.will = Will::receive(&bytes, descriptors),
            Order::Add => {
                for (client, pidfd) in clients.zip(descriptors) {
                    let process = PidFd::from(pidfd);
                    if matches!(self.state, State::StoppedSince(_)) {
                        process.signal(Signal::SIGSTOP).ok();
                    }
                    self.processes.insert(client, process);
                }
            }
            // The daemon lets a live process go only while the lease lasts.
            Order::Remove => {
                for process in clients.filter_map(|client| self.processes.remove(&client)) {
                    if self.state != State::Running {
                        process.signal(Signal::SIGCONT).ok();
                    }
                }
            }
            Order::Continue => self.state = State::Unknown,
        }
    }

    /// Ends all use of the dead daemon's lease, and tells the other nodes once that is certain.
    fn handle_death(&self) -> io::Result<()> {
        self.signal_all(Signal::SIGKILL);
        let Some(will) = &self.will else { return Ok(()) };
        will.end_leases()?;
        let Some(notices) = &will.notices else { return Ok(()) };
        let deadline = now() + EXIT_TIMEOUT;
        if !self.processes.values().all(|process| process.ends_within(deadline - now())) {
            return Ok(());
        }
        // A lock's holder hears of its loss when its connection closes. The kernel closes the
        // daemon's sockets one by one, and this process's need not be the last.
        let promises = self.page.promises().filter(|&(_, until)| now() < until);
        for (pid, until) in promises.chain([(notices.daemon, deadline)]) {
            let has_ended = match PidFd::open(pid) {
                Ok(process) => process.ends_within(until - now()),
                Err(errno) => errno == Errno::ESRCH,
            };
            if !has_ended {
                return Ok(());
            }
        }
        notices.send()
    }

    /// Stops or continues the processes, as the lease demands. Returns when to look again.
    fn follow_lease(&mut self, now: Time) -> Time {
        let stop_at = self.page.stop_at(self.processes.len());
        if self.processes.is_empty() {
            self.state = State::Running;
            return now + LONGEST_SLEEP;
        }
        if now >= stop_at {
            if !matches!(self.state, State::StoppedSince(_)) {
                self.signal_all(Signal::SIGSTOP);
                self.state = State::StoppedSince(now);
            }
            return now + SLEEP_WHILE_STOPPED;
        }
        if let State::StoppedSince(since) = self.state {
            self.page.add_pause(now - since);
        }
        if std::mem::replace(&mut self.state, State::Running) != State::Running {
            self.signal_all(Signal::SIGCONT);
        }
        stop_at.min(now + LONGEST_SLEEP)
    }

    fn signal_all(&self, signal: Signal) {
        for process in self.processes.values() {
            // The daemon has checked that it may signal the process, so that has ended if this fails.
            process.signal(signal).ok();
        }
    }
}
