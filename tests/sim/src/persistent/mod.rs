//! Real replicas of the persistent databases, on the simulated cluster and disks that lose power.
//!
//! `run` is a seeded run with random faults. `tests` has scenarios that each set one fault up.
//! [`linked`] joins several clusters as sites.

mod disk;
pub mod linked;
mod run;
#[cfg(test)]
mod tests;
mod thread;

pub use self::run::{Tally, run};
