//! Fences Samba's processes, and tells the other nodes of the daemon's death.
//!
//! smbd writes to an open file without asking the daemon, and knows of no lease. So if the daemon
//! is stopped, stuck or cut off, smbd would go on writing after other nodes have taken its locks.
//! A second process, the *watchdog*, prevents that. It reads the lease from shared memory, stops the
//! fenced processes shortly before the lease ends, and continues them if it is renewed. It must not
//! kill them then, because every survivor's lease also lapses for a moment when a node is lost. It
//! kills them when the daemon dies, and then carries out the daemon's `will`.
//!
//! [`Watchdog`] is the daemon's side. It holds the true list of the processes, so it can kill them
//! by itself, and can replace the watchdog at any time.

mod child;
mod order;
mod page;
mod program;
#[cfg(test)]
mod tests;
mod will;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;
use std::{io, mem};

use anyhow::{Context, Result, bail, ensure};
use ctdb_platform::sys::PidFd;
use ctdb_protocol::{ClientId, FastMap, FastSet, Time};
use ltdb::shared::now;
use nix::errno::Errno;
use nix::sys::signal::Signal;

use self::child::Child;
use self::order::{MAX_CLIENTS, MAX_PROCESSES, Order};
use self::page::Page;
pub use self::program::run_watchdog;
pub use self::will::Notices;
use self::will::Will;

/// How long the first watchdog may take to start.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a watchdog may take to exit when the daemon does.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);
/// After this many ticks without a sign of life, which is at least 2 s, a watchdog is replaced.
/// Ticks are counted, and not time, so that a pause of the whole machine is not held against it.
const SILENT_TICKS: u32 = 20;
/// The most killed watchdogs that may have yet to exit. No further one is started until they do.
const MAX_UNREAPED: usize = 8;

/// The fenced processes, and the watchdog over them. Dropping it kills them all.
///
/// It takes one descriptor for each process.
pub struct Watchdog {
    page: Page,
    child: Child,
    replaced: Vec<Child>,
    /// Whether the daemon serves Samba.
    fences: bool,
    fenced: FastMap<ClientId, PidFd>,
    will: Option<Will>,
    /// Clients that were removed while the lease had lapsed. They stay fenced until it is renewed.
    leaving: FastSet<ClientId>,
    /// The watchdog's count of rounds, and for how many ticks it has not changed.
    rounds: u64,
    silent_ticks: u32,
    /// Whether the watchdog has missed an order, and so must be replaced.
    is_outdated: bool,
    trouble: Option<String>,
}

impl Watchdog {
    /// Starts the watchdog, and waits until it works. Only one that `fences` may be given processes.
    pub fn start(fences: bool) -> Result<Self> {
        let failed = "cannot start the watchdog (it takes /proc, and Linux 5.3)";
        let page = Page::create().context(failed)?;
        let mut child =
            Child::spawn(&page, fences.then_some(&FastMap::default())).context(failed)?;
        let deadline = now() + START_TIMEOUT;
        while page.rounds() == 0 {
            if let Some(end) = child.reap(Duration::from_millis(1)) {
                bail!("{failed}: it {end}");
            }
            ensure!(now() < deadline, "{failed}: it is silent after {START_TIMEOUT:?}");
        }
        tracing::info!("the watchdog runs as pid {}", child.pid());
        Ok(Self {
            page,
            child,
            replaced: Vec::new(),
            fences,
            fenced: FastMap::default(),
            will: None,
            leaving: FastSet::default(),
            rounds: 0,
            silent_ticks: 0,
            is_outdated: false,
            trouble: None,
        })
    }

    /// Takes the files that have a new incarnation's lease.
    pub fn begin_incarnation(&mut self, leases: [File; 2]) {
        self.will = Some(Will { leases, notices: None });
        self.send_will();
    }

    /// Has the watchdog send this incarnation's `notices` if the daemon dies.
    pub fn set_notices(&mut self, notices: Notices) {
        if let Some(will) = self.will.as_mut().filter(|it| it.notices.as_ref() != Some(&notices)) {
            will.notices = Some(notices);
            self.send_will();
        }
    }

    /// Lets no notice go out before the `lease` ends, unless the process `pid` has ended. `None`
    /// stands for a process on another node. Call this before the process is told the lease, since
    /// it cannot be told that the lease was cut short.
    pub fn promise(&self, pid: Option<u32>, lease: Time) {
        self.page.promise(pid.unwrap_or(0), lease, now());
    }

    /// Fences the process that connected `socket`. If the node has no lease, that stops it.
    pub fn add(&mut self, client: ClientId, socket: &OwnedFd) -> io::Result<()> {
        if self.fenced.contains_key(&client) {
            return Ok(());
        }
        if self.fenced.len() == MAX_PROCESSES {
            let why = format!("a node fences at most {MAX_PROCESSES} Samba processes; add a node");
            return Err(io::Error::other(why));
        }
        let process = PidFd::of_peer(socket, client.pid())
            .and_then(|process| process.signal(None).map(|()| process))
            .map_err(|errno| cannot_fence(client, errno))?;
        let sent = Order::Add.send(&self.child.socket, &[client], &[process.as_fd()]);
        self.fenced.insert(client, process);
        if (sent.is_err() || self.is_outdated) && !self.replace("does not take its orders") {
            self.fenced.remove(&client);
            return Err(io::Error::other(self.trouble.clone().unwrap_or_default()));
        }
        Ok(())
    }

