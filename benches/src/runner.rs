//! One run of the benchmark: gives each section its clusters, and collects samples and failures.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use ctdb_platform::output;
use ctdb_tool::bench::{Job, Limit, NETBENCH_PATH, Workload};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use crate::build;
use crate::metric::Samples;
use crate::plan::{Driver, Section, System};
use crate::results::Results;
use crate::smb;
use crate::system::{Cluster, package};

#[derive(clap::Args)]
pub struct Options {
    /// How often each measurement is taken
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    pub rounds: u32,
    /// How long a workload runs, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = value_parser!(u64).range(10..=600_000))]
    pub millis: u64,
    /// Use no more records than this, for a short trial
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = value_parser!(u64).range(1..))]
    max_records: u64,
    /// Run only these workloads in the sections throughput and placement
    #[arg(long, value_name = "NAMES", value_delimiter = ',', hide_possible_values = true)]
    workloads: Vec<Workload>,
    /// Which systems to run
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        default_value = "ours,samba,redis,etcd"
    )]
    systems: Vec<Driver>,
    /// The ctdbd to measure, in place of a fresh build
    #[arg(long, value_name = "PATH")]
    daemon: Option<PathBuf>,
    /// The Python of the section locks, which must have the packages ctdb and redis
    #[arg(long, value_name = "PATH", default_value = "python3")]
    pub python: PathBuf,
}

pub struct Runner {
    pub options: Options,
    pub daemon: PathBuf,
    interrupted: Arc<AtomicBool>,
    /// The section that is being measured.
    section: Section,
    results: Results,
}

impl Runner {
    pub fn new(options: Options) -> Result<Self> {
        let daemon = options.daemon.clone().map_or_else(build::daemon, Ok)?;
        // Ctrl-C ends the client processes, and then the drops remove the servers and their files.
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let results = Results::new(options.rounds, options.millis);
        Ok(Self { options, daemon, interrupted, section: Section::All, results })
    }

    /// Calls `run` for each of the chosen sections, and returns what they have measured.
    pub fn run_sections(
        mut self,
        chosen: &[Section],
        run: fn(Section, &mut Self),
    ) -> Result<Results> {
        let sections = Section::expand(chosen);
        self.check_packages(&sections)?;
        for section in sections {
            self.section = section;
            run(section, &mut self);
        }
        if self.is_interrupted() {
            self.results.failures.push("the run was interrupted".into());
        }
        Ok(self.results)
    }

    fn check_packages(&self, sections: &[Section]) -> Result<()> {
        let systems = sections.iter().flat_map(|section| self.selected(section.systems()));
        let mut needs: Vec<_> = systems.filter_map(|system| package(system.driver())).collect();
        if sections.contains(&Section::Throughput) && self.wants(Workload::Netbench) {
            needs.push(("dbench", NETBENCH_PATH));
        }
        needs.extend(sections.contains(&Section::Smb).then_some(("samba", smb::SERVER)));
        needs.retain(|(_, file)| !Path::new(file).exists());
        needs.sort_unstable();
        needs.dedup();
        let packages = Vec::from_iter(needs.iter().map(|need| need.0)).join(" ");
        ensure!(needs.is_empty(), "first run `apt-get install {packages}`, or see --systems");
        Ok(())
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// Those of `systems` that `--systems` includes.
    pub fn selected(&self, systems: &[System]) -> Vec<System> {
        systems.iter().filter(|it| self.options.systems.contains(&it.driver())).copied().collect()
    }

    /// The order in which to run the section's systems: each one once a round.
    pub fn schedule(&self, rounds: u32) -> Vec<System> {
        self.selected(self.section.systems()).repeat(rounds as usize)
    }

    pub fn wants(&self, workload: Workload) -> bool {
        self.options.workloads.is_empty() || self.options.workloads.contains(&workload)
    }

    /// Caps these ascending numbers of records at `--max-records`, and drops the duplicates.
    pub fn sizes(&self, sizes: &[u64]) -> Vec<u64> {
        let mut sizes = Vec::from_iter(sizes.iter().map(|&it| it.min(self.options.max_records)));
        sizes.dedup();
        sizes
    }

    /// A job that runs for `--millis`, on the first `nodes` of a cluster.
    pub fn job(&self, workload: Workload, cluster: &Cluster, nodes: usize) -> Job {
        let limit = Limit::Time(Duration::from_millis(self.options.millis));
        Job::new(workload, limit, cluster.addresses()[..nodes].into())
    }

    /// Starts a fresh cluster for `work`, and removes it afterwards.
    pub fn with_cluster(
        &mut self,
        system: System,
        nodes: usize,
        work: impl FnOnce(&mut Self, &Cluster),
    ) {
        if !self.is_interrupted() {
            match Cluster::start(system, nodes, &self.daemon, self.section == Section::Smb) {
                Ok(cluster) => work(self, &cluster),
                Err(error) => self.fail(format!("{system} did not start: {error:#}")),
            }
        }
    }

    /// Makes a fresh directory on a disk for `work`, and removes it afterwards.
    pub fn with_disk_dir(
        &mut self,
        system: System,
        work: impl FnOnce(&mut Self, &TempDir) -> Result<()>,
    ) {
        if !self.is_interrupted() {
            let dir = TempDir::with_prefix_in("ctdb-bench-", "/var/tmp").map_err(Into::into);
            if let Err(error) = dir.and_then(|dir| work(self, &dir)) {
                self.fail(format!("{system} did not start: {error:#}"));
            }
        }
    }

    /// Takes one measurement. A failure is recorded, and the run goes on.
    pub fn measure(
        &mut self,
        case: &str,
        cluster: &Cluster,
        measurement: impl FnOnce() -> Result<Samples>,
    ) {
        self.measure_system(case, cluster.system, measurement);
    }

    /// Like [`Self::measure`], for a system that does not run as a [`Cluster`].
    pub fn measure_system(
        &mut self,
        case: &str,
        system: System,
        measurement: impl FnOnce() -> Result<Samples>,
    ) {
        if self.is_interrupted() {
            return;
        }
        let section = self.section;
        match measurement() {
            Ok(samples) => {
                let first = samples.first().map(|&(metric, value)| metric.format(value));
                output::warn(format_args!(
                    "{section}, {case}, {system}: {}",
                    first.unwrap_or_default()
                ));
                self.results.add(section, case, system, samples);
            }
            Err(error) => self.fail(format!("{section}, {case}, {system}: {error:#}")),
        }
    }

    fn fail(&mut self, why: String) {
        if !self.is_interrupted() {
            output::warn(format_args!("FAILED {why}"));
            self.results.failures.push(why);
        }
    }
}
