//! Two real ends, joined by a faulty network on virtual time.

mod delivery;
mod format;
mod incarnations;
mod net;
mod security;
