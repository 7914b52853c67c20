//! A record as LMDB holds it, and the checksum that everything persistent uses.

use ctdb_protocol::{DbId, KeyHash};
use ring::digest::{Context, SHA256, digest};

#[doc(hidden)]
pub use self::{EntryHeader as Head, StoredRecord as Stored, lmdb_key as name};

/// LMDB's names have at most 511 bytes, so a longer key goes by its hash.
const LONGEST_PLAIN: usize = 480;
const PLAIN: u8 = 0;
const HASHED: u8 = 1;

/// The first eight bytes of the SHA-256 of `parts`, end to end.
pub fn checksum(parts: &[&[u8]]) -> u64 {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    u64::from_be_bytes(*context.finish().as_ref().first_chunk().expect("it has 32 bytes"))
}

/// What a record adds to its database's checksum.
pub fn record_checksum(key: &[u8], value: &[u8]) -> u64 {
    checksum(&[&(key.len() as u32).to_be_bytes(), key, value])
}

/// The name that LMDB knows a key by.
pub fn lmdb_key(key: &[u8]) -> Vec<u8> {
    if key.len() <= LONGEST_PLAIN {
        [&[PLAIN], key].concat()
    } else {
        [&[HASHED], digest(&SHA256, key).as_ref()].concat()
    }
}

/// The start of an entry. It has a quick check of its own, which covers the entry's name too, so
/// it can be trusted without a look at the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryHeader {
    /// The number of the transaction that stored the record.
    pub version: u64,
    /// The length of its value.
    pub len: u32,
}

impl EntryHeader {
    /// Its size in an entry.
    pub const SIZE: usize = 20;

    /// Reads the head of the entry under `name`, unless either is damaged.
    pub fn unpack(name: &[u8], entry: &[u8]) -> Option<Self> {
        let (version, rest) = entry.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let head = Self { version: u64::from_be_bytes(*version), len: u32::from_be_bytes(*len) };
        (head.check(name) == u64::from_be_bytes(*rest.first_chunk()?)).then_some(head)
    }

    fn check(self, name: &[u8]) -> u64 {
        KeyHash::of(DbId(self.version), name).0 ^ u64::from(self.len)
    }
}

/// A record that has passed its check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredRecord<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// The number of the transaction that stored it.
    pub version: u64,
    /// Its [`record_checksum`].
    pub checksum: u64,
}

impl<'a> StoredRecord<'a> {
    /// A new record.
    pub fn new(key: &'a [u8], value: &'a [u8], version: u64) -> Self {
        Self { key, value, version, checksum: record_checksum(key, value) }
    }

    /// The entry to keep under `name`, which is the key's [`lmdb_key`].
    pub fn pack(&self, name: &[u8]) -> Vec<u8> {
        let key = if self.key.len() > LONGEST_PLAIN { self.key } else { &[] };
        let head = EntryHeader { version: self.version, len: self.value.len() as u32 };
        [
            &head.version.to_be_bytes()[..],
            &head.len.to_be_bytes(),
            &head.check(name).to_be_bytes(),
            &self.checksum.to_be_bytes(),
            &(key.len() as u16).to_be_bytes(),
            key,
            self.value,
        ]
        .concat()
    }

    /// Reads the entry under `name`, unless it is damaged.
    pub fn unpack(name: &'a [u8], entry: &'a [u8]) -> Option<Self> {
        let (head, rest) = (EntryHeader::unpack(name, entry)?, &entry[EntryHeader::SIZE..]);
        let (check, rest) = rest.split_first_chunk()?;
        let (key_len, rest) = rest.split_first_chunk()?;
        let (long_key, value) = rest.split_at_checked(u16::from_be_bytes(*key_len).into())?;
        let key = match name.split_first()? {
            (&PLAIN, key) => key,
            _ if self::lmdb_key(long_key) == name => long_key,
            _ => return None,
        };
        let stored = Self::new(key, value, head.version);
        (stored.checksum == u64::from_be_bytes(*check)).then_some(stored)
    }
}
