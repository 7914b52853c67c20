//! `ctdb bench`: runs one workload, and prints its figures.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use ctdb_platform::output::{self, format_duration, format_number};
use ctdb_protocol::limits::{MAX_NODES, MAX_PIECES};
use serde::Serialize;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::tables::table;
use crate::bench::{Job, Limit, Measurements, NETBENCH_PATH, WorkerPool, Workload};

const MAX_SECONDS: f64 = 86_400.0;
const MAX_RECORDS: u64 = 1_000_000_000;

/// Measure a workload, with a client process for each socket, and check its results
///
/// The records stay behind, in a database called bench-WORKLOAD.
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// What the clients do
    #[arg(ignore_case = true)]
    workload: Workload,
    /// Seconds, or for `fill` the records that each client stores
    amount: f64,
    /// The daemons' sockets. One that is given twice gets two clients
    #[arg(required = true, value_name = "SOCKET", num_args = 1..=MAX_NODES)]
    sockets: Vec<PathBuf>,
    /// How many keys a client chooses from, in place of the workload's usual number
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_RECORDS))]
    keys: Option<u64>,
    /// How many pieces `pieces` has on its record [default: 100]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_PIECES as u64))]
    pieces: Option<u64>,
    /// The dbench load file that `netbench` replays
    #[arg(long, value_name = "PATH", default_value = NETBENCH_PATH)]
    trace: PathBuf,
}

/// One client's line of JSON.
#[derive(Serialize)]
struct Line {
    workload: String,
    client: usize,
    ops_per_s: u64,
    p50_us: f64,
    p99_us: f64,
    max_us: u64,
    ops: u64,
    bypass_share: Option<f64>,
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let defaults = Job::new(self.workload, self.limit()?, self.sockets);
        let (keys, pieces) =
            (self.keys.unwrap_or(defaults.keys), self.pieces.unwrap_or(defaults.pieces));
        let job = Job { keys, pieces, trace: self.trace, ..defaults };
        // Connecting here first gives a failure its own exit code, which a worker's failure lacks.
        for socket in &job.addresses {
            context.client().socket(socket).bypass(false).connect()?;
        }
        let mut program = Command::new(std::env::current_exe()?);
        let mut workers = WorkerPool::prepare(&job, program.arg("bench-client"))?;
        let clients = workers.run()?;
        workers.check()?;

        if !context.json {
            return output::print(describe(&clients)).map(|()| Exit::Done);
        }
        for (client, measured) in clients.iter().enumerate() {
            let micros = |percent| measured.latency(percent).as_nanos() as f64 / 1e3;
            output::print(serde_json::to_string(&Line {
                workload: job.workload.to_string(),
                client,
                ops_per_s: measured.ops_per_s.round() as u64,
                p50_us: micros(50),
                p99_us: micros(99),
                max_us: micros(100).ceil() as u64,
                ops: measured.ops,
                bypass_share: measured.bypass_share(),
            })?)?;
        }
        Ok(Exit::Done)
    }

    fn limit(&self) -> Result<Limit> {
        let Self { workload, amount, .. } = *self;
        if workload == Workload::Fill {
            let valid = (1.0..=MAX_RECORDS as f64).contains(&amount) && amount.fract() == 0.0;
            let why = format!("for fill, AMOUNT is a number of records from 1 to {MAX_RECORDS}");
            ensure!(valid, Failure::Usage(why));
            return Ok(Limit::Count(amount as u64));
        }
        let why = format!("AMOUNT is a time from 0.001 to {MAX_SECONDS} seconds");
        ensure!((0.001..=MAX_SECONDS).contains(&amount), Failure::Usage(why));
        Ok(Limit::Time(Duration::from_secs_f64(amount)))
    }
}

fn describe(clients: &[Measurements]) -> String {
    let row = |name: String, measured: &Measurements| {
        let [p50, p99, worst] =
            [50, 99, 100].map(|percent| format_duration(measured.latency(percent)));
        let bypass = format!("{:.1}%", measured.bypass_share().unwrap_or(0.0) * 100.0);
        [name, format_number(measured.ops_per_s), p50, p99, worst, bypass]
    };
    let each = clients.iter().enumerate().map(|(me, measured)| row(me.to_string(), measured));
    let total = (clients.len() > 1).then(|| row("all".into(), &Measurements::total(clients)));
    table(["CLIENT", "OPS/S", "P50", "P99", "WORST", "BYPASS"], 1, each.chain(total))
}
