//! The CTDB daemon.

pub mod config;
pub mod core;
pub mod link;
pub mod storage;
