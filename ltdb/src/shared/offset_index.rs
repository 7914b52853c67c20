//! A cache of where records lie in a shard's file, so that most look-ups skip the B-tree.
//!
//! Each *hint* in it is one word: a stamp, a tag from the key's hash, and the offset of the
//! record's LMDB node. Before a transaction moves a leaf, it *voids* that page: it takes the next
//! stamp, and only hints with a later one count for the page from then on. So a hint that counts
//! always leads to a real node, but perhaps to another key's.
//!
//! The hints lie at the end of the shard's file, and grow towards the records.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::{hint, slice};

use ctdb_protocol::KeyHash;

use super::env::{Env, Region, prefetch};
use super::limits::Geometry;

const WAYS: usize = 4;
const OFFSET_BITS: u32 = Geometry::MAX_SHARD_BYTES.ilog2();
const TAG_BITS: u32 = 12;
const STAMPS: u32 = 1 << (u64::BITS - OFFSET_BITS - TAG_BITS);
/// This many low bits of a hash choose the shard, so they cannot tell its records apart.
const SHARD_BITS: u32 = Geometry::MAX_SHARDS.ilog2();
/// How many buckets share one stamp of a page. A leaf has about as many records as they have hints.
const BUCKETS_PER_PAGE: usize = 4;
const BUCKET_BYTES: usize = size_of::<Bucket>() + size_of::<AtomicU32>() / BUCKETS_PER_PAGE;
/// The size of a new index.
pub const FIRST_SIZE: usize = 1024 * BUCKET_BYTES;
/// The index takes at most one part in this many of its shard.
const MAX_SHARE: usize = 31;
/// The index grows once there has been one miss for this many entries. So a table that is only
/// written pays no memory for it.
const ENTRIES_PER_MISS: usize = 32;

type Bucket = [AtomicU64; WAYS];

/// The part of the index that lies in the control file.
#[repr(C, align(128))]
pub struct IndexControl {
    /// How often the first size has been doubled.
    doublings: AtomicU32,
    /// The last stamp that has voided anything, and the last that has voided all pages.
    stamp: AtomicU32,
    floor: AtomicU32,
    misses: Misses,
}

/// About how many records were found with no hint, since the index last grew.
#[repr(C, align(64))]
struct Misses(AtomicUsize);

impl IndexControl {
    /// How many bytes the hints take.
    #[inline(always)]
    pub fn size(&self) -> usize {
        FIRST_SIZE << (self.doublings.load(Relaxed) % 32)
    }

    /// The size that the index should have in a shard of `shard_bytes` that has `entries`.
    pub fn wanted_size(&self, entries: usize, shard_bytes: usize) -> usize {
        let is_missed = self.misses.0.load(Relaxed) > entries / ENTRIES_PER_MISS;
        // With more than two hints for each bucket, many buckets would overflow.
        let buckets = if is_missed { (entries / 2).next_power_of_two() } else { 0 };
        let most = 1 << (shard_bytes / MAX_SHARE / BUCKET_BYTES).ilog2();
        self.size().max(buckets.min(most) * BUCKET_BYTES)
    }
}

/// A hint, and the stamps that can void it.
#[derive(Clone, Copy)]
pub struct Hint<'a> {
    word: u64,
    voided: [&'a AtomicU32; 2],
}

impl Hint<'_> {
    /// The offset of the node, if the hint counts.
    #[inline(always)]
    pub fn node(self) -> Option<usize> {
        let stamp = (self.word >> (OFFSET_BITS + TAG_BITS)) as u32;
        self.voided.iter().all(|it| stamp > it.load(Relaxed)).then(|| offset_of(self.word))
    }
}

/// One process's view of an index. Only a process that has the shard alone may void or grow it.
pub struct OffsetIndex<'a> {
    control: &'a IndexControl,
    buckets: &'a [Bucket],
    /// For each page, the last stamp that has voided it. Pages far apart share one.
    voided: &'a [AtomicU32],
    page_bits: u32,
}

impl<'a> OffsetIndex<'a> {
    /// `None` if this process has yet to learn where the map of `env` starts.
    #[inline(always)]
    pub fn open(control: &'a IndexControl, env: &'a Env) -> Option<Self> {
        let len = control.size();
        let region = Region { offset: env.size.wrapping_sub(len), len };
        let (start, count) =
            (env.is_base_known().then(|| env.address(region))?, len / BUCKET_BYTES);
        // SAFETY: the region is inside the map and is aligned to 1 KiB. The two slices fill it, and
        // nobody uses it other than atomically.
        let (buckets, voided) = unsafe {
            let voided = start.add(count * size_of::<Bucket>()).cast();
            let pages = count / BUCKETS_PER_PAGE;
            (slice::from_raw_parts(start.cast(), count), slice::from_raw_parts(voided, pages))
        };
        Some(Self { control, buckets, voided, page_bits: env.page_size.trailing_zeros() })
    }

