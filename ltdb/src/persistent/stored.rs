//! The bytes of a persistent record in LMDB, and the checksum that everything persistent uses.
//!
//! LMDB stores an *entry* under the record's [`lmdb_key`]. The entry is an [`EntryHeader`], the
//! record's checksum, a 16-bit length, a key of that length, and the value. The key is empty unless
//! the LMDB key is only a hash of it. Numbers are big-endian.

use ctdb_protocol::{DbId, KeyHash};
use ring::digest::{Context, SHA256, digest};

#[doc(hidden)]
pub use self::{EntryHeader as Head, StoredRecord as Stored, lmdb_key as name};

/// LMDB's keys have at most 511 bytes, so a key longer than this is stored under its hash.
pub const LONGEST_PLAIN: usize = 480;
const PLAIN: u8 = 0;
const HASHED: u8 = 1;
/// The LMDB keys that are hashes come after this, and all others before it.
pub const FIRST_HASHED: &[u8] = &[HASHED];

/// The first eight bytes of the SHA-256 of `parts`, end to end.
pub fn checksum(parts: &[&[u8]]) -> u64 {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    u64::from_be_bytes(*context.finish().as_ref().first_chunk().expect("a digest has 32 bytes"))
}

/// What a record adds to its database's checksum.
pub fn record_checksum(key: &[u8], value: &[u8]) -> u64 {
    checksum(&[&(key.len() as u32).to_be_bytes(), key, value])
}

/// The key under which LMDB stores the record for `key`.
pub fn lmdb_key(key: &[u8]) -> Vec<u8> {
    if key.len() <= LONGEST_PLAIN {
        [&[PLAIN], key].concat()
    } else {
        [&[HASHED], digest(&SHA256, key).as_ref()].concat()
    }
}

/// The key of the record that is stored under `lmdb_key`, found without reading its value. Returns
/// `None` if the key is damaged.
pub fn key_of<'a>(lmdb_key: &'a [u8], entry: &'a [u8]) -> Option<&'a [u8]> {
    EntryHeader::unpack(lmdb_key, entry)?;
    let (key_len, rest) = entry.get(EntryHeader::SIZE + size_of::<u64>()..)?.split_first_chunk()?;
    let long_key = rest.get(..u16::from_be_bytes(*key_len).into())?;
    match lmdb_key.split_first()? {
        (&PLAIN, key) => Some(key),
        _ => (self::lmdb_key(long_key) == lmdb_key).then_some(long_key),
    }
}

/// The start of an entry. It has a quick checksum of its own, which covers the LMDB key too, so it
/// can be trusted without reading the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryHeader {
    /// The number of the transaction that stored the record.
    pub version: u64,
    /// The length of the record's value.
    pub len: u32,
}

impl EntryHeader {
    /// The header's size in an entry.
    pub const SIZE: usize = 20;

    /// Reads the header of `entry`. Returns `None` if it or `lmdb_key` is damaged.
    pub fn unpack(lmdb_key: &[u8], entry: &[u8]) -> Option<Self> {
        let (version, rest) = entry.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let header = Self { version: u64::from_be_bytes(*version), len: u32::from_be_bytes(*len) };
        (header.check(lmdb_key) == u64::from_be_bytes(*rest.first_chunk()?)).then_some(header)
    }

    fn check(self, lmdb_key: &[u8]) -> u64 {
        KeyHash::of(DbId(self.version), lmdb_key).0 ^ u64::from(self.len)
    }
}

/// A record whose checksum is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredRecord<'a> {
    /// The record's key.
    pub key: &'a [u8],
    /// The record's value.
    pub value: &'a [u8],
    /// The number of the transaction that stored the record.
    pub version: u64,
    /// The [`record_checksum`] of the key and the value.
    pub checksum: u64,
}

impl<'a> StoredRecord<'a> {
    /// Makes a record, and computes its checksum.
    pub fn new(key: &'a [u8], value: &'a [u8], version: u64) -> Self {
        Self { key, value, version, checksum: record_checksum(key, value) }
    }

    /// Encodes the entry. `lmdb_key` is what [`lmdb_key`] returns for the record's key.
    pub fn pack(&self, lmdb_key: &[u8]) -> Vec<u8> {
        let key = if self.key.len() > LONGEST_PLAIN { self.key } else { &[] };
        let header = EntryHeader { version: self.version, len: self.value.len() as u32 };
        [
            &header.version.to_be_bytes()[..],
            &header.len.to_be_bytes(),
            &header.check(lmdb_key).to_be_bytes(),
            &self.checksum.to_be_bytes(),
            &(key.len() as u16).to_be_bytes(),
            key,
            self.value,
        ]
        .concat()
    }

    /// Decodes the entry that was stored under `lmdb_key`. Returns `None` if it is damaged.
    pub fn unpack(lmdb_key: &'a [u8], entry: &'a [u8]) -> Option<Self> {
        let (header, rest) = (EntryHeader::unpack(lmdb_key, entry)?, &entry[EntryHeader::SIZE..]);
        let (check, rest) = rest.split_first_chunk()?;
        let (key_len, rest) = rest.split_first_chunk()?;
        let value = rest.get(u16::from_be_bytes(*key_len).into()..)?;
        let stored = Self::new(key_of(lmdb_key, entry)?, value, header.version);
        (stored.checksum == u64::from_be_bytes(*check)).then_some(stored)
    }
}
