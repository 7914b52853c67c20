//! Counts and times operations.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use nix::time::ClockId;
use serde::{Deserialize, Serialize};

/// Reading the clock would dominate a local operation, so one in this many is timed.
pub const SPARSE: u64 = 64;
/// Waits are kept to three digits up to this many nanoseconds, which is an hour.
const LONGEST: u64 = 3600 * 1_000_000_000;

/// When a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Limit {
    /// With the first timed operation that ends after this long.
    Time(Duration),
    /// After this many operations.
    Count(u64),
}

/// A run in progress.
pub struct Meter {
    limit: Limit,
    start: Instant,
    end: Instant,
    cpu: Duration,
    ops: u64,
    waits: Histogram<u64>,
}

/// What one or more clients measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Figures {
    /// How many operations were done.
    pub ops: u64,
    /// How many a second.
    pub ops_per_s: f64,
    /// The clients' CPU time.
    pub cpu: Duration,
    /// How many calls took the bypass, and how many went to a daemon.
    pub routes: [u64; 2],
    /// Each wait that was seen, in nanoseconds and in order, with how often.
    waits: Vec<(u64, u64)>,
}

impl Meter {
    /// Starts the clock.
    pub fn start(limit: Limit) -> Result<Self> {
        let (waits, cpu) = (Histogram::new_with_max(LONGEST, 3)?, cpu_time()?);
        let start = Instant::now();
        Ok(Self { limit, start, end: start, cpu, ops: 0, waits })
    }

    /// Calls `operation` with 0, 1, 2 and so on up to the limit, and times one call in `EVERY`.
    #[inline(always)]
    pub fn run<const EVERY: u64>(
        &mut self,
        mut operation: impl FnMut(u64) -> Result<()>,
    ) -> Result<u64> {
        let most = if let Limit::Count(most) = self.limit { most } else { u64::MAX };
        while !self.is_over() {
            let before = Instant::now();
            operation(self.ops)?;
            self.note(before);
            if EVERY > 1 && !self.is_over() {
                let next = most.min(self.ops + EVERY - 1);
                (self.ops..next).try_for_each(&mut operation)?;
                self.ops = next;
            }
        }
        Ok(self.ops)
    }

    /// Counts an operation that began at `before` and has just ended.
    #[inline]
    pub fn note(&mut self, before: Instant) {
        self.end = Instant::now();
        self.waits.saturating_record((self.end - before).as_nanos() as u64);
        self.ops += 1;
    }

    /// Whether the limit is reached.
    #[inline]
    pub fn is_over(&self) -> bool {
        match self.limit {
            Limit::Time(span) => self.end - self.start >= span,
            Limit::Count(most) => self.ops >= most,
        }
    }

    /// Stops the clock.
    pub fn finish(self) -> Result<Figures> {
        let ops_per_s = self.ops as f64 / self.start.elapsed().as_secs_f64();
        let cpu = cpu_time()? - self.cpu;
        let waits = self.waits.iter_recorded();
        let waits = waits.map(|wait| (wait.value_iterated_to(), wait.count_at_value())).collect();
        Ok(Figures { ops: self.ops, ops_per_s, cpu, routes: [0, 0], waits })
    }
}

fn cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into())
}

impl Figures {
    /// The figures of clients that ran side by side.
    pub fn total(clients: &[Self]) -> Self {
        let mut waits: Vec<_> = clients.iter().flat_map(|it| &it.waits).copied().collect();
        waits.sort_unstable();
        Self {
            ops: clients.iter().map(|it| it.ops).sum(),
            ops_per_s: clients.iter().map(|it| it.ops_per_s).sum(),
            cpu: clients.iter().map(|it| it.cpu).sum(),
            routes: [0, 1].map(|route| clients.iter().map(|it| it.routes[route]).sum()),
            waits,
        }
    }

    /// The wait that `percent` of the timed operations did not pass. 100 gives the worst.
    pub fn wait(&self, percent: u64) -> Duration {
        let timed: u64 = self.waits.iter().map(|(_, times)| times).sum();
        let (rank, mut seen) = ((timed * percent / 100 + 1).min(timed), 0);
        let found = self.waits.iter().find(|(_, times)| {
            seen += times;
            seen >= rank
        });
        Duration::from_nanos(found.map_or(0, |&(wait, _)| wait))
    }

    /// The part of the calls that took the bypass, if that is known.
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
        let note = |op| {
            done.push(op);
            Ok(())
        };
        meter.run::<SPARSE>(note).unwrap();
        let figures = meter.finish().unwrap();
        assert_eq!(done, Vec::from_iter(0..130));
        assert_eq!((figures.ops, figures.waits.iter().map(|it| it.1).sum()), (130, 3u64));
    }

    #[test]
    fn percentiles_are_taken_over_all_clients() {
        let client = |waits: &[_]| Figures { waits: waits.into(), ..Figures::default() };
        let total = Figures::total(&[client(&[(20, 100), (900, 1)]), client(&[(10, 97), (30, 2)])]);
        assert_eq!(
            [0, 50, 99, 100].map(|percent| total.wait(percent).as_nanos()),
            [10, 20, 30, 900]
        );
    }
}
