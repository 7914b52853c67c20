//! The CTDB daemon.

pub mod storage;
