//! The CTDB daemon.

pub mod admin;
pub mod cluster;
pub mod config;
pub mod core;
pub mod daemon;
mod demo;
pub mod inquiry;
pub mod link;
pub mod persistent;
pub mod program;
pub mod storage;
mod sys;
pub mod tool;
