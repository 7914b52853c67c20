//! The quantities that are measured, and how each is printed.

use std::time::Duration;

use ctdb_platform::output::{format_duration, format_number, three_digits};
use ctdb_tool::bench::Measurements;
use serde::{Deserialize, Serialize};

/// What one measurement found: a value for each of its metrics.
pub type Samples = Vec<(Metric, f64)>;

/// A quantity that is measured. Times are in seconds, sizes in bytes, and shares are fractions of
/// 1.
///
/// The order matters: systems are compared by the first metric that a measurement has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    OpsPerS,
    P50,
    P99,
    P999,
    Worst,
    CpuPerOp,
    DaemonCpuPerOp,
    Bypass,
    Time,
    Ramdisk,
    Core,
    Resident,
    Share,
}

impl Metric {
    pub fn heading(self) -> &'static str {
        match self {
            Self::OpsPerS => "ops/s",
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::P999 => "p99.9",
            Self::Worst => "worst wait",
            Self::CpuPerOp => "CPU/op",
            Self::DaemonCpuPerOp => "in daemons",
            Self::Bypass => "bypass",
            Self::Time => "time",
            Self::Ramdisk => "ramdisk",
            Self::Core => "of a core",
            Self::Resident => "resident",
            Self::Share => "share",
        }
    }

    pub fn format(self, value: f64) -> String {
        match self {
            Self::OpsPerS => format_number(value),
            Self::Bypass | Self::Core | Self::Share => format!("{}%", three_digits(value * 100.0)),
            Self::Ramdisk | Self::Resident => format!("{} MB", three_digits(value / 1e6)),
            _ => format_duration(Duration::try_from_secs_f64(value).unwrap_or_default()),
        }
    }
}

/// The rate, the waits and the CPU time of a run, in which the servers have used `server_cpu`.
pub fn of_run(total: &Measurements, server_cpu: Duration) -> Samples {
    let waits =
        [(Metric::P50, 500), (Metric::P99, 990), (Metric::P999, 999), (Metric::Worst, 1000)];
    let waits = waits.map(|(metric, rank)| (metric, total.latency_per_mille(rank).as_secs_f64()));
    let cpu = (total.cpu + server_cpu).as_secs_f64() / total.ops as f64;
    [(Metric::OpsPerS, total.ops_per_s), (Metric::CpuPerOp, cpu)].into_iter().chain(waits).collect()
}

/// Prints a ratio, as in "1.50x".
pub fn times(ratio: f64) -> String {
    format!("{}x", three_digits(ratio))
}
