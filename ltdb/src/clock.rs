//! The clock that the daemon and its clients share.

use ctdb_protocol::Time;
use nix::time::{ClockId, clock_gettime};

/// Reads the clock of leases and locks. It keeps running while the machine is suspended.
#[inline(always)]
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME");
    Time(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}
