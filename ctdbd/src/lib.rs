//! The CTDB daemon.

pub mod admin;
pub mod cluster;
pub mod config;
pub mod core;
pub mod daemon;
pub mod link;
pub mod storage;
mod sys;
pub mod tool;
