//! The names that methods had in release 0.1.0. The old names of types are in the `ctdbd` crate.

use std::time::{Duration, Instant};

use crate::bench::{Measurements, Meter};

#[doc(hidden)]
impl Meter {
    #[inline]
    pub fn note(&mut self, began: Instant) {
        self.record(began);
    }
}

#[doc(hidden)]
impl Measurements {
    pub fn wait(&self, percent: u64) -> Duration {
        self.latency(percent)
    }
}
