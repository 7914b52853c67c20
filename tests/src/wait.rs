//! Waits for a condition with a deadline, which tests do in place of a fixed sleep.

use std::thread;
use std::time::{Duration, Instant};

/// Long enough for anything that is going to happen, on a machine that is heavily loaded.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds, and panics if it does not within `deadline`.
#[track_caller]
pub fn eventually(deadline: Duration, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < deadline, "the condition is still false after {deadline:?}");
        thread::sleep(Duration::from_millis(5));
    }
}
