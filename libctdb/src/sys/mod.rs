//! What the library takes from the machine: the clocks, the socket, and the shared memory.
//!
//! The simulator builds the whole library with `tests/sim/library/sys.rs` in place of this module.
//! So the other modules take these things from here alone, and a new item needs its twin there.

mod poller;
mod socket;
mod wakeup;

pub use std::thread::sleep;
pub use std::time::Instant;

pub use ltdb::shared::{Bypass, now as shared_clock};
pub use poller::Poller;
pub use socket::Socket;
pub use wakeup::Wakeup;
