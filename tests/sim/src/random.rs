//! Random choices. Each takes its generator, so that a seed replays exactly.

use std::time::Duration;

use fastrand::Rng;

/// A time from zero up to `most`.
pub fn up_to(random: &mut Rng, most: Duration) -> Duration {
    Duration::from_nanos(random.u64(..=most.as_nanos() as u64))
}

/// One of `choices`. Repeat a choice to make it likelier.
pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
