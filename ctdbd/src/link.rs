//! The released names of [`ctdb_link`].

pub use ctdb_link::*;
