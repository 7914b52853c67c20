//! A Bloom filter of the prefixes that are watched.

use crate::hash::KeyHash;
use crate::ids::DbId;

/// Only this many bytes of a prefix count.
const MAX_LEN: usize = 63;
const BITS: usize = 1 << 14;

/// Covers every key that starts with one of its prefixes, and few others.
///
/// The first word has a bit for each length of prefix. The others have one for each prefix's hash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixFilter(pub Box<[u64; Self::WORDS]>);

impl Default for PrefixFilter {
    fn default() -> Self {
        Self(Box::new([0; Self::WORDS]))
    }
}

impl PrefixFilter {
    /// The size of a filter.
    pub const WORDS: usize = 1 + BITS / 64;

    /// Adds a prefix.
    pub fn insert(&mut self, db: DbId, prefix: &[u8]) {
        let prefix = &prefix[..prefix.len().min(MAX_LEN)];
        let (index, bit) = place(db, prefix);
        self.0[0] |= 1 << prefix.len();
        self.0[index] |= bit;
    }

    /// Adds the prefixes of another filter, given as its words.
    pub fn merge(&mut self, words: &[u64]) {
        self.0.iter_mut().zip(words).for_each(|(own, other)| *own |= other);
    }

    /// Whether `key` may be watched.
    #[inline]
    pub fn covers(&self, db: DbId, key: &[u8]) -> bool {
        Self::words_cover(|index| self.0[index], db, key)
    }

    /// Like [`Self::covers`], for a filter that is read through `word`. If it is empty, this reads
    /// one word.
    #[inline(always)]
    pub fn words_cover(word: impl Fn(usize) -> u64, db: DbId, key: &[u8]) -> bool {
        let lengths = word(0);
        lengths != 0 && has_prefix(lengths, word, db, key)
    }
}

#[cold]
#[inline(never)]
fn has_prefix(lengths: u64, word: impl Fn(usize) -> u64, db: DbId, key: &[u8]) -> bool {
    let lengths = (0..=key.len().min(MAX_LEN)).filter(|len| lengths >> len & 1 == 1);
    lengths.map(|len| place(db, &key[..len])).any(|(index, bit)| word(index) & bit != 0)
}

fn place(db: DbId, prefix: &[u8]) -> (usize, u64) {
    let bit = KeyHash::of(db, prefix).0 as usize % BITS;
    (1 + bit / 64, 1 << (bit % 64))
}
