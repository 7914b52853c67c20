//! The section that measures stock smbd: over this database, over Samba's CTDB, and alone.

use std::time::Duration;

use ctdb_tool::bench::Limit;

use crate::metric::{self, Metric};
use crate::plan::{NODES, System};
use crate::runner::Runner;
use crate::smb::{Servers, WORKLOADS};
use crate::system::Cluster;

pub fn run(runner: &mut Runner) {
    for system in runner.schedule(runner.options.rounds) {
        if system == System::Unclustered {
            measure(runner, system, None);
        } else {
            runner.with_cluster(system, NODES, |runner, it| measure(runner, system, Some(it)));
        }
    }
}

fn measure(runner: &mut Runner, system: System, cluster: Option<&Cluster>) {
    let sockets = cluster.map(|cluster| cluster.daemons.samba_sockets()).unwrap_or_default();
    let servers = match Servers::start(&sockets) {
        Ok(servers) => servers,
        Err(error) => return runner.measure_system("smbd", system, || Err(error)),
    };
    let limit = Limit::Time(Duration::from_millis(runner.options.millis));
    let cpu_times = || [servers.cpu_time(), cluster.map(Cluster::cpu_time).unwrap_or_default()];
    for workload in &WORKLOADS {
        runner.measure_system(workload.0, system, || {
            let mut clients = workload.prepare(&servers)?;
            let before = cpu_times();
            let total = clients.run(limit)?;
            let after = cpu_times();
            let [smbd, daemons] = [0, 1].map(|part| after[part].saturating_sub(before[part]));
            let mut samples = metric::of_run(&total, smbd + daemons);
            samples.push((Metric::DaemonCpuPerOp, daemons.as_secs_f64() / total.ops as f64));
            Ok(samples)
        });
    }
}
