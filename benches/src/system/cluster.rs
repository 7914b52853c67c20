//! Starts any system's servers and client processes, and runs a workload on them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use ctdb_tool::bench::{self, Job, Limit, Measurements, WorkerPool, Workload};
use tempfile::TempDir;

use super::common::Daemons;
use super::{etcd, ours, redis, samba};
use crate::metric::{self, Metric, Samples};
use crate::plan::{Driver, System};
use crate::process;

/// The main function of a client process, which [`Cluster::start_clients`] has started.
pub fn run_client(driver: Driver) -> Result<()> {
    match driver {
        Driver::Ours => bench::run_worker::<bench::CtdbTarget>(),
        Driver::Samba => bench::run_worker::<samba::Client>(),
        Driver::Redis => bench::run_worker::<redis::Client>(),
        Driver::Etcd => bail!("etcd's clients are threads"),
    }
}

/// The Debian package that a driver needs, and a file that shows whether it is installed.
pub fn package(driver: Driver) -> Option<(&'static str, &'static str)> {
    match driver {
        Driver::Ours => None,
        Driver::Samba => Some(("ctdb", samba::DAEMON)),
        Driver::Redis => Some(("redis-server", redis::SERVER)),
        Driver::Etcd => Some(("etcd-server", etcd::SERVER)),
    }
}

/// A running system, with all its files on a ramdisk.
pub struct Cluster {
    pub system: System,
    pub daemons: Box<dyn Daemons>,
    dir: TempDir,
}

impl Cluster {
    /// Samba's CTDB can always serve smbd, and ours can if `for_smbd` says so.
    pub fn start(system: System, nodes: usize, our_daemon: &Path, for_smbd: bool) -> Result<Self> {
        let dir = TempDir::with_prefix_in("ctdb-bench-", "/dev/shm").context("in /dev/shm")?;
        let daemons: Box<dyn Daemons> = match system.driver() {
            Driver::Ours => Box::new(ours::start(system, dir.path(), nodes, our_daemon, for_smbd)?),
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
    pub fn ramdisk_bytes(&self) -> u64 {
        process::allocated_bytes(self.dir.path())
    }

    /// The CPU time of all daemons so far.
    pub fn cpu_time(&self) -> Duration {
        self.daemons.pids().into_iter().map(process::cpu_time).sum()
    }

    /// Starts the clients of a job.
    pub fn start_clients(&self, job: &Job) -> Result<WorkerPool> {
        let driver = self.system.driver().to_possible_value().expect("no driver is skipped");
        let mut client = Command::new(std::env::current_exe()?);
        client.args(["--client", driver.get_name()]).env_remove("CTDB_POLL_US");
        if self.system == System::NoPolling {
            client.env("CTDB_POLL_US", "0");
        }
        WorkerPool::prepare(job, &mut client)
    }

    /// Runs a job, and checks the records that it leaves behind.
    pub fn run(&self, job: &Job) -> Result<Samples> {
        let mut workers = self.start_clients(job)?;
        let before = self.cpu_time();
        let total = Measurements::total(&workers.run()?);
        let cpu = self.cpu_time().saturating_sub(before);
        workers.check()?;
        let mut samples = metric::of_run(&total, cpu);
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
