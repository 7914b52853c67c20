//! The daemon's hold on one watchdog process.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use ctdb_platform::sys::PidFd;
use ctdb_protocol::{ClientId, FastMap};
use nix::sys::signal::Signal;

use super::order::{self, MAX_CLIENTS, Order};
use super::page::Page;

pub struct Child {
    process: process::Child,
    pidfd: PidFd,
    /// When this closes, the watchdog kills the processes that it fences.
    pub socket: OwnedFd,
}

impl Child {
    /// Starts a watchdog. Its orders are queued first, so it acts on them even if the daemon stops
    /// right after this call. With `None` it will never fence a process.
    pub fn spawn(page: &Page, fenced: Option<&FastMap<ClientId, PidFd>>) -> io::Result<Self> {
        let (socket, theirs) = order::socket_pair()?;
        Order::Map.send(&socket, &[], &[page.as_fd()])?;
        fenced.map(|_| Order::Prepare.send(&socket, &[], &[])).transpose()?;
        let (clients, pidfds): (Vec<_>, Vec<_>) =
            fenced.into_iter().flatten().map(|(&client, pidfd)| (client, pidfd.as_fd())).unzip();
        for (clients, pidfds) in clients.chunks(MAX_CLIENTS).zip(pidfds.chunks(MAX_CLIENTS)) {
            Order::Add.send(&socket, clients, pidfds)?;
        }
        // This path gives the running program, even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("ctdbd").args(ARGUMENTS).stdin(theirs).stdout(Stdio::null());
        // In a process group of its own, it is out of the reach of Ctrl-C and Ctrl-Z.
        let mut process = command.process_group(0).spawn()?;
        match PidFd::open(process.id()) {
            Ok(pidfd) => Ok(Self { process, pidfd, socket }),
            Err(errno) => {
                process.kill().and_then(|()| process.wait()).ok();
                Err(errno.into())
            }
        }
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn kill(&self) {
        self.pidfd.signal(Signal::SIGKILL).ok();
    }

    /// Waits up to `timeout` for the process to end. If it has, reaps it and says how it ended.
    pub fn reap(&mut self, timeout: Duration) -> Option<String> {
        let status = self.pidfd.ends_within(timeout).then(|| self.process.wait())?;
        Some(status.map_or("ended".into(), |status| format!("ended with {status}")))
    }
}

#[cfg(not(test))]
const ARGUMENTS: &[&str] = &["watchdog"];
#[cfg(test)]
const ARGUMENTS: &[&str] = &["--ignored", "--exact", "watchdog::tests::act_as_the_watchdog"];
