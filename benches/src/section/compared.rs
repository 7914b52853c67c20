//! The sections that compare temporary databases with Samba's CTDB and Redis.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdb_tool::bench::{Job, Limit, Measurements, Workload};
use nix::sys::signal::{Signal, kill};

use super::floor;
use crate::metric::{Metric, Samples};
use crate::plan::{NODES, System};
use crate::process;
use crate::runner::Runner;
use crate::system::Cluster;

pub fn throughput(runner: &mut Runner) {
    // The workloads that leave many records come last, so that no background work on those records
    // disturbs the others.
    let workloads = [
        (Workload::LocalRead, 1),
        (Workload::LocalWrite, 1),
        (Workload::Hot, NODES),
        (Workload::Ring, NODES),
        (Workload::ReadMostly, NODES),
        (Workload::Spread, NODES),
        (Workload::Netbench, NODES),
        (Workload::Create, 1),
        (Workload::Pipeline, 1),
    ];
    for system in runner.schedule(runner.options.rounds) {
        if let System::BareRelay { polls } = system {
            floor::run(runner, system, polls);
            continue;
        }
        runner.with_cluster(system, NODES, |runner, cluster| {
            for (workload, nodes) in workloads {
                // smbd waits for each migration, so Samba has no `pipeline`.
                if runner.wants(workload)
                    && (workload, system) != (Workload::Pipeline, System::Samba)
                {
                    let job = runner.job(workload, cluster, nodes);
                    runner.measure(&workload.to_string(), cluster, || cluster.run(&job));
                }
            }
        });
    }
}

pub fn recovery(runner: &mut Runner) {
    /// With ten times as many records, Samba's recovery takes longer than the whole benchmark may.
    const MOST_FOR_SAMBA: u64 = 100_000;
    for records in runner.sizes(&[10_000, 100_000, 1_000_000]) {
        for system in runner.schedule(runner.options.rounds) {
            if system == System::Samba && records > MOST_FOR_SAMBA {
                continue;
            }
            runner.with_cluster(system, NODES, |runner, cluster| {
                runner.measure(&format!("{records} records"), cluster, || {
                    let each = Limit::Count(records.div_ceil(NODES as u64));
                    let mut workers = cluster.start_clients(&Job::new(
                        Workload::Fill,
                        each,
                        cluster.addresses(),
                    ))?;
                    workers.run()?;
                    let took = cluster.daemons.recover()?;
                    workers.check()?;
                    Ok(vec![(Metric::Time, took.as_secs_f64())])
                });
            });
        }
    }
}

pub fn failover(runner: &mut Runner) {
    let rounds = runner.options.rounds;
    for (case, signal, rounds) in
        [("killed node", Signal::SIGKILL, rounds), ("silent node", Signal::SIGSTOP, 1)]
    {
        for system in runner.schedule(rounds) {
            runner.with_cluster(system, NODES, |runner, cluster| {
                runner.measure(case, cluster, || worst_wait_after(cluster, signal));
            });
        }
    }
}

/// Sends `signal` to a daemon that is not the recovery master, and measures the longest wait of the
/// other nodes' clients. An operation that is still in flight when the run ends is waited for.
fn worst_wait_after(cluster: &Cluster, signal: Signal) -> Result<Samples> {
    const RUN: Duration = Duration::from_secs(4);
    const FAILURE_AT: Duration = Duration::from_millis(500);
    let victim = (cluster.daemons.wait_until_stable()? + NODES - 1) % NODES;
    let (pids, mut survivors) = (cluster.daemons.pids(), cluster.addresses());
    ensure!(pids.len() == NODES, "a daemon has died");
    survivors.remove(victim);
    let mut workers =
        cluster.start_clients(&Job::new(Workload::Spread, Limit::Time(RUN), survivors))?;
    let clients = thread::scope(|scope| {
        let failure = scope.spawn(|| {
            thread::sleep(FAILURE_AT);
            kill(pids[victim], signal)
        });
        let clients = workers.run();
        failure.join().expect("a signal does not panic")?;
        clients
    })?;
    workers.check()?;
    Ok(vec![(Metric::Worst, Measurements::total(&clients).latency(100).as_secs_f64())])
}

pub fn memory(runner: &mut Runner) {
    let records = runner.sizes(&[1_000_000])[0];
    for system in runner.schedule(1) {
        runner.with_cluster(system, NODES, |runner, cluster| {
            runner.measure(&format!("{records} records"), cluster, || {
                cluster.fill(records)?;
                Ok(vec![(Metric::Ramdisk, cluster.ramdisk_bytes() as f64)])
            });
        });
    }
}

/// Measures idle daemons after some work, to expose one that keeps polling or keeps its buffers.
pub fn idle(runner: &mut Runner) {
    const WATCHED: Duration = Duration::from_secs(5);
    for system in runner.schedule(1) {
        runner.with_cluster(system, NODES, |runner, cluster| {
            runner.measure("a daemon", cluster, || {
                cluster.fill(1000)?;
                let (before, start) = (cluster.cpu_time(), Instant::now());
                thread::sleep(WATCHED);
                let cores =
                    cluster.cpu_time().saturating_sub(before).div_duration_f64(start.elapsed());
                let resident = cluster.daemons.pids().into_iter().map(process::resident);
                let resident = resident.sum::<Result<u64>>()? as f64;
                Ok(vec![
                    (Metric::Core, cores / NODES as f64),
                    (Metric::Resident, resident / NODES as f64),
                ])
            });
        });
    }
}
