//! Collects one page of a sorted listing from sources that are in any order.

use std::collections::BTreeMap;

use bytes::Bytes;

/// The most bytes in a page. Each key counts for `KEY_COST` more.
const MAX_BYTES: usize = 256 << 10;
const KEY_COST: usize = 32;

/// The keys that start with `prefix`, and come after `after`.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the type's text covers its fields")]
pub struct KeyRange {
    pub prefix: Bytes,
    pub after: Option<Bytes>,
}

impl KeyRange {
    /// No key in the range is lower than this.
    pub fn start(&self) -> &[u8] {
        self.after.as_deref().unwrap_or_default().max(&self.prefix)
    }

    /// Whether `key` has yet to be listed, whatever its prefix.
    pub fn is_ahead(&self, key: &[u8]) -> bool {
        self.after.as_deref().is_none_or(|after| key > after)
    }

    /// Whether `key` is in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        key.starts_with(&self.prefix) && self.is_ahead(key)
    }

    /// Whether every key that starts with `stem`, or is higher, comes after the range.
    pub fn ends_before(&self, stem: &[u8]) -> bool {
        stem > &self.prefix[..] && !stem.starts_with(&self.prefix)
    }
}

/// What a node can tell about a record. Where two nodes differ, the greater counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    /// The record may exist. Only a fetch would tell.
    Unknown = 0,
    /// The record's DMASTER has found it vacant.
    Missing = 1,
    /// The record's DMASTER has found that it exists.
    Exists = 2,
}

/// The lowest keys of a range.
#[derive(Default)]
pub struct KeyPage {
    keys: BTreeMap<Bytes, Presence>,
    bytes: usize,
    end: Option<Bytes>,
}

impl KeyPage {
    /// Adds a key. If the page is then too large, it ends earlier.
    pub fn add(&mut self, key: &[u8], presence: Presence) {
        if let Some(known) = self.keys.get_mut(key) {
            *known = presence.max(*known);
        } else if !self.ends_before(key) {
            self.bytes += KEY_COST + key.len();
            self.keys.insert(Bytes::copy_from_slice(key), presence);
        }
        while self.bytes > MAX_BYTES {
            self.drop_last();
            self.end = self.keys.keys().next_back().cloned();
        }
    }

    /// Ends the page at `end` or earlier, since some source has not been read beyond that.
    pub fn end_at(&mut self, end: &[u8]) {
        if !self.ends_before(end) {
            self.end = Some(Bytes::copy_from_slice(end));
            while self.keys.keys().next_back().is_some_and(|last| last > end) {
                self.drop_last();
            }
        }
    }

    /// Whether `key` belongs to a later page.
    pub fn ends_before(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_some_and(|end| end < key)
    }

    /// The keys in order, and what the next page comes after, if there is one.
    pub fn finish(self) -> (impl Iterator<Item = (Bytes, Presence)>, Option<Bytes>) {
        (self.keys.into_iter(), self.end)
    }

    fn drop_last(&mut self) {
        self.bytes -= self.keys.pop_last().map_or(0, |(key, _)| KEY_COST + key.len());
    }
}

/// The highest string below `bytes` that LMDB takes as a key. A scan that starts after it meets
/// `bytes` first.
pub fn just_before(mut bytes: Vec<u8>) -> Vec<u8> {
    const MAX_LMDB_KEY: usize = 511;
    if let Some(last @ 1..) = bytes.pop() {
        bytes.push(last - 1);
        bytes.resize(bytes.len().max(MAX_LMDB_KEY), 0xff);
    }
    bytes
}
