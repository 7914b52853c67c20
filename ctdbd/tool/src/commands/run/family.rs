//! A child process, and all that descend from it.
//!
//! They stay in this process's group, so that the terminal and job control work as if there were no
//! `ctdb run`. This process adopts their orphans, so that none can get out of reach.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use ctdb_platform::sys;
use ctdb_protocol::FastMap;
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigSet, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

const FORWARDED: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];
/// How long processes get to die of SIGKILL.
const KILL_WAIT: Duration = Duration::from_secs(10);

pub struct Family {
    signals: SignalFd,
    /// Until it is reaped, so the pid cannot be another's.
    child: Option<Pid>,
}

#[derive(Clone, Copy)]
pub enum Ending {
    Exited(u8),
    Killed(u8),
}

impl Ending {
    /// The status as a shell gives it.
    pub fn code(self) -> u8 {
        match self {
            Self::Exited(code) => code,
            Self::Killed(signal) => 128 + signal,
        }
    }
}

impl Family {
    /// Takes over the signals. Threads that start later leave them alone too.
    pub fn new() -> Result<Self> {
        let signals: SigSet = FORWARDED.into_iter().chain([SIGCHLD]).collect();
        signals.thread_block()?;
        sys::reset_sigchld();
        prctl::set_child_subreaper(true)?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        Ok(Self { signals: SignalFd::with_flags(&signals, flags)?, child: None })
    }

    /// Starts the child, which the kernel kills if this thread ends.
    pub fn start(&mut self, command: &mut Command) -> io::Result<()> {
        self.child = Some(Pid::from_raw(sys::kill_with_parent(command).spawn()?.id() as i32));
        Ok(())
    }

    /// Waits until there is a signal, or one of `others` is readable.
    pub fn sleep(&self, others: &[BorrowedFd], timeout: Duration) -> Result<()> {
        let all = others.iter().copied().chain([self.signals.as_fd()]);
        let mut all: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut all, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Forwards signals and reaps the dead. Says how the child ended, once.
    pub fn tend(&mut self) -> Result<Option<Ending>> {
        while let Some(info) = self.signals.read_signal()? {
            let signal = Signal::try_from(info.ssi_signo as i32)?;
            // What is typed at the terminal has gone to the whole group already.
            let typed = info.ssi_code == libc::SI_KERNEL && matches!(signal, SIGINT | SIGQUIT);
            if let Some(child) = self.child.filter(|_| signal != SIGCHLD && !typed) {
                kill(child, signal).ok();
            }
        }
        let mut ending = None;
        while let Some((pid, status)) = sys::reap_child() {
            if self.child.take_if(|child| *child == pid).is_some() {
                let status = ExitStatus::from_raw(status);
                let exited = status.code().map(|code| Ending::Exited(code as u8));
                ending = exited.or(status.signal().map(|signal| Ending::Killed(signal as u8)));
            }
        }
        Ok(ending)
    }

    /// Ends every descendant: with SIGTERM unless `grace` is zero, and after that with SIGKILL.
    pub fn end(&mut self, grace: Duration) -> Result<()> {
        let kill_at = Instant::now() + grace;
        let mut signals: &[Signal] = &[SIGTERM, SIGCONT];
        loop {
            self.tend()?;
            let (alive, now) = (descendants()?, Instant::now());
            let Some(first) = alive.first() else { return Ok(()) };
            ensure!(now < kill_at + KILL_WAIT, "cannot kill pid {first}, which runs with no lock");
            if now >= kill_at {
                signals = &[SIGKILL];
            }
            for &signal in std::mem::take(&mut signals) {
                alive.iter().for_each(|&pid| _ = kill(pid, signal));
            }
            self.sleep(&[], Duration::from_millis(20))?;
        }
    }
}

/// Parents come before their children, so that a script does not see a step die and start the next.
fn descendants() -> Result<Vec<Pid>> {
    let mut children = FastMap::<i32, Vec<i32>>::default();
    for entry in fs::read_dir("/proc").context("cannot list /proc")?.flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else {
            continue;
        };
        // The name, in parentheses, may hold anything. The state and the parent follow it.
        let stat = fs::read(entry.path().join("stat")).unwrap_or_default();
        let fields =
            String::from_utf8_lossy(stat.rsplit(|&b| b == b')').next().unwrap_or_default());
        if let Some(parent) = fields.split_whitespace().nth(1).and_then(|it| it.parse().ok()) {
            children.entry(parent).or_default().push(pid);
        }
    }
    let (mut found, mut next) = (vec![process::id() as i32], 0);
    while let Some(parent) = found.get(next) {
        found.extend(children.remove(parent).unwrap_or_default());
        next += 1;
    }
    Ok(found.into_iter().skip(1).map(Pid::from_raw).collect())
}
