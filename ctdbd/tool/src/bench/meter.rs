//! Counts and times operations.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use nix::time::ClockId;
use serde::{Deserialize, Serialize};

/// Reading the clock would dominate a local operation, so one in this many is timed.
pub const SAMPLE_EVERY: u64 = 64;
/// The histogram keeps three digits of latencies up to this many nanoseconds, which is an hour.
const MAX_LATENCY_NS: u64 = 3600 * 1_000_000_000;

/// When a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Limit {
    /// The run ends with the first timed operation that finishes after this long.
    Time(Duration),
    /// The run ends after this many operations.
    Count(u64),
}

/// A run in progress.
pub struct Meter {
    limit: Limit,
    start: Instant,
    end: Instant,
    cpu: Duration,
    ops: u64,
    latencies: Histogram<u64>,
}

/// What one or more clients measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurements {
    /// How many operations were done.
    pub ops: u64,
    /// Operations per second.
    pub ops_per_s: f64,
    /// The clients' CPU time.
    pub cpu: Duration,
    /// How many calls took the bypass, and how many went to a daemon.
    pub routes: [u64; 2],
    /// Each latency that was seen, in nanoseconds and in ascending order, with its count.
    latencies: Vec<(u64, u64)>,
}

impl Meter {
    /// Starts the clock.
    pub fn start(limit: Limit) -> Result<Self> {
        let (latencies, cpu) = (Histogram::new_with_max(MAX_LATENCY_NS, 3)?, cpu_time()?);
        let start = Instant::now();
        Ok(Self { limit, start, end: start, cpu, ops: 0, latencies })
    }

    /// Calls `operation` with 0, 1, 2 and so on up to the limit, and times one call in `EVERY`.
    #[inline(always)]
    pub fn run<const EVERY: u64>(
        &mut self,
        mut operation: impl FnMut(u64) -> Result<()>,
    ) -> Result<u64> {
        let most = if let Limit::Count(most) = self.limit { most } else { u64::MAX };
        while !self.is_over() {
            let began = Instant::now();
            operation(self.ops)?;
            self.record(began);
            if EVERY > 1 && !self.is_over() {
                let next = most.min(self.ops + EVERY - 1);
                (self.ops..next).try_for_each(&mut operation)?;
                self.ops = next;
            }
        }
        Ok(self.ops)
    }

    /// Counts an operation that began at `began` and has just ended.
    #[inline]
    pub fn record(&mut self, began: Instant) {
        self.end = Instant::now();
        self.latencies.saturating_record((self.end - began).as_nanos() as u64);
        self.ops += 1;
    }

    /// Whether the limit is reached.
    #[inline]
    pub fn is_over(&self) -> bool {
        match self.limit {
            Limit::Time(duration) => self.end - self.start >= duration,
            Limit::Count(most) => self.ops >= most,
        }
    }

    /// Stops the clock.
    pub fn finish(self) -> Result<Measurements> {
        let ops_per_s = self.ops as f64 / self.start.elapsed().as_secs_f64();
        let cpu = cpu_time()? - self.cpu;
        let latencies = self.latencies.iter_recorded();
        let latencies = latencies
            .map(|latency| (latency.value_iterated_to(), latency.count_at_value()))
            .collect();
        Ok(Measurements { ops: self.ops, ops_per_s, cpu, routes: [0, 0], latencies })
    }
}

fn cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into())
}

impl Measurements {
    /// Adds up the measurements of clients that ran at the same time.
    pub fn total(clients: &[Self]) -> Self {
        let mut latencies: Vec<_> = clients.iter().flat_map(|it| &it.latencies).copied().collect();
        latencies.sort_unstable();
        Self {
            ops: clients.iter().map(|it| it.ops).sum(),
            ops_per_s: clients.iter().map(|it| it.ops_per_s).sum(),
            cpu: clients.iter().map(|it| it.cpu).sum(),
            routes: [0, 1].map(|route| clients.iter().map(|it| it.routes[route]).sum()),
            latencies,
        }
    }

    /// The latency that `percent` of the timed operations did not exceed. 100 gives the worst.
    pub fn latency(&self, percent: u64) -> Duration {
        self.latency_per_mille(percent.saturating_mul(10))
    }

    /// The latency that so many in a thousand of the timed operations did not exceed.
    pub fn latency_per_mille(&self, per_mille: u64) -> Duration {
        let timed: u64 = self.latencies.iter().map(|(_, times)| times).sum();
        let (rank, mut seen) = ((timed * per_mille / 1000 + 1).min(timed), 0);
        let found = self.latencies.iter().find(|(_, times)| {
            seen += times;
            seen >= rank
        });
        Duration::from_nanos(found.map_or(0, |&(latency, _)| latency))
    }

    /// The share of the calls that took the bypass, from 0 to 1, if the target reports it.
    pub fn bypass_share(&self) -> Option<f64> {
        let [bypass, daemon] = self.routes;
        (bypass + daemon > 0).then(|| bypass as f64 / (bypass + daemon) as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sparse_run_does_every_operation_once_and_times_a_few() {
        let (mut meter, mut done) = (Meter::start(Limit::Count(130)).unwrap(), Vec::new());
        let record = |op| {
            done.push(op);
            Ok(())
        };
        meter.run::<SAMPLE_EVERY>(record).unwrap();
        let measured = meter.finish().unwrap();
        assert_eq!(done, Vec::from_iter(0..130));
        assert_eq!((measured.ops, measured.latencies.iter().map(|it| it.1).sum()), (130, 3u64));
    }

    #[test]
    fn percentiles_are_taken_over_all_clients() {
        let client = |latencies: &[_]| Measurements {
            latencies: latencies.into(),
            ..Measurements::default()
        };
        let total =
            Measurements::total(&[client(&[(20, 100), (900, 1)]), client(&[(10, 97), (30, 2)])]);
        assert_eq!(
            [0, 50, 99, 100].map(|percent| total.latency(percent).as_nanos()),
            [10, 20, 30, 900]
        );
    }
}
