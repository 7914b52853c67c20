//! The CTDB daemon.
