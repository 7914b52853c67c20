//! The `ctdb` command, and what it is built from.

pub mod bench;
pub mod cluster;
mod commands;
pub mod demo;
pub mod persistent;

pub use self::commands::{command, main};
