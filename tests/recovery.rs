//! Real nodes fail, leave, join and lose their storage.

mod recovery {
    mod loss;
    mod membership;
    mod storage;
}

use std::ops::Range;

use libctdb::Database;

/// Stores `value` under each of the keys.
fn fill(db: &Database, keys: Range<u32>, value: &[u8]) {
    keys.for_each(|key| db.store(&key.to_be_bytes(), value).unwrap());
}

#[track_caller]
fn assert_all(db: &Database, keys: Range<u32>, value: Option<&[u8]>) {
    for key in keys {
        assert_eq!(db.fetch(&key.to_be_bytes()).unwrap().value(), value, "key {key}");
    }
}
