//! The CTDB daemon.

pub mod config;
pub mod link;
pub mod storage;
