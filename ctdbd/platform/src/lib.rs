//! What the daemon and the tool need from the machine: the configuration, the shared storage, the
//! node's own files, the terminal, and system calls.

#![warn(unreachable_pub)]

pub mod config;
pub mod datagram;
pub mod files;
pub mod output;
pub mod process;
mod released;
pub mod return_address;
pub mod storage;
pub mod sys;
