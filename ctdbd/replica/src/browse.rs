//! The reads that cover many keys: a page of a listing, and the keys that have changed.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::data::{DataReply, KeyPage, KeyRange, Presence, just_before};
use ltdb::persistent::stored::{self, FIRST_HASHED, LONGEST_PLAIN};

use crate::disk::{Fault, Tables};
use crate::store::Databases;

/// One step of a listing reads about this many bytes. Each record counts for `RECORD_COST` more.
const SLICE_BYTES: usize = 512 << 10;
const RECORD_COST: usize = 128;

pub enum Browse {
    Page {
        range: KeyRange,
        page: KeyPage,
        /// Where the scan of the long keys goes on, once it has begun.
        long_keys_after: Option<Vec<u8>>,
    },
    Changes {
        prefix: Bytes,
        position: Option<u64>,
    },
}

pub enum Progress {
    Done(DataReply),
    /// Another step can follow at once.
    More,
    /// Nothing has changed so far.
    Waits,
}

impl Browse {
    /// Does a bounded step. Unless the read `may_wait`, it ends even if nothing has changed.
    pub fn step<T: Tables>(
        &mut self,
        databases: &mut Databases<T>,
        db: DbId,
        may_wait: bool,
    ) -> Result<Progress, Fault> {
        match self {
            Self::Page { range, page, long_keys_after } => {
                let tables = &databases.tables;
                tables.check(db)?;
                if long_keys_after.is_none() {
                    add_short_keys(tables, db, range, page)?;
                }
                let after = long_keys_after.take().unwrap_or(FIRST_HASHED.into());
                *long_keys_after = add_long_keys(tables, db, &after, range, page)?;
                if long_keys_after.is_some() {
                    return Ok(Progress::More);
                }
                let (keys, next) = std::mem::take(page).finish();
                let keys = keys.map(|(key, _)| (key, true)).collect();
                Ok(Progress::Done(DataReply::Keys { keys, next }))
            }
            Self::Changes { prefix, position } => {
                let end = databases.recent.start();
                let found = position.map(|from| databases.recent.read(from, db, prefix));
                let (missed, (items, reached)) = match found {
                    Some(Some((keys, reached))) if keys.is_empty() && may_wait => {
                        *position = Some(reached);
                        return Ok(if reached == end { Progress::Waits } else { Progress::More });
                    }
                    Some(Some(found)) => (0, found),
                    Some(None) => (1, (Vec::new(), end)),
                    None => (0, (Vec::new(), end)),
                };
                Ok(Progress::Done(DataReply::Items { missed, items, position: reached }))
            }
        }
    }
}

/// Short keys are stored in order, so the page ends where one slice of them does.
fn add_short_keys(
    tables: &impl Tables,
    db: DbId,
    range: &KeyRange,
    page: &mut KeyPage,
) -> Result<(), Fault> {
    let start = &range.start()[..range.start().len().min(LONGEST_PLAIN)];
    let (mut bytes, mut result) = (0, Ok(()));
    tables.scan(db, &just_before(stored::lmdb_key(start)), &mut |lmdb_key, entry| {
        if lmdb_key >= FIRST_HASHED {
            return Break(());
        }
        let Some(key) = stored::key_of(lmdb_key, entry) else {
            result = Err(Fault::bad_record());
            return Break(());
        };
        bytes += RECORD_COST + entry.len();
        if range.contains(key) {
            page.add(key, Presence::Exists);
            if bytes >= SLICE_BYTES {
                page.end_at(key);
                return Break(());
            }
        }
        if range.ends_before(key) || page.ends_before(key) { Break(()) } else { Continue(()) }
    })?;
    result
}

/// Long keys are stored under their hashes, so each page must look at all of them. Returns where
/// to go on, if this slice has not reached the last.
fn add_long_keys(
    tables: &impl Tables,
    db: DbId,
    after: &[u8],
    range: &KeyRange,
    page: &mut KeyPage,
) -> Result<Option<Vec<u8>>, Fault> {
    let (mut bytes, mut result) = (0, Ok(None));
    tables.scan(db, after, &mut |lmdb_key, entry| {
        bytes += RECORD_COST + entry.len();
        match stored::key_of(lmdb_key, entry) {
            None => result = Err(Fault::bad_record()),
            Some(key) => {
                if range.contains(key) {
                    page.add(key, Presence::Exists);
                }
                result = Ok((bytes >= SLICE_BYTES).then(|| lmdb_key.into()));
            }
        }
        if matches!(result, Ok(None)) { Continue(()) } else { Break(()) }
    })?;
    result
}
