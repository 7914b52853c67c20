//! Talks to whatever runs the daemon: signals, systemd, and a parent that it must not outlive.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_protocol::Time;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use crate::poller::{Poller, Source};
use crate::worker::Worker;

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
    /// Whether the daemon stops when its parent's pipe closes.
    attached: bool,
    /// A send to systemd's socket can block, so a thread does it.
    systemd: Worker<NotifyState<'static>, ()>,
    ready: bool,
    watchdog: Option<Duration>,
    watchdog_at: Time,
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
        Ok(Self { signals, attached, systemd, ready: false, watchdog, watchdog_at: Time::ZERO })
    }

    pub fn next_signal(&mut self) -> Option<Signal> {
        Signal::try_from(self.signals.read_signal().ok()??.ssi_signo as i32).ok()
    }

    /// Whether the parent is gone. Call this after an event of the parent's pipe. A parent that
    /// sends a byte instead detaches the daemon, which then outlives it.
    pub fn is_orphaned(&mut self) -> bool {
        self.attached = self.attached && nix::unistd::read(io::stdin(), &mut [0]) != Ok(1);
        self.attached
    }

    pub fn notify_ready(&mut self) {
        if !std::mem::replace(&mut self.ready, true) {
            self.systemd.submit(NotifyState::Ready);
        }
    }

    pub fn notify_stopping(&mut self) {
        self.systemd.submit(NotifyState::Stopping);
    }

    /// Tells systemd's watchdog that the event loop is alive.
    pub fn tick(&mut self, now: Time) {
        while self.systemd.poll().is_some() {}
        if let Some(limit) = self.watchdog
            && now >= self.watchdog_at
            && self.systemd.outstanding() == 0
        {
            self.watchdog_at = now + limit / 3;
            self.systemd.submit(NotifyState::Watchdog);
        }
    }
}
