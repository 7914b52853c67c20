//! A seeded simulator of a CTDB cluster. `docs/testing.md` describes the method.
//!
//! - [`world`] runs real cores and the real bypass on virtual time. Scenario tests drive it by hand.
//! - [`chaos`] drives it with the cluster, workload and faults that a seed draws.
//! - [`persistent`] adds persistent databases, on disks that lose what was not synced.
//! - [`history`] judges what clients saw. It knows nothing of the rest, so real clients can feed it.
//!
//! A broken promise is a panic.

#![forbid(unsafe_code)]

pub mod chaos;
pub mod growth;
pub mod history;
pub mod persistent;
pub mod trace;
pub mod world;

use std::time::Duration;

/// So many microseconds.
pub const fn us(count: u64) -> Duration {
    Duration::from_micros(count)
}

/// So many milliseconds.
pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// So many seconds.
pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A time from zero up to `most`.
fn up_to(random: &mut fastrand::Rng, most: Duration) -> Duration {
    Duration::from_nanos(random.u64(..=most.as_nanos() as u64))
}

fn pick<T: Copy>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
