//! Short ways to write a duration.

use std::time::Duration;

/// `count` microseconds.
pub const fn us(count: u64) -> Duration {
    Duration::from_micros(count)
}

/// `count` milliseconds.
pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// `count` seconds.
pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}
