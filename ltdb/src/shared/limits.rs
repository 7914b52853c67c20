//! The LTDB's layout version, its fixed limits, and the sizes that can be configured.

use std::time::Duration;

/// The version of the layout of shared memory. A client with another version uses the socket.
pub const LAYOUT: u32 = 3;

/// How many clients can use the bypass at once.
pub const CLIENT_SLOTS: usize = 4096;

/// How long one operation of a client may keep the daemon out of a shard before it is expelled.
pub const STALL_TIMEOUT: Duration = Duration::from_millis(250);

/// The number and the size of an LTDB's shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How many shards there are: a power of two, up to 256.
    pub shards: usize,
    /// How large a shard may grow, from 1 MiB to 16 GiB. Only the part in use takes memory.
    pub shard_bytes: usize,
}

impl Geometry {
    pub(super) const MAX_SHARDS: usize = 256;
    pub(super) const MAX_SHARD_BYTES: u64 = 16 << 30;

    pub(super) fn is_valid(self) -> bool {
        self.shards.is_power_of_two()
            && self.shards <= Self::MAX_SHARDS
            && (1 << 20..=Self::MAX_SHARD_BYTES).contains(&(self.shard_bytes as u64))
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self { shards: 16, shard_bytes: 1 << 30 }
    }
}
