//! The released names of [`ctdb_link`].

pub use ctdb_link::{
    ClusterKey, DATAGRAM_SIZES, DEFAULT_DATAGRAM, Event, KeyError, Links,
    MAX_HEARTBEAT as MAX_BEAT, Rejected, Stats, unverified_sender as claimed_sender,
};
