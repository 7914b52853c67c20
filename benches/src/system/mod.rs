//! The databases that are measured: how each is started, and how a client drives it.

pub mod etcd;
mod ours;
mod redis;
mod samba;

use std::fmt;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use ctdbd::tool::bench::{self, Crew, Figures, Job, Limit, Piece, VALUE, Workload};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::process;
use crate::report::Metric;
use crate::session::Samples;

/// The longest that a client of another system waits for an answer.
const ANSWER_WAIT: Duration = Duration::from_secs(120);

/// A database with its settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Ours,
    NoPolling,
    MigrateAfter(u32),
    Samba,
    Redis,
    Etcd,
}

/// The kinds of client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Driver {
    Ours,
    Samba,
    Redis,
    Etcd,
}

impl System {
    pub fn driver(self) -> Driver {
        match self {
            Self::Ours | Self::NoPolling | Self::MigrateAfter(_) => Driver::Ours,
            Self::Samba => Driver::Samba,
            Self::Redis => Driver::Redis,
            Self::Etcd => Driver::Etcd,
        }
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours => f.write_str("ours"),
            Self::NoPolling => f.write_str("ours, no polling"),
            Self::MigrateAfter(count) => write!(f, "migrate_after = {count}"),
            Self::Samba => f.write_str("samba"),
            Self::Redis => f.write_str("redis"),
            Self::Etcd => f.write_str("etcd"),
        }
    }
}

impl Driver {
    /// Is one client process.
    pub fn serve(self) -> Result<()> {
        match self {
            Self::Ours => bench::serve::<bench::Ctdb>(),
            Self::Samba => bench::serve::<samba::Client>(),
            Self::Redis => bench::serve::<redis::Client>(),
            Self::Etcd => bail!("etcd's clients are threads"),
        }
    }

    /// The Debian package that it needs, and a file of that.
    pub fn package(self) -> Option<(&'static str, &'static str)> {
        match self {
            Self::Ours => None,
            Self::Samba => Some(("ctdb", samba::DAEMON)),
            Self::Redis => Some(("redis-server", redis::SERVER)),
            Self::Etcd => Some(("etcd-server", etcd::SERVER)),
        }
    }
}

/// One system's running servers, which end when this is dropped.
pub trait Daemons: Sync {
    /// Where each node's clients connect.
    fn addresses(&self) -> Vec<PathBuf>;

    /// Each daemon's process.
    fn pids(&self) -> Vec<Pid>;

    /// Forces a recovery, and tells how long it took.
    fn recover(&self) -> Result<Duration> {
        bail!("it has no recovery")
    }

    /// Waits until a failure would be dealt with at full speed, and returns the master's number.
    fn settle(&self) -> Result<usize> {
        bail!("it has no master")
    }
}

/// A system that runs, with all its files on a ramdisk.
pub struct Cluster {
    pub system: System,
    pub daemons: Box<dyn Daemons>,
    dir: TempDir,
}

impl Cluster {
    pub fn start(system: System, nodes: usize, our_daemon: &Path) -> Result<Self> {
        let dir = TempDir::with_prefix_in("ctdb-bench-", "/dev/shm").context("in /dev/shm")?;
        let daemons: Box<dyn Daemons> = match system.driver() {
            Driver::Ours => Box::new(ours::start(system, dir.path(), nodes, our_daemon)?),
            Driver::Samba => Box::new(samba::Cluster::start(dir.path(), nodes)?),
            Driver::Redis => Box::new(redis::Redis::start(dir.path(), nodes)?),
            Driver::Etcd => bail!("etcd is measured on a disk"),
        };
        Ok(Self { system, daemons, dir })
    }

    pub fn addresses(&self) -> Vec<PathBuf> {
        self.daemons.addresses()
    }

    /// The bytes of ramdisk that all nodes use.
    pub fn space(&self) -> u64 {
        process::space(self.dir.path())
    }

    /// The CPU time of all daemons so far.
    pub fn cpu_time(&self) -> Duration {
        self.daemons.pids().into_iter().map(process::cpu_time).sum()
    }

    /// Starts the clients of a job.
    pub fn crew(&self, job: &Job) -> Result<Crew> {
        let driver = self.system.driver().to_possible_value().expect("no driver is skipped");
        let mut client = Command::new(std::env::current_exe()?);
        client.args(["--client", driver.get_name()]).env_remove("CTDB_POLL_US");
        if self.system == System::NoPolling {
            client.env("CTDB_POLL_US", "0");
        }
        Crew::prepare(job, &mut client)
    }

    /// Runs a job, and checks what it leaves.
    pub fn run(&self, job: &Job) -> Result<Samples> {
        let mut crew = self.crew(job)?;
        let before = self.cpu_time();
        let total = Figures::total(&crew.run()?);
        let cpu = total.cpu + self.cpu_time().saturating_sub(before);
        crew.check()?;
        let mut samples = vec![
            (Metric::OpsPerS, total.ops_per_s),
            (Metric::P50, total.wait(50).as_secs_f64()),
            (Metric::P99, total.wait(99).as_secs_f64()),
            (Metric::Worst, total.wait(100).as_secs_f64()),
            (Metric::CpuPerOp, cpu.as_secs_f64() / total.ops as f64),
        ];
        samples.extend(total.bypass_share().map(|share| (Metric::Bypass, share)));
        Ok(samples)
    }

    /// Stores this many records, an equal part through each node.
    pub fn fill(&self, records: u64) -> Result<Samples> {
        let addresses = self.addresses();
        let each = Limit::Count(records.div_ceil(addresses.len() as u64));
        self.run(&Job::new(Workload::Fill, each, addresses))
    }
}

/// Loopback addresses that are drawn at random, so as to meet no other server on this machine.
fn loopback() -> impl Iterator<Item = Ipv4Addr> {
    let (b, c) = (fastrand::u8(1..255), fastrand::u8(..));
    (1..255).map(move |d| Ipv4Addr::new(127, b, c, d))
}

/// The pieces of a record that is one string. Its length shows whether a value comes first.
#[inline]
fn split_pieces(record: &[u8]) -> &[Piece] {
    const { assert!(!VALUE.is_multiple_of(size_of::<Piece>())) };
    let value = if record.len().is_multiple_of(size_of::<Piece>()) { 0 } else { VALUE };
    record.get(value..).unwrap_or_default().as_chunks().0
}
