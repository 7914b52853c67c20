//! The released names of [`ctdb_tool`].

pub use ctdb_platform::output;
pub use ctdb_tool::{bench, command, main};
