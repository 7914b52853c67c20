//! The `ctdbd` and `ctdb` programs, and the Rust paths under which their parts were released.

pub mod program;

pub mod core;
pub mod link;
pub mod persistent;
pub mod storage;
pub mod tool;

pub use ctdb_daemon as daemon;
pub use ctdb_platform::config;
pub use ctdb_protocol::{admin, inquiry};
pub use ctdb_tool::cluster;
