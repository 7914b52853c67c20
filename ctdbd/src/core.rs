//! The released names of [`ctdb_core`].

pub use ctdb_core::*;
