//! The quantities that are measured, and how each is printed.

use std::time::Duration;

use ctdb_platform::output::{format_duration, format_number, three_digits};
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
    Worst,
    CpuPerOp,
    Bypass,
    Time,
    Ramdisk,
    Core,
    Resident,
}

impl Metric {
    pub fn heading(self) -> &'static str {
        match self {
            Self::OpsPerS => "ops/s",
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::Worst => "worst wait",
            Self::CpuPerOp => "CPU/op",
            Self::Bypass => "bypass",
            Self::Time => "time",
            Self::Ramdisk => "ramdisk",
            Self::Core => "of a core",
            Self::Resident => "resident",
        }
    }

    pub fn format(self, value: f64) -> String {
        match self {
            Self::OpsPerS => format_number(value),
            Self::Bypass | Self::Core => format!("{}%", three_digits(value * 100.0)),
            Self::Ramdisk | Self::Resident => format!("{} MB", three_digits(value / 1e6)),
            _ => format_duration(Duration::try_from_secs_f64(value).unwrap_or_default()),
        }
    }
}

/// Prints a ratio, as in "1.50x".
pub fn times(ratio: f64) -> String {
    format!("{}x", three_digits(ratio))
}