    /// The hint for `hash`, which may be void. This starts to fetch all that using it will read.
    #[inline(always)]
    pub fn get(&self, hash: KeyHash, env: &Env) -> Hint<'a> {
        // Which way has the hint cannot be predicted, so no branch may depend on it.
        let choose = |found, hint: &AtomicU64| {
            let hint = hint.load(Relaxed);
            hint::select_unpredictable(tag_of(hint) == tag(hash), hint, found)
        };
        let hint = self.bucket(hash).iter().rev().fold(0, choose);
        (0..4).for_each(|line| env.prefetch_line(offset_of(hint) + 64 * line));
        prefetch(self.voided(offset_of(hint)));
        self.hint(hint)
    }

    /// Prefetches the cache line that [`Self::get`] will read. This needs no lock.
    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.bucket(hash));
    }

    /// Adds a hint, and returns whether it found a free place.
    pub fn insert(&self, hash: KeyHash, node: usize) -> bool {
        let (bucket, stamp) = (self.bucket(hash), self.control.stamp.load(Relaxed) + 1);
        let same_tag = bucket.iter().find(|hint| tag_of(hint.load(Relaxed)) == tag(hash));
        let free = same_tag
            .or_else(|| bucket.iter().find(|hint| self.hint(hint.load(Relaxed)).node().is_none()));
        let hint = (u64::from(stamp) << TAG_BITS | tag(hash)) << OFFSET_BITS | node as u64;
        free.unwrap_or(&bucket[tag(hash) as usize % WAYS]).store(hint, Relaxed);
        free.is_some()
    }

    pub fn count_miss(&self) {
        let misses = &self.control.misses.0;
        misses.store(misses.load(Relaxed).saturating_add(1), Relaxed);
    }

    /// Whether the index has grown, and so is meant to have a hint for every record.
    pub fn is_grown(&self) -> bool {
        self.control.size() > FIRST_SIZE
    }

    /// Voids the page at `offset`, or with `None` all pages.
    pub fn void(&self, offset: Option<usize>) {
        let stamp = self.control.stamp.load(Relaxed) + 1;
        if stamp + 1 >= STAMPS {
            return self.clear();
        }
        self.control.stamp.store(stamp, Release);
        offset.map_or(&self.control.floor, |offset| self.voided(offset)).store(stamp, Release);
    }

    /// Starts over with `size` bytes. Those that are new must be zero, and backed by memory.
    pub fn grow(self, size: usize) {
        self.clear();
        self.control.misses.0.store(0, Relaxed);
        self.control.doublings.store((size / FIRST_SIZE).ilog2(), Release);
    }

    /// The hints go first, so that none counts again if this process is killed halfway.
    fn clear(&self) {
        self.buckets.iter().flatten().for_each(|hint| hint.store(0, Relaxed));
        let stamps = self.voided.iter().chain([&self.control.floor, &self.control.stamp]);
        stamps.for_each(|stamp| stamp.store(0, Release));
    }

    #[inline(always)]
    fn hint(&self, word: u64) -> Hint<'a> {
        Hint { word, voided: [&self.control.floor, self.voided(offset_of(word))] }
    }

    #[inline(always)]
    fn voided(&self, offset: usize) -> &'a AtomicU32 {
        &self.voided[offset >> self.page_bits & (self.voided.len() - 1)]
    }

    #[inline(always)]
    fn bucket(&self, hash: KeyHash) -> &Bucket {
        &self.buckets[(hash.0 >> SHARD_BITS) as usize & (self.buckets.len() - 1)]
    }
}

/// The bits of a hash that choose neither a shard nor a bucket, and hardly the LMASTER.
#[inline(always)]
fn tag(hash: KeyHash) -> u64 {
    (hash.0 >> 32) % (1 << TAG_BITS)
}

#[inline(always)]
fn tag_of(hint: u64) -> u64 {
    (hint >> OFFSET_BITS) % (1 << TAG_BITS)
}

#[inline(always)]
fn offset_of(hint: u64) -> usize {
    (hint % (1 << OFFSET_BITS)) as usize
}
