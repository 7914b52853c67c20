//! The hash that gives a key its LMASTER and its shard.

use std::hash::Hasher;

use byteorder::{ByteOrder, LittleEndian};
use fxhash::FxHasher64;

use crate::ids::DbId;
use crate::mix::mix;

/// The hash of a key in a database. It is part of the wire protocol, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// Hashes `key`. It is read as little-endian words, so that every CPU gets the same result.
    #[inline(always)]
    pub fn of(db: DbId, key: &[u8]) -> Self {
        let mut fx = FxHasher64::default();
        fx.write_u64(db.0);
        fx.write_u64(key.len() as u64);
        let (whole, rest) = key.as_chunks::<8>();
        // Unmixed, a change at the end of one word can cancel a change at the start of the next.
        for word in whole {
            fx.write_u64(mix(u64::from_le_bytes(*word)));
        }
        if !rest.is_empty() {
            fx.write_u64(mix(LittleEndian::read_uint(rest, rest.len())));
        }
        Self(mix(fx.finish()))
    }

    /// The LMASTER's position among `nodes` serving members, counted from the first VNN.
    ///
    /// This takes the high half of the hash, and leaves the low half for shards and tables.
    #[inline]
    pub fn lmaster(self, nodes: u32) -> u32 {
        (((self.0 >> 32) * u64::from(nodes)) >> 32) as u32
    }
}
