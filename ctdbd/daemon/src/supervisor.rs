//! Whoever runs the daemon: signals, systemd, and a parent that it is not to outlive.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_protocol::Time;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::poller::{Poller, Source};
use super::worker::Worker;

/// The signals that stop the daemon.
pub fn stop_signals() -> SigSet {
    Signal::SIGTERM | Signal::SIGINT
}

/// All the signals that the event loop takes, and that every thread must therefore block.
pub fn signals() -> SigSet {
    stop_signals() | Signal::SIGHUP
}

pub struct Supervisor {
    signals: SignalFd,
    attached: bool,
    /// A send to systemd's socket can block.
    systemd: Worker<NotifyState<'static>, ()>,
    ready: bool,
    watchdog: Option<Duration>,
    pet_at: Time,
}

impl Supervisor {
    /// If `attached`, standard input is a pipe from the parent.
    pub fn new(poller: &Poller, attached: bool) -> Result<Self> {
        signals().thread_block()?;
        let signals =
            SignalFd::with_flags(&signals(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        poller.watcher.watch(&signals, Source::Signals)?;
        if attached {
            (poller.watcher.watch(io::stdin(), Source::Parent))
                .context("--attached needs a pipe as standard input")?;
        }
        let systemd = Worker::spawn("systemd", poller.waker.clone(), |state| {
            if let Err(error) = sd_notify::notify(&[state]) {
                tracing::warn!("cannot notify systemd: {error}; check NOTIFY_SOCKET");
            }
        })?;
        let watchdog = sd_notify::watchdog_enabled();
        Ok(Self { signals, attached, systemd, ready: false, watchdog, pet_at: Time::ZERO })
    }

    pub fn next_signal(&mut self) -> Option<Signal> {
        Signal::try_from(self.signals.read_signal().ok()??.ssi_signo as i32).ok()
    }

    /// After an event of its pipe, whether the parent is gone. It lets us go by sending a byte.
    pub fn is_orphaned(&mut self) -> bool {
        self.attached = self.attached && nix::unistd::read(io::stdin(), &mut [0]) != Ok(1);
        self.attached
    }

    pub fn serving(&mut self) {
        if !std::mem::replace(&mut self.ready, true) {
            self.systemd.submit(NotifyState::Ready);
        }
    }

    pub fn stopping(&mut self) {
        self.systemd.submit(NotifyState::Stopping);
    }

    /// Shows the watchdog that the event loop turns.
    pub fn tick(&mut self, now: Time) {
        while self.systemd.poll().is_some() {}
        if let Some(limit) = self.watchdog
            && now >= self.pet_at
            && self.systemd.outstanding() == 0
        {
            self.pet_at = now + limit / 3;
            self.systemd.submit(NotifyState::Watchdog);
        }
    }
}
