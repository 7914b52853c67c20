//! The sections that vary a setting or a size.

use std::time::Duration;

use ctdb_tool::bench::Workload;

use crate::delay::with_delay;
use crate::metric::Metric;
use crate::plan::{NODES, System};
use crate::runner::Runner;

pub fn placement(runner: &mut Runner) {
    let workloads =
        [Workload::Private, Workload::Spread, Workload::Hot, Workload::Shifting, Workload::Ring];
    for system in runner.schedule(runner.options.rounds) {
        runner.with_cluster(system, NODES, |runner, cluster| {
            for workload in workloads {
                if runner.wants(workload) {
                    let job = runner.job(workload, cluster, NODES);
                    runner.measure(&workload.to_string(), cluster, || cluster.run(&job));
                }
            }
        });
    }
}

pub fn growth(runner: &mut Runner) {
    for system in runner.schedule(runner.options.rounds) {
        records(runner, system);
        nodes(runner);
        pieces_and_clients(runner, system);
        crowds(runner, system);
    }
}

/// Varies the time that each packet between two nodes takes.
pub fn delay(runner: &mut Runner) {
    for delay in [200, 1000].map(Duration::from_micros) {
        let measure = |runner: &mut Runner, system| {
            runner.with_cluster(system, NODES, |runner, cluster| {
                for (workload, nodes) in
                    [(Workload::Ring, NODES), (Workload::Spread, NODES), (Workload::Create, 1)]
                {
                    let job = runner.job(workload, cluster, nodes);
                    runner
                        .measure(&format!("{workload}, {delay:?}"), cluster, || cluster.run(&job));
                }
            })
        };
        for system in runner.schedule(runner.options.rounds) {
            if let Err(error) = with_delay(delay, || measure(runner, system)) {
                runner.measure_system("the network", system, || Err(error));
            }
        }
    }
}

/// Varies the number of client processes, which are spread over the nodes.
fn crowds(runner: &mut Runner, system: System) {
    for clients in [1, 10, 100, 1000] {
        runner.with_cluster(system, NODES, |runner, cluster| {
            let mut job = runner.job(Workload::Spread, cluster, NODES);
            job.addresses = job.addresses.iter().cycle().take(clients).cloned().collect();
            runner.measure(&format!("spread, clients: {clients}"), cluster, || cluster.run(&job));
        });
    }
}

/// Varies the number of records. A single node owns them all, and so fills quickly.
fn records(runner: &mut Runner, system: System) {
    for records in runner.sizes(&[10_000, 100_000, 1_000_000, 10_000_000]) {
        runner.with_cluster(system, 1, |runner, cluster| {
            runner.measure(&format!("fill, {records} records"), cluster, || {
                let mut samples = cluster.fill(records)?;
                samples.push((Metric::Ramdisk, cluster.ramdisk_bytes() as f64));
                Ok(samples)
            });
        });
        runner.with_cluster(system, 1, |runner, cluster| {
            let mut job = runner.job(Workload::LocalRead, cluster, 1);
            job.keys = records;
            runner
                .measure(&format!("local-read, {records} records"), cluster, || cluster.run(&job));
        });
    }
}

/// Varies the number of nodes. There is one client and no polling, since all daemons share this
/// machine's cores.
fn nodes(runner: &mut Runner) {
    for nodes in [3, 8, 16, 32, 64] {
        runner.with_cluster(System::NoPolling, nodes, |runner, cluster| {
            for (workload, used) in [(Workload::Ring, nodes), (Workload::Create, 1)] {
                let job = runner.job(workload, cluster, used);
                runner
                    .measure(&format!("{workload}, nodes: {nodes}"), cluster, || cluster.run(&job));
            }
        });
    }
}

fn pieces_and_clients(runner: &mut Runner, system: System) {
    runner.with_cluster(system, NODES, |runner, cluster| {
        for pieces in [1, 10, 100, 1000] {
            let mut job = runner.job(Workload::Pieces, cluster, 1);
            job.pieces = pieces;
            runner.measure(&format!("pieces: {pieces}"), cluster, || cluster.run(&job));
        }
        for workload in [Workload::LocalRead, Workload::LocalWrite] {
            for clients in [1, 2] {
                let mut job = runner.job(workload, cluster, 1);
                job.addresses = vec![job.addresses[0].clone(); clients];
                runner.measure(&format!("{workload}, clients: {clients}"), cluster, || {
                    cluster.run(&job)
                });
            }
        }
    });
}
