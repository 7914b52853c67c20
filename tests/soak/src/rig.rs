//! The daemons and client processes of a run, which all end when the rig is dropped.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use anyhow::{Result, bail, ensure};
use ctdb_protocol::vnnmap::{Address, VnnMap};
use ctdb_sim::history::{History, Tenure};
use ctdb_sim::{ms, secs};
use ctdbd::cluster::{LocalCluster, Signal};
use libctdb::Client;
use nix::sys::signal::{SigSet, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use crate::client::AccessPattern;
use crate::common::{NODES, now};
use crate::departures::DepartureTracker;
use crate::journal;
use crate::network::Network;

/// This program, even after a build has replaced its file.
const MYSELF: &str = "/proc/self/exe";
const PATTERNS: [AccessPattern; 3] =
    [AccessPattern::AnyKey, AccessPattern::NoBypass, AccessPattern::OneKey];
pub const CLIENTS: usize = NODES * PATTERNS.len();
/// How long the cluster may take to be whole again once the faults have stopped.
const SETTLE_TIMEOUT: Duration = secs(60);

/// The error for a run that the user has ended with a signal.
#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

pub struct Rig {
    pub network: Network,
    pub cluster: LocalCluster,
    tracker: DepartureTracker,
    clients: Vec<Process>,
    spawned: u64,
    history: History,
    tenures: Vec<Tenure>,
    signals: SignalFd,
}

struct Process {
    child: Child,
    journal: PathBuf,
}

impl Rig {
    pub fn start(network: Network, dir: &Path) -> Result<Self> {
        // The clients inherit the mask, so Ctrl-C leaves them for us to end.
        let stops = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        stops.thread_block()?;
        let signals = SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

        let cluster = LocalCluster::create(dir, NODES, MYSELF, |config| {
            config.collect_ms = 200;
        })?;
        let mut map = VnnMap::parse(&fs::read(cluster.vnnmap())?)?;
        for (node, address) in map.nodes.values_mut().enumerate() {
            *address = Address { host: Network::address(node).to_string(), port: 4379 };
        }
        fs::write(cluster.vnnmap(), map.to_string())?;

        let (tracker, history) = (DepartureTracker::new(&cluster), History::default());
        let mut rig = Self {
            network,
            cluster,
            tracker,
            clients: vec![],
            spawned: 0,
            history,
            tenures: vec![],
            signals,
        };
        (0..NODES).try_for_each(|node| rig.start_daemon(node))?;
        rig.settle()?;
        rig.clients = (0..CLIENTS).map(|index| rig.spawn_client(index)).collect::<Result<_>>()?;
        Ok(rig)
    }

    /// Waits for a daemon that was told to end, and starts another.
    pub fn restart_daemon(&mut self, node: usize) -> Result<()> {
        let start = Instant::now();
        while self.cluster.pid(node).is_some() && start.elapsed() < SETTLE_TIMEOUT {
            self.watch(ms(10))?;
        }
        let signal = self.cluster.wait_exit(node)?.and_then(|status| status.signal());
        ensure!(signal.is_none_or(|it| it == Signal::SIGKILL as i32), "node {node} has crashed");
        self.start_daemon(node)
    }

    /// Sends a daemon a signal that ends it, and does not wait.
    pub fn end_daemon(&mut self, node: usize, signal: Signal) -> Result<()> {
        self.tracker.expect_departure(node)?;
        self.cluster.signal(node, signal)
    }

    pub fn signal_client(&self, index: usize, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.clients[index].child.id() as i32), signal)?)
    }

    /// Kills a client, and starts another in its place.
    pub fn replace_client(&mut self, index: usize) -> Result<()> {
        let successor = self.spawn_client(index)?;
        let client = std::mem::replace(&mut self.clients[index], successor);
        self.tenures.extend(client.kill_and_read_journal(&mut self.history)?);
        Ok(())
    }

    /// Waits for `span`, tracking departures. It fails on Ctrl-C, or if a client exits by itself.
    pub fn watch(&mut self, span: Duration) -> Result<()> {
        let end = Instant::now() + span;
        loop {
            ensure!(self.signals.read_signal()?.is_none(), Interrupted);
            self.tracker.poll()?;
            for Process { child, journal } in &mut self.clients {
                if let Some(status) = child.try_wait()? {
                    bail!("the client that wrote {journal:?} has ended by itself: {status}");
                }
            }
            if Instant::now() >= end {
                return Ok(());
            }
            thread::sleep(ms(10));
        }
    }

    /// Waits until every node serves and can store, and returns the generation.
    pub fn settle(&mut self) -> Result<u64> {
        let start = Instant::now();
        loop {
            ensure!(self.cluster.running().len() == NODES, "a daemon has ended by itself");
            let probed = self.probe();
            self.watch(ms(20))?;
            match probed {
                Err(_) if start.elapsed() < SETTLE_TIMEOUT => {}
                result => return result,
            }
        }
    }

    /// Ends all processes, and returns what the clients saw.
    pub fn finish(mut self) -> Result<(History, Vec<Tenure>)> {
        self.settle()?;
        for client in self.clients.drain(..) {
            self.tenures.extend(client.kill_and_read_journal(&mut self.history)?);
        }
        self.tracker.poll()?;
        self.cluster.down()?;
        Ok((History { departures: self.tracker.departures, ..self.history }, self.tenures))
    }

    fn start_daemon(&mut self, node: usize) -> Result<()> {
        self.network.on_host(node, || self.cluster.start(node))
    }

    fn probe(&self) -> Result<u64> {
        let generation = self.cluster.status(0)?.generation;
        for node in 0..NODES {
            let status = self.cluster.status(node)?;
            let is_whole = status.nodes.iter().all(|other| other.state == "ok");
            let serves = status.serving && is_whole && status.generation == generation;
            ensure!(serves, "node {node} does not serve with all the others: {status:?}");
            Client::connect_to(self.cluster.socket(node))?.attach("probe")?.store(b"key", b"")?;
        }
        Ok(generation)
    }

    fn spawn_client(&mut self, index: usize) -> Result<Process> {
        self.spawned += 1;
        let (node, pattern, number) = (index % NODES, PATTERNS[index / NODES], self.spawned);
        let journal = self.cluster.dir().join(format!("node{node}/client{number}.jsonl"));
        fs::write(&journal, "")?;
        let mut command = Command::new(MYSELF);
        command.arg("client").arg(self.cluster.socket(node)).arg(&journal);
        command.args([node.to_string(), number.to_string(), format!("{pattern:?}")]);
        Ok(Process { child: command.spawn()?, journal })
    }
}

impl Process {
    fn kill_and_read_journal(mut self, history: &mut History) -> Result<Vec<Tenure>> {
        let alive = now();
        self.child.kill()?;
        self.child.wait()?;
        journal::read(&self.journal, (alive, now()), history)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
