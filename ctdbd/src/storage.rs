//! The released names of [`ctdb_platform::storage`].

pub use ctdb_platform::storage::*;
