//! The released names of [`ctdb_replica`].

pub use ctdb_replica::*;
pub use ctdb_tool::persistent as admin;
