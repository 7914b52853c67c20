//! Checksums of ranges of keys. Marks are stored in the order of their keys' hashes, so a *range*
//! is the keys whose hashes start with the same bits. Its checksum is the sum of their marks'.

use ctdb_protocol::wire_struct;

/// A range splits into `1 << SPLIT_BITS` parts.
const SPLIT_BITS: u32 = 4;
pub const PARTS: usize = 1 << SPLIT_BITS;
/// The sums of the ranges with this many bits are kept in memory. Those of smaller ones are read.
const LEAF_BITS: u32 = 12;

wire_struct! {
    /// The keys whose hashes are from `first` to `last`.
    #[derive(Copy)]
    pub struct Range {
        pub first: u64,
        pub last: u64,
    }
}

impl Range {
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    /// The size of each part, if the range is a power of two large and aligned, and can be split.
    pub fn part_size(self) -> Option<u64> {
        let mask = self.last.checked_sub(self.first)?;
        let is_aligned = mask & mask.wrapping_add(1) == 0 && self.first & mask == 0;
        (is_aligned && mask >= PARTS as u64 - 1).then(|| (mask >> SPLIT_BITS) + 1)
    }

    /// How many marks it has taken to read these `sums` of the range's parts.
    pub fn marks_read(self, sums: &[Sum]) -> usize {
        let is_read = self.part_size().is_some_and(|size| size <= u64::MAX >> LEAF_BITS);
        if is_read { sums.iter().map(|it| it.count as usize).sum() } else { 0 }
    }

    /// The parts of a range that can be split.
    pub fn parts(self) -> impl Iterator<Item = Self> {
        let part = move |size, index| {
            let first = self.first + index * size;
            Self { first, last: first + (size - 1) }
        };
        self.part_size()
            .into_iter()
            .flat_map(move |size| (0..PARTS as u64).map(move |it| part(size, it)))
    }
}

/// The checksum of some marks, and how many they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub checksum: u64,
    pub count: u64,
}

impl Sum {
    /// Adds a mark with this checksum, or takes it out if `sign` is -1.
    pub fn count(&mut self, checksum: u64, sign: i64) {
        self.checksum = self.checksum.wrapping_add(checksum.wrapping_mul(sign as u64));
        self.count = self.count.wrapping_add_signed(sign);
    }
}

/// The sums of one database's marks.
pub struct Sums {
    leaves: Vec<Sum>,
    /// The marks that are no tombstones. Sites that have seen the same commits agree on this.
    pub live: Sum,
    pub tombstones: u64,
}

impl Default for Sums {
    fn default() -> Self {
        Self { leaves: vec![Sum::default(); 1 << LEAF_BITS], live: Sum::default(), tombstones: 0 }
    }
}

impl Sums {
    /// Adds the mark of the key with this `hash`, or takes it out if `sign` is -1.
    pub fn count(&mut self, hash: u64, checksum: u64, is_deleted: bool, sign: i64) {
        self.leaves[leaf(hash)].count(checksum, sign);
        if is_deleted {
            self.tombstones = self.tombstones.wrapping_add_signed(sign);
        } else {
            self.live.count(checksum, sign);
        }
    }

    /// The sum of an aligned range, unless it is too small to be kept in memory.
    pub fn of(&self, range: Range) -> Option<Sum> {
        let add = |all: Sum, it: &Sum| Sum {
            checksum: all.checksum.wrapping_add(it.checksum),
            count: all.count.wrapping_add(it.count),
        };
        let is_large = range.last - range.first >= u64::MAX >> LEAF_BITS;
        let leaves = &self.leaves[leaf(range.first)..=leaf(range.last)];
        is_large.then(|| leaves.iter().fold(Sum::default(), add))
    }
}

fn leaf(hash: u64) -> usize {
    (hash >> (u64::BITS - LEAF_BITS)) as usize
}
