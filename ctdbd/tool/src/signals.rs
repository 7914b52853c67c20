//! Receives signals through a descriptor, for the commands that must act before they exit.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The signals that users and scripts send, and that end a process by default.
const TERMINATING: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

pub(crate) struct Signals(SignalFd);

impl Signals {
    /// Blocks the terminating signals and `extra`, so that only [`Self::take`] sees them. Threads
    /// that start later inherit the mask.
    pub(crate) fn block(extra: &[Signal]) -> Result<Self> {
        let signals: SigSet = TERMINATING.iter().chain(extra).copied().collect();
        signals.thread_block()?;
        Ok(Self(SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?))
    }

    /// Waits up to `timeout` for a signal or one of `others`. Returns whether one of those is ready.
    pub(crate) fn wait(&self, others: &[BorrowedFd], timeout: Duration) -> Result<bool> {
        let all = others.iter().copied().chain([self.0.as_fd()]);
        let mut all: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut all, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) {
            Ok(_) | Err(Errno::EINTR) => {
                Ok(all[..others.len()].iter().any(|fd| fd.any() == Some(true)))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Takes a pending signal, if there is one, with the `si_code` that says who sent it.
    pub(crate) fn take(&self) -> Result<Option<(Signal, i32)>> {
        let Some(info) = self.0.read_signal()? else { return Ok(None) };
        Ok(Some((Signal::try_from(info.ssi_signo as i32)?, info.ssi_code)))
    }
}
