//! Every sample of a run, in the form that `--json` saves, and the medians over the rounds.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::metric::{Metric, Samples};
use crate::plan::{Section, System};

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub machine: String,
    pub rounds: u32,
    pub millis: u64,
    pub rows: Vec<Row>,
    pub failures: Vec<String>,
}

/// One system's samples in one *case*, which is a named measurement of a section. Each round adds a
/// sample to each metric.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub section: Section,
    pub case: String,
    pub system: String,
    pub samples: BTreeMap<Metric, Vec<f64>>,
}

impl Results {
    pub fn new(rounds: u32, millis: u64) -> Self {
        Self { machine: machine(), rounds, millis, rows: Vec::new(), failures: Vec::new() }
    }

    pub fn load(path: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&fs::read(path)?)?)
    }

    pub fn add(&mut self, section: Section, case: &str, system: System, samples: Samples) {
        let index = self.find(section, case, system).unwrap_or_else(|| {
            // The rows of one case stay together.
            let last = self.rows.iter().rposition(|it| it.section == section && it.case == case);
            let index = last.map_or(self.rows.len(), |last| last + 1);
            let (case, system) = (case.into(), system.to_string());
            self.rows.insert(index, Row { section, case, system, samples: BTreeMap::new() });
            index
        });
        for (metric, value) in samples {
            self.rows[index].samples.entry(metric).or_default().push(value);
        }
    }

    /// The index of a row.
    pub fn find(&self, section: Section, case: &str, system: System) -> Option<usize> {
        let system = system.to_string();
        self.rows
            .iter()
            .position(|it| it.section == section && it.case == case && it.system == system)
    }

    pub fn median(
        &self,
        section: Section,
        case: &str,
        system: System,
        metric: Metric,
    ) -> Option<f64> {
        self.rows[self.find(section, case, system)?].median(metric)
    }

    /// How many times better than Samba a row is, by its first metric.
    pub fn advantage(&self, row: &Row) -> Option<f64> {
        let metric = *row.samples.keys().next()?;
        let (own, samba) =
            (row.median(metric)?, self.median(row.section, &row.case, System::Samba, metric)?);
        Some(if metric == Metric::OpsPerS { own / samba } else { samba / own })
    }
}

impl Row {
    pub fn median(&self, metric: Metric) -> Option<f64> {
        let mut samples = self.samples.get(&metric)?.clone();
        samples.sort_by(f64::total_cmp);
        Some(samples.get(samples.len().checked_sub(1)? / 2)?.midpoint(samples[samples.len() / 2]))
    }
}

/// Describes this machine's processor and kernel.
fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpus, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name);
    format!("{cores} cores of {model}, Linux {}", kernel.trim())
}
