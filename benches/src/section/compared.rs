//! The sections that set systems side by side.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdbd::tool::bench::{Figures, Job, Limit, Workload};
use nix::sys::signal::{Signal, kill};

use super::NODES;
use crate::process;
use crate::report::Metric;
use crate::session::{Samples, Session};
use crate::system::{Cluster, System};

pub fn throughput(session: &mut Session) {
    // Those that leave many records come last, so that no clean-up runs behind the others.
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
    for system in session.turns(session.options.rounds) {
        session.on(system, NODES, |session, cluster| {
            for (workload, nodes) in workloads {
                // smbd waits for each migration, so `pipeline` is set against Samba's `create`.
                if session.wants(workload)
                    && (workload, system) != (Workload::Pipeline, System::Samba)
                {
                    let job = session.job(workload, cluster, nodes);
                    session.take(&workload.to_string(), cluster, || cluster.run(&job));
                }
            }
        });
    }
}

pub fn recovery(session: &mut Session) {
    /// With ten times as many, Samba's takes longer than the whole benchmark may.
    const MOST_FOR_SAMBA: u64 = 100_000;
    for records in session.sizes(&[10_000, 100_000, 1_000_000]) {
        for system in session.turns(session.options.rounds) {
            if system == System::Samba && records > MOST_FOR_SAMBA {
                continue;
            }
            session.on(system, NODES, |session, cluster| {
                session.take(&format!("{records} records"), cluster, || {
                    let each = Limit::Count(records.div_ceil(NODES as u64));
                    let mut crew =
                        cluster.crew(&Job::new(Workload::Fill, each, cluster.addresses()))?;
                    crew.run()?;
                    let took = cluster.daemons.recover()?;
                    crew.check()?;
                    Ok(vec![(Metric::Time, took.as_secs_f64())])
                });
            });
        }
    }
}

pub fn failover(session: &mut Session) {
    let rounds = session.options.rounds;
    for (case, signal, rounds) in
        [("killed node", Signal::SIGKILL, rounds), ("silent node", Signal::SIGSTOP, 1)]
    {
        for system in session.turns(rounds) {
            session.on(system, NODES, |session, cluster| {
                session.take(case, cluster, || stall(cluster, signal));
            });
        }
    }
}

/// The run goes on after the failure, and waits for an operation that is in flight at its end.
fn stall(cluster: &Cluster, signal: Signal) -> Result<Samples> {
    const RUN: Duration = Duration::from_secs(4);
    const FAILURE_AT: Duration = Duration::from_millis(500);
    let victim = (cluster.daemons.settle()? + NODES - 1) % NODES;
    let (pids, mut survivors) = (cluster.daemons.pids(), cluster.addresses());
    ensure!(pids.len() == NODES, "a daemon has died");
    survivors.remove(victim);
    let mut crew = cluster.crew(&Job::new(Workload::Spread, Limit::Time(RUN), survivors))?;
    let clients = thread::scope(|scope| {
        let failure = scope.spawn(|| {
            thread::sleep(FAILURE_AT);
            kill(pids[victim], signal)
        });
        let clients = crew.run();
        failure.join().expect("a signal does not panic")?;
        clients
    })?;
    crew.check()?;
    Ok(vec![(Metric::Worst, Figures::total(&clients).wait(100).as_secs_f64())])
}

pub fn memory(session: &mut Session) {
    let records = session.sizes(&[1_000_000])[0];
    for system in session.turns(1) {
        session.on(system, NODES, |session, cluster| {
            session.take(&format!("{records} records"), cluster, || {
                cluster.fill(records)?;
                Ok(vec![(Metric::Ramdisk, cluster.space() as f64)])
            });
        });
    }
}

/// After some work, so that a daemon which keeps polling or keeps buffers shows.
pub fn idle(session: &mut Session) {
    const WATCHED: Duration = Duration::from_secs(5);
    for system in session.turns(1) {
        session.on(system, NODES, |session, cluster| {
            session.take("a daemon", cluster, || {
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
