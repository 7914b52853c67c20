//! Measures clients that are threads of this process, each with its own connection.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::metric::{Metric, Samples};

/// Has all `clients` repeat `once` for `duration`.
pub fn rate<C: Send>(
    clients: &mut [C],
    duration: Duration,
    once: impl Fn(&mut C) -> Result<()> + Sync,
) -> Result<Samples> {
    let start = Instant::now();
    let work = &|client: &mut C| {
        let (mut count, mut worst, mut last) = (0, Duration::ZERO, start.elapsed());
        while last < duration {
            once(client)?;
            let now = start.elapsed();
            (count, worst, last) = (count + 1, worst.max(now - last), now);
        }
        Ok((count, worst))
    };
    let counts = thread::scope(|scope| {
        let threads = Vec::from_iter(clients.iter_mut().map(|it| scope.spawn(move || work(it))));
        let results = threads.into_iter().map(|it| it.join().expect("a client does not panic"));
        results.collect::<Result<Vec<(u64, _)>>>()
    })?;
    let total: u64 = counts.iter().map(|(count, _)| count).sum();
    let worst = counts.iter().map(|&(_, worst)| worst).max().unwrap_or_default();
    let rate = total as f64 / start.elapsed().as_secs_f64();
    Ok(vec![(Metric::OpsPerS, rate), (Metric::Worst, worst.as_secs_f64())])
}
