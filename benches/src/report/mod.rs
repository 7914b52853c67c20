//! The samples of a run, and the tables that show their medians.

mod chart;
mod targets;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use ctdbd::tool::output::{amount, digits, span, table};
use serde::{Deserialize, Serialize};

pub use self::chart::chart;
use crate::section::Section;
use crate::session::Samples;
use crate::system::System;

/// Times are in seconds, sizes in bytes, and shares are parts of one.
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
    fn heading(self) -> &'static str {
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

    pub fn show(self, value: f64) -> String {
        match self {
            Self::OpsPerS => amount(value),
            Self::Bypass | Self::Core => format!("{}%", digits(value * 100.0)),
            Self::Ramdisk | Self::Resident => format!("{} MB", digits(value / 1e6)),
            _ => span(Duration::try_from_secs_f64(value).unwrap_or_default()),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Results {
    machine: String,
    rounds: u32,
    millis: u64,
    rows: Vec<Row>,
    pub failures: Vec<String>,
}

/// One system in one case, with a sample from each round.
#[derive(Serialize, Deserialize)]
struct Row {
    section: Section,
    case: String,
    system: String,
    samples: BTreeMap<Metric, Vec<f64>>,
}

impl Results {
    pub fn new(rounds: u32, millis: u64) -> Self {
        Self { machine: machine(), rounds, millis, rows: Vec::new(), failures: Vec::new() }
    }

    pub fn load(path: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&fs::read(path)?)?)
    }

    pub fn add(&mut self, section: Section, case: &str, system: System, samples: Samples) {
        let place = self.find(section, case, system).unwrap_or_else(|| {
            // The rows of one case stay together.
            let last = self.rows.iter().rposition(|it| it.section == section && it.case == case);
            let place = last.map_or(self.rows.len(), |last| last + 1);
            let (case, system) = (case.into(), system.to_string());
            self.rows.insert(place, Row { section, case, system, samples: BTreeMap::new() });
            place
        });
        for (metric, value) in samples {
            self.rows[place].samples.entry(metric).or_default().push(value);
        }
    }

    fn find(&self, section: Section, case: &str, system: System) -> Option<usize> {
        let system = system.to_string();
        self.rows
            .iter()
            .position(|it| it.section == section && it.case == case && it.system == system)
    }

    fn median(&self, section: Section, case: &str, system: System, metric: Metric) -> Option<f64> {
        self.rows[self.find(section, case, system)?].median(metric)
    }

    /// How many times better than Samba a row is, by its first metric.
    fn advantage(&self, row: &Row) -> Option<f64> {
        let metric = *row.samples.keys().next()?;
        let case = if row.case == "pipeline" { "create" } else { &row.case };
        let (own, samba) =
            (row.median(metric)?, self.median(row.section, case, System::Samba, metric)?);
        Some(if metric == Metric::OpsPerS { own / samba } else { samba / own })
    }
}

impl Row {
    fn median(&self, metric: Metric) -> Option<f64> {
        let mut samples = self.samples.get(&metric)?.clone();
        samples.sort_by(f64::total_cmp);
        Some(samples.get(samples.len().checked_sub(1)? / 2)?.midpoint(samples[samples.len() / 2]))
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpus, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name);
    format!("{cores} cores of {model}, Linux {}", kernel.trim())
}

fn times(ratio: f64) -> String {
    format!("{}x", digits(ratio))
}

/// The whole report, for a terminal.
pub fn text(results: &Results) -> String {
    let Results { machine, rounds, millis, rows, failures } = results;
    let mut parts =
        vec![format!("{machine}. Medians; rounds: {rounds}; each workload: {millis} ms.")];
    parts.extend(rows.chunk_by(|a, b| a.section == b.section).map(|rows| section(results, rows)));
    parts.extend(targets::text(results));
    parts.extend(failures.iter().map(|failure| format!("FAILED {failure}")));
    parts.join("\n\n")
}

fn section(results: &Results, rows: &[Row]) -> String {
    let mut metrics: Vec<_> = rows.iter().flat_map(|row| row.samples.keys().copied()).collect();
    metrics.sort_unstable();
    metrics.dedup();
    let mut heading = vec![rows[0].section.to_string().to_uppercase(), String::new()];
    heading.extend(metrics.iter().map(|metric| metric.heading().into()));
    if rows.iter().any(|row| results.advantage(row).is_some()) {
        heading.push("gain on samba".into());
    }
    let mut lines = vec![heading];
    for case in rows.chunk_by(|a, b| a.case == b.case) {
        for (place, row) in case.iter().enumerate() {
            let mut line =
                vec![if place == 0 { row.case.clone() } else { String::new() }, row.system.clone()];
            line.extend(
                metrics.iter().map(|&it| row.median(it).map_or("-".into(), |value| it.show(value))),
            );
            line.extend(results.advantage(row).map(times));
            lines.push(line);
        }
    }
    table(&lines, 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn results() -> Results {
        let mut results = Results::new(3, 1000);
        for (ours, samba) in [(9e3, 1e3), (90e3, 3e3), (6e3, 2e3)] {
            results.add(Section::Throughput, "ring", System::Ours, vec![(Metric::OpsPerS, ours)]);
            results.add(Section::Throughput, "ring", System::Samba, vec![(Metric::OpsPerS, samba)]);
        }
        for (system, seconds) in [(System::Ours, 1.0), (System::Ours, 3.0), (System::Samba, 30.0)] {
            results.add(Section::Failover, "silent node", system, vec![(Metric::Worst, seconds)]);
        }
        serde_json::from_str(&serde_json::to_string(&results).unwrap()).unwrap()
    }

    #[test]
    fn targets_are_judged_by_ratios_of_medians_and_only_if_measured() {
        let text = targets::text(&results()).unwrap();
        let lines =
            text.lines().skip(1).map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
        let lines: Vec<_> = lines.collect();
        assert!(lines[0].starts_with("ring") && lines[0].ends_with("4.50x at least 5.00x MISSED"));
        assert!(lines[1].starts_with("silent") && lines[1].ends_with("15.0x at least 10.0x met"));
        assert_eq!(lines.len(), 2);
    }

    #[test]
    fn the_chart_shows_the_measured_ratio_and_needs_a_measurement() {
        assert!(chart(&results()).unwrap().contains(">4.50x<"));
        assert!(chart(&Results::new(1, 1000)).is_err());
    }
}
