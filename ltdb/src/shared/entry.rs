//! What LMDB stores for a record: an *entry*, under an LMDB key.
//!
//! The LMDB key is the database's id and the record's key. The entry is a latch byte and a cell. If
//! the record's key is too long for that, the LMDB key holds its start and its SHA-256 digest, and
//! has a length that no other has. The entry then ends with the whole key, and two bytes for its
//! length.

use std::ops::{Deref, Range};

use ctdb_protocol::DbId;
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use super::cell::Rewrite;
use crate::lmdb_page::MAX_LMDB_KEY;
use crate::record::{Key, Record};

const DB_LEN: usize = size_of::<u64>();
const KEY_LEN: usize = size_of::<u16>();
/// The size of the latch, which comes first in an entry.
pub const LATCH_LEN: usize = 1;

/// A record's key in LMDB.
pub struct LmdbKey {
    bytes: [u8; MAX_LMDB_KEY],
    len: usize,
}

impl LmdbKey {
    pub fn of(key: &Key) -> Self {
        let mut lmdb_key =
            Self { bytes: [0; MAX_LMDB_KEY], len: MAX_LMDB_KEY.min(DB_LEN + key.bytes.len()) };
        lmdb_key.bytes[..DB_LEN].copy_from_slice(&key.db.0.to_be_bytes());
        lmdb_key.bytes[DB_LEN..lmdb_key.len].copy_from_slice(&key.bytes[..lmdb_key.len - DB_LEN]);
        if is_long(key) {
            let digest = digest(&SHA256, key.bytes);
            lmdb_key.bytes[MAX_LMDB_KEY - SHA256_OUTPUT_LEN..].copy_from_slice(digest.as_ref());
        }
        lmdb_key
    }
}

impl Deref for LmdbKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Whether the LMDB key of `key` has a digest.
#[inline]
pub fn is_long(key: &Key) -> bool {
    DB_LEN + key.bytes.len() >= MAX_LMDB_KEY
}

/// Whether `lmdb_key` is the LMDB key of `key`. Always false for a long key, to avoid hashing.
#[inline(always)]
pub fn is_plain_key(lmdb_key: &[u8], key: &Key) -> bool {
    let Some((db, bytes)) = lmdb_key.split_first_chunk() else { return false };
    u64::from_be_bytes(*db) == key.db.0 && are_equal(bytes, key.bytes) && !is_long(key)
}

/// Most keys are a few words long, and comparing those takes less time than a call of `memcmp`.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    match (a.first_chunk::<16>(), a.last_chunk::<16>()) {
        (first @ Some(_), last) if a.len() == b.len() && a.len() <= 32 => {
            first == b.first_chunk() && last == b.last_chunk()
        }
        _ => a == b,
    }
}

/// The key that `lmdb_key` stands for, unless that is long.
#[inline]
pub fn plain_key(lmdb_key: &[u8]) -> Option<Key<'_>> {
    let (db, bytes) = lmdb_key.split_first_chunk().filter(|_| lmdb_key.len() < MAX_LMDB_KEY)?;
    Some(Key::new(DbId(u64::from_be_bytes(*db)), bytes))
}

/// Where the cell lies in an entry of `len` bytes for `key`.
#[inline]
pub fn cell_range(key: &Key, len: usize) -> Range<usize> {
    LATCH_LEN..len - if is_long(key) { key.bytes.len() + KEY_LEN } else { 0 }
}

/// Takes an entry apart, into the record's key and its cell.
#[inline]
pub fn split<'a>(lmdb_key: &'a [u8], entry: &'a mut [u8]) -> (Key<'a>, &'a mut [u8]) {
    let (db, short) = lmdb_key.split_first_chunk().expect("an LMDB key starts with its database");
    let (db, rest) = (DbId(u64::from_be_bytes(*db)), &mut entry[LATCH_LEN..]);
    if lmdb_key.len() < MAX_LMDB_KEY {
        return (Key::new(db, short), rest);
    }
    let (rest, len) = rest.split_last_chunk_mut().expect("a long key is kept in its entry");
    let (cell, long) = rest.split_at_mut(rest.len() - usize::from(u16::from_le_bytes(*len)));
    (Key::new(db, long), cell)
}

/// Builds the entry for what `rewrite` makes of `old`, in a new cell with spare room.
pub fn build(key: &Key, old: &Record, rewrite: &Rewrite) -> Vec<u8> {
    let size = rewrite.size_with_spare();
    let mut entry = Vec::with_capacity(LATCH_LEN + size);
    entry.resize(LATCH_LEN, 0);
    rewrite.build(old, size, &mut entry);
    if is_long(key) {
        let len = u16::try_from(key.bytes.len())
            .expect("the wire format and the bypass refuse keys above 4 KiB");
        entry.extend_from_slice(key.bytes);
        entry.extend_from_slice(&len.to_le_bytes());
    }
    entry
}
