//! The run that a seed stands for: its cluster, its clients' work, and its faults.
//!
//! Races are over in microseconds and faults last seconds, so an even load would meet few of them.
//! Clients work in bursts instead, and bursts and faults are aimed at each other, and at the moments
//! when a generation is published, a node resumes, or a record is collected.

mod apps;
mod crowd;
mod faults;
mod locks;
mod names;
mod run;
mod samba;
mod workload;

pub use self::run::{BrokenPromise, run};
