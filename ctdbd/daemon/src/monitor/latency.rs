//! Times a random sample of the requests that clients send to the daemon.
//!
//! A quiet daemon times every request. A busy one takes one in `stride` and counts it that many
//! times, so the others cost a countdown and a look into a small table.

use std::mem;
use std::time::Duration;

use ctdb_protocol::admin::{Bucket, Latency};
use ctdb_protocol::{ClientId, FastMap, FastSet, Time};
use ltdb::shared::now;

/// The stride doubles after this many samples in one tick.
const SAMPLES_PER_TICK: u32 = 256;
const MAX_STRIDE: u32 = 1 << 12;
/// The most requests that are being timed.
const MAX_TIMED: usize = 1 << 14;

pub struct LatencySampler {
    /// One request in this many is sampled, on average.
    stride: u32,
    /// How many requests go by before the next sample.
    skip: u32,
    /// How many samples were taken since the last tick.
    samples: u32,
    /// The requests being timed, by client and REQID: when each began, and how many it stands for.
    timed: FastMap<(ClientId, u32), (Time, u32)>,
    /// The clients that have gone since the last tick, which drops their requests in one pass.
    gone: FastSet<ClientId>,
    latency: Latency,
}

impl LatencySampler {
    pub fn new() -> Self {
        let bounds = (3..10).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
        let mut latency = Latency::default();
        latency.buckets.extend(bounds.map(|le_ns| {
            let mut bucket = Bucket::default();
            bucket.le_ns = le_ns;
            bucket
        }));
        Self {
            stride: 1,
            skip: 0,
            samples: 0,
            timed: FastMap::default(),
            gone: FastSet::default(),
            latency,
        }
    }

    /// Counts a request. If it is in the sample, this says how many requests it stands for.
    #[inline]
    pub fn sample(&mut self) -> Option<u32> {
        if self.skip > 0 {
            self.skip -= 1;
            return None;
        }
        self.samples += 1;
        if self.samples.is_multiple_of(SAMPLES_PER_TICK) {
            self.stride = MAX_STRIDE.min(2 * self.stride);
        }
        // A fixed gap could fall in step with a client's own cycle of requests.
        self.skip = fastrand::u32(..2 * self.stride - 1);
        Some(self.skip + 1)
    }

    pub fn start(&mut self, now: Time, client: ClientId, reqid: u32, weight: u32) {
        if self.timed.len() < MAX_TIMED {
            self.timed.insert((client, reqid), (now, weight));
        }
    }

    #[inline]
    pub fn finish(&mut self, client: ClientId, reqid: u32) {
        if !self.timed.is_empty()
            && let Some((start, weight)) = self.timed.remove(&(client, reqid))
        {
            self.record(now() - start, weight.into());
        }
    }

    pub fn forget(&mut self, client: ClientId) {
        self.gone.insert(client);
    }

    /// Drops the requests of clients that are gone, and shortens the stride as the load falls.
    pub fn tick(&mut self) {
        let gone = mem::take(&mut self.gone);
        if !gone.is_empty() {
            self.timed.retain(|(client, _), _| !gone.contains(client));
        }
        if mem::take(&mut self.samples) < SAMPLES_PER_TICK / 4 {
            self.stride = self.stride.div_ceil(2);
            self.skip = self.skip.min(2 * self.stride - 2);
        }
    }

    pub fn histogram(&self) -> Latency {
        self.latency.clone()
    }

    fn record(&mut self, took: Duration, weight: u64) {
        let (ns, latency) = (took.as_nanos() as u64, &mut self.latency);
        latency.count += weight;
        latency.sum_ns = latency.sum_ns.wrapping_add(ns.saturating_mul(weight));
        for bucket in latency.buckets.iter_mut().filter(|bucket| ns <= bucket.le_ns) {
            bucket.count += weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_counted_from_few_samples_and_a_trickle_in_full() {
        let mut sampler = LatencySampler::new();
        let weights: Vec<_> = (0..1_000_000).filter_map(|_| sampler.sample()).collect();
        assert!(weights.len() < 5000, "{} samples", weights.len());
        assert_eq!(weights.iter().sum::<u32>() - sampler.skip, 1_000_000);

        (0..20).for_each(|_| sampler.tick());
        assert_eq!([sampler.sample(), sampler.sample()], [Some(1); 2]);
    }

    #[test]
    fn a_bucket_counts_all_that_took_no_longer_than_its_bound() {
        let mut sampler = LatencySampler::new();
        sampler.record(Duration::from_micros(2), 3);
        sampler.record(Duration::from_secs(60), 1);
        let Latency { buckets, count, sum_ns, .. } = sampler.histogram();
        let counts: Vec<_> = buckets.iter().map(|it| (it.le_ns, it.count)).collect();
        assert_eq!(counts[..3], [(1000, 0), (2000, 3), (5000, 3)]);
        assert_eq!((counts.last(), count, sum_ns), (Some(&(5_000_000_000, 3)), 4, 60_000_006_000));
        let quantiles = [0.375, 0.99].map(|share| sampler.histogram().quantile(share));
        assert_eq!(quantiles, [Duration::from_nanos(1500), Duration::from_secs(5)].map(Some));
        assert_eq!(LatencySampler::new().histogram().quantile(0.5), None);
    }
}
