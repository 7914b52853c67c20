//! The journal collects the changes to the databases that someone follows.
//!
//! A follower that needs all records gets them in slices, between the changes. Each slice shows the
//! table as it is then, so the follower has one moment of the database once it has the last slice.

use std::collections::BTreeMap;
use std::mem;
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ltdb::persistent::stored::StoredRecord;

use super::frames::SLICE;
use crate::disk::{Fault, Tables};

/// The most bytes of changes that wait for the follower. Beyond that, it reads a database again.
const MAX_BYTES: usize = 64 << 20;

/// What has happened to one database since its last delta.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Delta {
    /// Whether the follower must take the database to be empty before it applies `records`.
    pub starts_over: bool,
    /// Keys and their new values, in order. A record that was deleted has no value.
    pub records: Vec<(Bytes, Option<Bytes>)>,
    /// Whether the follower now has the database as it was after some transaction.
    pub is_whole: bool,
}

#[derive(Default)]
pub struct Journal {
    followed: BTreeMap<DbId, Followed>,
}

#[derive(Default)]
struct Followed {
    delta: Delta,
    /// About how much memory the delta's records take.
    bytes: usize,
    /// The LMDB key after which the follower has yet to get the records, unless it has them all.
    unread_after: Option<Vec<u8>>,
}

impl Followed {
    fn from_start() -> Self {
        let delta = Delta { starts_over: true, ..Delta::default() };
        Self { delta, bytes: 0, unread_after: Some(Vec::new()) }
    }

    fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        const OVERHEAD: usize = 64;
        self.bytes += OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
        // These are copies, because a slice of an entry would keep the whole entry in memory.
        self.delta.records.push((Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice)));
    }

    /// Adds the next slice of the records that the follower lacks.
    fn read_slice(&mut self, tables: &impl Tables, db: DbId, after: &[u8]) -> Result<(), Fault> {
        let (full, mut result) = (self.bytes + SLICE, Ok(()));
        tables.check(db)?;
        tables.scan(db, after, &mut |lmdb_key, entry| {
            let Some(record) = StoredRecord::unpack(lmdb_key, entry) else {
                result = Err(Fault::bad_record());
                return ControlFlow::Break(());
            };
            self.push(record.key, Some(record.value));
            if self.bytes < full {
                return ControlFlow::Continue(());
            }
            self.unread_after = Some(lmdb_key.into());
            ControlFlow::Break(())
        })?;
        result
    }
}

impl Journal {
    /// Follows a database from now on, starting with all its records.
    pub fn follow(&mut self, db: DbId) {
        self.followed.insert(db, Followed::from_start());
    }

    /// All records of `db` have been replaced.
    pub fn start_over(&mut self, db: DbId) {
        self.followed.entry(db).and_modify(|followed| *followed = Followed::from_start());
    }

    pub fn start_all_over(&mut self) {
        self.followed.values_mut().for_each(|followed| *followed = Followed::from_start());
    }

    /// Notes one transaction's changes to `db`.
    pub fn record<'a>(
        &mut self,
        db: DbId,
        changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) {
        // If the follower has yet to get its first slice, the slices will show these changes.
        let Some(followed) = self.followed.get_mut(&db).filter(|it| !it.delta.starts_over) else {
            return;
        };
        changes.for_each(|(key, value)| followed.push(key, value));
        if self.followed.values().map(|it| it.bytes).sum::<usize>() > MAX_BYTES {
            self.start_over(db);
        }
    }

    /// Takes the delta of each database that has one. One that does not `exist` counts as empty.
    pub fn take(
        &mut self,
        tables: &impl Tables,
        exists: impl Fn(DbId) -> bool,
    ) -> Result<Vec<(DbId, Delta)>, Fault> {
        let mut deltas = Vec::new();
        for (&db, followed) in &mut self.followed {
            match followed.unread_after.take() {
                Some(after) if exists(db) => followed.read_slice(tables, db, &after)?,
                None if followed.delta.records.is_empty() => continue,
                _ => {}
            }
            (followed.delta.is_whole, followed.bytes) = (followed.unread_after.is_none(), 0);
            deltas.push((db, mem::take(&mut followed.delta)));
        }
        Ok(deltas)
    }
}
