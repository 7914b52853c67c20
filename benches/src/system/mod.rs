//! The databases that are measured: how each is started, and how a client drives it.

mod cluster;
mod common;
pub mod etcd;
mod ours;
pub mod redis;
pub mod relay;
mod samba;

pub use self::cluster::{Cluster, package, run_client};
pub use self::common::loopback;
