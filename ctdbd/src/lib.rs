//! The CTDB daemon.

pub mod config;
pub mod storage;