    /// Ends the fencing of a client. If the lease has lapsed, that happens when it is renewed.
    pub fn remove(&mut self, client: ClientId) {
        let Some(process) = self.fenced.get(&client) else { return };
        if self.may_run(now()) || process.has_ended() {
            self.let_go(&[client]);
        } else {
            self.leaving.insert(client);
        }
    }

    /// Tells the watchdog until when the other members let this node serve. The latest end counts.
    ///
    /// It must be the lease of `Core::view`, which is renewed during a recovery too. A recovery may
    /// need a chain lock that a stopped process holds.
    #[inline]
    pub fn set_lease(&self, lease: Time) {
        self.page.extend_lease(lease);
    }

    /// Kills a client's process, and ends its fencing.
    pub fn kill(&mut self, client: ClientId) {
        if let Some(process) = self.fenced.get(&client) {
            process.signal(Signal::SIGKILL).ok();
            self.let_go(&[client]);
        }
    }

    /// Sends SIGKILL to every fenced process, and forgets them and the lease.
    pub fn kill_all(&mut self) {
        self.signal_all(Signal::SIGKILL);
        self.let_go(&Vec::from_iter(self.fenced.keys().copied()));
        self.page.forget_lease();
    }

    /// Replaces a watchdog that has died or is stuck. Call it about ten times a second.
    pub fn tick(&mut self, now: Time) {
        self.replaced.retain_mut(|child| child.reap(Duration::ZERO).is_none());
        let rounds = self.page.rounds();
        let has_worked = mem::replace(&mut self.rounds, rounds) != rounds;
        self.silent_ticks = if has_worked { 0 } else { self.silent_ticks.saturating_add(1) };
        if let Some(end) = self.child.reap(Duration::ZERO) {
            self.replace(&end);
        } else if self.is_outdated || self.silent_ticks >= SILENT_TICKS {
            self.replace("does not take its orders");
        } else if has_worked {
            self.trouble = None;
        }

        if self.may_run(now) {
            let leaving = Vec::from_iter(self.leaving.drain());
            self.let_go(&leaving);
        } else if self.trouble.is_some() {
            // No watchdog is known to work, so the daemon stands in for it.
            self.signal_all(Signal::SIGSTOP);
            self.send(Order::Continue, &[]);
        }
        let pause = self.page.take_pause();
        if !pause.is_zero() {
            tracing::info!("Samba's processes were stopped for {pause:?}, while the lease ran out");
        }
    }

    /// Why no watchdog is known to work, if that is so.
    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    fn may_run(&self, now: Time) -> bool {
        now < self.page.stop_at(self.fenced.len())
    }

    fn signal_all(&self, signal: Signal) {
        for process in self.fenced.values() {
            // This fails only if the process has ended.
            process.signal(signal).ok();
        }
    }

    fn let_go(&mut self, clients: &[ClientId]) {
        for client in clients {
            self.leaving.remove(client);
            // A watchdog that has failed may have left the process stopped.
            if let Some(process) = self.fenced.remove(client)
                && self.trouble.is_some()
            {
                process.signal(Signal::SIGCONT).ok();
            }
        }
        clients.chunks(MAX_CLIENTS).for_each(|clients| self.send(Order::Remove, clients));
    }

    fn send_will(&mut self) {
        let sent = self.will.as_ref().map(|will| will.send(&self.child.socket));
        self.is_outdated |= matches!(sent, Some(Err(_)));
    }

    fn send(&mut self, order: Order, clients: &[ClientId]) {
        self.is_outdated |= order.send(&self.child.socket, clients, &[]).is_err();
    }

    /// Starts a new watchdog and kills the old one, which has the `fault`. Returns whether it could.
    fn replace(&mut self, fault: &str) -> bool {
        self.replaced.retain_mut(|child| child.reap(Duration::ZERO).is_none());
        let spawned = if self.replaced.len() < MAX_UNREAPED {
            Child::spawn(&self.page, self.fences.then_some(&self.fenced))
        } else {
            Err(io::Error::other("earlier ones outlive SIGKILL"))
        };
        let outcome = match &spawned {
            Ok(_) => "so another one starts".into(),
            Err(error) => format!("and another one cannot start: {error}"),
        };
        let trouble = format!("the watchdog {fault}, {outcome}");
        if self.trouble.as_ref() != Some(&trouble) {
            tracing::warn!("{trouble}");
        }
        self.trouble = Some(trouble);
        let Ok(child) = spawned else { return false };
        // The old one's socket stays open until it is reaped, or it would kill the processes.
        self.child.kill();
        self.replaced.push(mem::replace(&mut self.child, child));
        (self.rounds, self.silent_ticks, self.is_outdated) = (self.page.rounds(), 0, false);
        self.send(Order::Continue, &[]);
        self.send_will();
        true
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.signal_all(Signal::SIGKILL);
        self.child.kill();
        self.child.reap(EXIT_TIMEOUT);
    }
}

fn cannot_fence(client: ClientId, errno: Errno) -> io::Error {
    let why = match errno {
        Errno::EPERM => "the daemon may not signal it; give the daemon CAP_KILL, or run it as root",
        Errno::ENOSYS | Errno::EINVAL => {
            "the daemon cannot see it; run Samba in the daemon's pid namespace, on Linux 5.3 or later"
        }
        Errno::EMFILE => "the daemon has too many open files; raise its limit (LimitNOFILE)",
        Errno::ESRCH => "it has ended",
        _ => errno.desc(),
    };
    let kind = io::Error::from(errno).kind();
    io::Error::new(kind, format!("cannot fence Samba's process {}: {why}", client.pid()))
}
