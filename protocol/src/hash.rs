//! The hash that places a key, and hash maps built on the same mixing.
//!
//! fxhash alone is too weak to take a remainder of: similar keys agree in their low bits. So it is
//! fed little-endian words, which makes it the same on every CPU, and its result is mixed.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};

use byteorder::{ByteOrder, LittleEndian};
use fxhash::FxHasher64;

use crate::DbId;

/// The hash of a key in a database. It is part of the wire protocol, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// Hashes `key`.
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

    /// Hashes a database's name. Nothing resolves a collision here, so every byte is mixed in full.
    pub(crate) fn of_name(name: &str) -> u64 {
        name.bytes().fold(mix(name.len() as u64), |hash, byte| mix(hash ^ u64::from(byte)))
    }

    /// Which of `nodes` virtual nodes is the LMASTER, counted from the generation's first VNN.
    ///
    /// This takes the high half of the hash, and leaves the low half for shards and tables.
    #[inline]
    pub fn lmaster(self, nodes: u32) -> u32 {
        (((self.0 >> 32) * u64::from(nodes)) >> 32) as u32
    }
}

/// The finalizer of SplitMix64: each input bit flips each output bit half of the time.
#[inline]
const fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A hash map with no random state, so that a simulation replays exactly.
pub type FastMap<K, V> = HashMap<K, V, BuildHasherDefault<MixedHasher>>;
/// The set that goes with [`FastMap`].
pub type FastSet<K> = HashSet<K, BuildHasherDefault<MixedHasher>>;

/// fxhash with a mixed result.
#[derive(Default)]
pub struct MixedHasher(FxHasher64);

impl Hasher for MixedHasher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    #[inline]
    fn write_u32(&mut self, word: u32) {
        self.0.write_u32(word);
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0.write_u64(word);
    }

    #[inline]
    fn finish(&self) -> u64 {
        mix(self.0.finish())
    }
}
