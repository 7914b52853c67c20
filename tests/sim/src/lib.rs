//! A seeded simulator of a CTDB cluster. `docs/testing.md` describes the method.
//!
//! - [`world`] runs real cores and the real library on virtual time. Scenario tests drive it step by step.
//! - [`chaos`] drives a world with the cluster, workload and faults that a seed draws.
//! - [`persistent`] adds persistent databases, on disks that lose what was not synced.
//! - [`history`] checks what clients saw. It depends on no other module, so real clients can feed it.
//! - [`planted`] checks that the runs and scenarios catch known bugs.
//!
//! A run that breaks one of the product's promises panics.

#![forbid(unsafe_code)]

pub mod chaos;
pub mod growth;
pub mod history;
pub mod persistent;
pub mod planted;
mod random;
mod time;
pub mod trace;
pub mod world;

use self::random::{pick, up_to};
pub use self::time::{ms, secs, us};
