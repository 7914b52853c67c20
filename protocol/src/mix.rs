//! A bit mixer, and hash tables that use it.
//!
//! fxhash alone is too weak to take a remainder of, because similar keys agree in their low bits.
//! So every hash in the project goes through [`mix`] last.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};

use fxhash::FxHasher64;

/// The finalizer of SplitMix64: each input bit flips each output bit half of the time.
#[inline]
pub(crate) const fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A hash map with no random state, so that a simulation replays exactly.
pub type FastMap<K, V> = HashMap<K, V, BuildHasherDefault<MixedHasher>>;
/// A hash set with the same hasher as [`FastMap`].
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
