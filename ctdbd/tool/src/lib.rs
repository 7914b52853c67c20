//! The `ctdb` command, and the parts of it that tests and benchmarks use too: the local cluster,
//! the workloads, and the administration of persistent databases. `ctdbd demo` is here as well.

#![warn(unreachable_pub)]

mod admin;
pub mod bench;
pub mod cluster;
mod commands;
pub mod demo;
pub mod persistent;
mod released;
mod signals;
pub mod smbd;
mod words;

pub use self::commands::{command, main};
