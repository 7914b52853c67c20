//! What LMDB stores for a record: an entry, under a name.
//!
//! The name is the database's id and the key. The entry is a latch byte and a slot. A key that is
//! too long for LMDB is named by its start and its SHA-256 digest, in a name of a length that no
//! other has. The entry then ends with the whole key, and two bytes for its length.

use std::ops::{Deref, Range};

use ctdb_protocol::DbId;
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use super::slot::Rewrite;
use crate::{Key, Record};

const DB: usize = size_of::<u64>();
/// LMDB's longest key.
const LONG_NAME: usize = 511;
const KEY_LEN: usize = size_of::<u16>();
/// The size of the latch, which comes first.
pub const LATCH: usize = 1;

/// A record's key in LMDB.
pub struct Name {
    bytes: [u8; LONG_NAME],
    len: usize,
}

impl Name {
    pub fn of(key: &Key) -> Self {
        let mut name = Self { bytes: [0; LONG_NAME], len: LONG_NAME.min(DB + key.bytes.len()) };
        name.bytes[..DB].copy_from_slice(&key.db.0.to_be_bytes());
        name.bytes[DB..name.len].copy_from_slice(&key.bytes[..name.len - DB]);
        if is_long(key) {
            let digest = digest(&SHA256, key.bytes);
            name.bytes[LONG_NAME - SHA256_OUTPUT_LEN..].copy_from_slice(digest.as_ref());
        }
        name
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[inline]
fn is_long(key: &Key) -> bool {
    DB + key.bytes.len() >= LONG_NAME
}

/// Whether `name` spells `key` out in full.
#[inline(always)]
pub fn spells(name: &[u8], key: &Key) -> bool {
    let Some((db, bytes)) = name.split_first_chunk() else { return false };
    u64::from_be_bytes(*db) == key.db.0 && bytes == key.bytes && !is_long(key)
}

/// Where the slot lies in an entry of `len` bytes for `key`.
#[inline]
pub fn slot_range(key: &Key, len: usize) -> Range<usize> {
    LATCH..len - if is_long(key) { key.bytes.len() + KEY_LEN } else { 0 }
}

/// Takes an entry apart, into its key and its slot.
#[inline]
pub fn split<'a>(name: &'a [u8], entry: &'a mut [u8]) -> (Key<'a>, &'a mut [u8]) {
    let (db, short) = name.split_first_chunk().expect("a name starts with its database");
    let (db, rest) = (DbId(u64::from_be_bytes(*db)), &mut entry[LATCH..]);
    if name.len() < LONG_NAME {
        return (Key::new(db, short), rest);
    }
    let (rest, len) = rest.split_last_chunk_mut().expect("a long key is kept in its entry");
    let (slot, long) = rest.split_at_mut(rest.len() - usize::from(u16::from_le_bytes(*len)));
    (Key::new(db, long), slot)
}

/// The entry for what `rewrite` makes of `old`, with a slot of `size`.
pub fn build(key: &Key, old: &Record, rewrite: &Rewrite, size: usize) -> Vec<u8> {
    let mut entry = Vec::with_capacity(LATCH + size);
    entry.resize(LATCH, 0);
    rewrite.build(old, size, &mut entry);
    if is_long(key) {
        let len = u16::try_from(key.bytes.len()).expect("a key has at most 4 KiB");
        entry.extend_from_slice(key.bytes);
        entry.extend_from_slice(&len.to_le_bytes());
    }
    entry
}
