//! Fits durations into the protocol's timeouts, which are 32-bit counts of milliseconds.

use std::time::Duration;

use crate::sys::Instant;

/// Rounds up to whole milliseconds, and saturates at about 49 days.
pub fn millis(duration: Duration) -> u32 {
    u32::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX)
}

/// Caps a duration at what [`millis`] can express, so that adding it to a time cannot overflow.
pub fn bounded(duration: Duration) -> Duration {
    duration.min(Duration::from_millis(u32::MAX.into()))
}

/// Returns a function that tells what is left of `wait`. One that [`millis`] saturates never ends.
pub fn countdown(wait: Duration) -> impl Fn() -> Duration {
    let deadline = (millis(wait) < u32::MAX).then(|| Instant::now() + wait);
    move || deadline.map_or(Duration::MAX, |deadline| deadline - Instant::now())
}
