//! A cache of where records lie in a shard's file, so that most look-ups skip the B-tree.
//!
//! Each *hint* in it is one word: a stamp, a tag from the key's hash, and the offset of the
//! record's LMDB node. Each write transaction starts by changing the stamp, which invalidates all
//! hints at once. A hint with the current stamp always leads to a real node, but perhaps to another
//! key's.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use ctdb_protocol::KeyHash;

use super::env::prefetch;
use super::limits::Geometry;

const BUCKETS: usize = 2048;
const WAYS: usize = 4;
const OFFSET_BITS: u32 = Geometry::MAX_SHARD_BYTES.ilog2();
const TAG_BITS: u32 = 12;
const STAMPS: u32 = 1 << (u64::BITS - OFFSET_BITS - TAG_BITS);
/// This many low bits of a hash choose the shard, so they cannot tell its records apart.
const SHARD_BITS: u32 = Geometry::MAX_SHARDS.ilog2();

#[repr(C, align(128))]
pub struct OffsetIndex {
    /// The current stamp. It is zero only before the first transaction, so a zero word is no hint.
    stamp: AtomicU32,
    /// The mask of a bucket's index. A small shard uses only the first buckets, so that they stay
    /// in the CPU's cache.
    mask: AtomicU32,
    buckets: [Bucket; BUCKETS],
}

#[repr(C, align(32))]
struct Bucket([AtomicU64; WAYS]);

impl OffsetIndex {
    /// The offset of a node that may be the one for `hash`.
    #[inline]
    pub fn get(&self, hash: KeyHash) -> Option<usize> {
        let label = self.label(hash);
        let mut hints = self.bucket(hash).iter().map(|hint| hint.load(Relaxed));
        let hint = hints.find(|hint| hint >> OFFSET_BITS == label)?;
        (hint != 0).then_some((hint & ((1 << OFFSET_BITS) - 1)) as usize)
    }

    /// Prefetches the cache line that [`Self::get`] will read. This needs no lock.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.bucket(hash));
    }

    pub fn insert(&self, hash: KeyHash, node: usize) {
        let (label, bucket) = (self.label(hash), self.bucket(hash));
        let is_replaceable = |hint: &&AtomicU64| {
            let other = hint.load(Relaxed) >> OFFSET_BITS;
            other == label || other >> TAG_BITS != label >> TAG_BITS
        };
        let hint = bucket.iter().find(is_replaceable).unwrap_or(&bucket[label as usize % WAYS]);
        hint.store(label << OFFSET_BITS | node as u64, Relaxed);
    }

    /// Invalidates all hints, and sizes the index for about `records`. The caller has the shard
    /// locked exclusively.
    pub fn invalidate(&self, records: usize) {
        let mut stamp = self.stamp.load(Relaxed) + 1;
        if stamp >= STAMPS {
            self.buckets
                .iter()
                .flat_map(|bucket| &bucket.0)
                .for_each(|hint| hint.store(0, Relaxed));
            stamp = 1;
        }
        self.stamp.store(stamp, Release);
        self.mask.store((records / 2).clamp(16, BUCKETS).next_power_of_two() as u32 - 1, Relaxed);
    }

    /// The upper part of a valid hint for `hash`: the current stamp and the tag.
    #[inline]
    fn label(&self, hash: KeyHash) -> u64 {
        let tag = (hash.0 >> (SHARD_BITS + BUCKETS.ilog2())) % (1 << TAG_BITS);
        u64::from(self.stamp.load(Relaxed)) << TAG_BITS | tag
    }

    #[inline]
    fn bucket(&self, hash: KeyHash) -> &[AtomicU64; WAYS] {
        let index = (hash.0 >> SHARD_BITS) as u32 & self.mask.load(Relaxed);
        &self.buckets[index as usize % BUCKETS].0
    }
}
