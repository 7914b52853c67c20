//! A record's key, kept for as long as some request for the record is under way.

use std::hash::{Hash, Hasher};

use bytes::Bytes;
use ctdb_protocol::message::Entry;
use ctdb_protocol::{DbId, KeyHash};
use ltdb::Key;

/// A [`Key`] that owns its bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnedKey {
    pub hash: KeyHash,
    pub db: DbId,
    pub bytes: Bytes,
}

impl OwnedKey {
    pub fn new(db: DbId, bytes: Bytes) -> Self {
        Self { hash: KeyHash::of(db, &bytes), db, bytes }
    }

    pub fn borrowed(&self) -> Key<'_> {
        Key { db: self.db, bytes: &self.bytes, hash: self.hash }
    }

    /// An entry for a batch, which says `about` of this record.
    pub fn entry<T>(self, about: T) -> Entry<T> {
        Entry { db: self.db, key: self.bytes, about }
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key) -> Self {
        Self { hash: key.hash, db: key.db, bytes: Bytes::copy_from_slice(key.bytes) }
    }
}

impl<T> From<&Entry<T>> for OwnedKey {
    fn from(entry: &Entry<T>) -> Self {
        Self::new(entry.db, entry.key.clone())
    }
}

impl Hash for OwnedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash.0);
    }
}
