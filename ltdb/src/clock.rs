//! The clock that the daemon and its clients share.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use ctdb_protocol::Time;
use nix::libc;

/// Reads the clock of leases and locks. It keeps running while the machine is suspended.
#[inline(always)]
pub fn now() -> Time {
    // The wrapper in nix is not inlined, which costs a twentieth of a read by bypass.
    let mut time = MaybeUninit::uninit();
    // SAFETY: the call fills `time` in if it succeeds.
    let time = unsafe {
        let code = libc::clock_gettime(libc::CLOCK_BOOTTIME, time.as_mut_ptr());
        assert!(code == 0, "Linux has CLOCK_BOOTTIME");
        time.assume_init()
    };
    Time(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}
