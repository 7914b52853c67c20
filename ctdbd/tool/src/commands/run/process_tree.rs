//! Supervises a child process and all its descendants.
//!
//! They stay in this process's group, so that the terminal and job control work as if there were no
//! `ctdb run`. This process is their subreaper, so an orphan remains its descendant and can be
//! killed.

use std::os::fd::BorrowedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use ctdb_platform::sys;
use ctdb_protocol::FastMap;
use nix::libc;
use nix::sys::prctl;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::signals::Signals;

/// How long processes get to die of SIGKILL.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct ProcessTree {
    signals: Signals,
    /// The child, until it is reaped. Before that, no other process can have its pid.
    child: Option<Pid>,
    was_told_to_stop: bool,
}

/// How the child ended: with an exit code, or by the signal with this number.
#[derive(Clone, Copy)]
pub(crate) enum Termination {
    Exited(u8),
    Killed(u8),
}

impl Termination {
    /// The status as a shell gives it.
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Exited(code) => code,
            Self::Killed(signal) => 128 + signal,
        }
    }
}

impl ProcessTree {
    /// Blocks the signals that are forwarded to the child. Call this before starting any thread.
    pub(crate) fn new() -> Result<Self> {
        let signals = Signals::block(&[SIGCHLD])?;
        sys::reset_sigchld();
        prctl::set_child_subreaper(true)?;
        Ok(Self { signals, child: None, was_told_to_stop: false })
    }

    /// Starts the child, which the kernel kills if this thread ends.
    pub(crate) fn start(&mut self, command: &mut Command) -> io::Result<()> {
        self.child = Some(Pid::from_raw(sys::kill_with_parent(command).spawn()?.id() as i32));
        Ok(())
    }

    /// Whether a signal has come that asks for the work to end.
    pub(crate) fn was_told_to_stop(&self) -> bool {
        self.was_told_to_stop
    }

    /// Waits until there is a signal, or one of `others` is readable.
    pub(crate) fn wait(&self, others: &[BorrowedFd], timeout: Duration) -> Result<()> {
        self.signals.wait(others, timeout).map(drop)
    }

    /// Forwards pending signals, and reaps processes that have ended. Returns the child's
    /// termination once.
    pub(crate) fn poll(&mut self) -> Result<Option<Termination>> {
        while let Some((signal, sender)) = self.signals.take()? {
            self.was_told_to_stop |=
                matches!(signal, SIGHUP | SIGINT | SIGQUIT | SIGTERM) && !sys::is_ignored(signal);
            // A signal typed at the terminal has reached the whole process group already.
            let typed = sender == libc::SI_KERNEL && matches!(signal, SIGINT | SIGQUIT);
            if let Some(child) = self.child.filter(|_| signal != SIGCHLD && !typed) {
                kill(child, signal).ok();
            }
        }
        let mut termination = None;
        while let Some((pid, status)) = sys::reap_child() {
            if self.child.take_if(|child| *child == pid).is_some() {
                let status = ExitStatus::from_raw(status);
                let exited = status.code().map(|code| Termination::Exited(code as u8));
                termination =
                    exited.or(status.signal().map(|signal| Termination::Killed(signal as u8)));
            }
        }
        Ok(termination)
    }

    /// Ends every descendant: with SIGTERM unless `grace` is zero, and after that with SIGKILL.
    /// `keep_alive` is called every few milliseconds meanwhile.
    pub(crate) fn terminate(
        &mut self,
        grace: Duration,
        mut keep_alive: impl FnMut(),
    ) -> Result<()> {
        let kill_at = Instant::now() + grace;
        let mut signals: &[Signal] = &[SIGTERM, SIGCONT];
        loop {
            self.poll()?;
            let (alive, now) = (descendants()?, Instant::now());
            let Some(first) = alive.first() else { return Ok(()) };
            ensure!(
                now < kill_at + KILL_TIMEOUT,
                "cannot kill pid {first}, which runs with no lock"
            );
            if now >= kill_at {
                signals = &[SIGKILL];
            }
            for &signal in std::mem::take(&mut signals) {
                alive.iter().for_each(|&pid| _ = kill(pid, signal));
            }
            keep_alive();
            self.wait(&[], Duration::from_millis(20))?;
        }
    }
}

/// Lists this process's descendants, parents first. Signalled in that order, a script cannot see
/// one of its steps die and start the next.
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
