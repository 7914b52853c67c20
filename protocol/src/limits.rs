//! The size limits that every node and client enforces.

/// The most nodes in a cluster. Node ids run from 0 to one below this.
pub const MAX_NODES: usize = 64;
/// The longest key, in bytes.
pub const MAX_KEY: usize = 4 << 10;
/// The largest record, in bytes: its value and its pieces' data together.
pub const MAX_RECORD: usize = 16 << 20;
/// The most pieces on one record.
pub const MAX_PIECES: usize = 1 << 17;
/// The longest database name, in bytes.
pub const MAX_DB_NAME: usize = 255;
/// The largest message, in bytes, without its length field. It fits the largest record.
pub const MAX_MESSAGE: usize = 20 << 20;
/// The largest packet between a client and its daemon. Longer messages span packets.
pub const MAX_PACKET: usize = 64 << 10;
/// The most requests that one client may have in flight.
pub const MAX_IN_FLIGHT: usize = 4096;
/// The largest VNN map file, in bytes.
pub const MAX_MAP_BYTES: usize = 1 << 20;
