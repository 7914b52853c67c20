//! The handle of a record that was read or locked: its accessors, and the calls that unlock it.

use std::cell::Cell;
use std::mem::MaybeUninit;

use libctdb::{Error, LockedRecord, Record, Result};

use crate::data::{ctdb_data, non_null, return_if_some};
use crate::error::{ctdb_status, status};
use crate::piece::ctdb_piece;

/// A copy of a record as it was at one moment, and its lock if it was fetched with one.
/// The bytes that it gives out last until it is freed.
pub enum ctdb_record {
    Read(Record),
    Locked(LockedRecord),
}

thread_local! {
    /// The last handle that was freed, so that the next one needs no allocation.
    static SPARE: Cell<Option<Box<ctdb_record>>> = const { Cell::new(None) };
}

impl ctdb_record {
    /// Moves the record into a handle, which is this thread's spare one if it has any.
    #[inline]
    pub fn boxed(self) -> Box<Self> {
        match SPARE.try_with(Cell::take) {
            Ok(Some(mut spare)) => {
                *spare = self;
                spare
            }
            _ => Box::new(self),
        }
    }

    /// Takes the record out of its handle, and keeps the handle as this thread's spare.
    #[inline]
    fn unboxed(mut self: Box<Self>) -> Self {
        let contents = std::mem::replace(&mut *self, Self::Read(Record::default()));
        let _ = SPARE.try_with(|spare| spare.set(Some(self)));
        contents
    }

    #[inline]
    pub fn into_locked(handle: Option<Box<Self>>) -> Result<LockedRecord> {
        match non_null(handle, "record")?.unboxed() {
            Self::Locked(locked) => Ok(locked),
            Self::Read(_) => Err(Error::Invalid("the record was fetched without its lock".into())),
        }
    }

    pub fn get(&self) -> &Record {
        match self {
            Self::Read(record) => record,
            Self::Locked(locked) => locked,
        }
    }
}

/// Whether the record exists, which it does if it has a value, even an empty one, or a piece.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_exists(record: Option<&ctdb_record>) -> bool {
    record.is_some_and(|record| record.get().exists())
}

/// If the record has a value, writes it to `*out` and returns true.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_value<'a>(
    record: Option<&'a ctdb_record>,
    out: Option<&mut MaybeUninit<ctdb_data<'a>>>,
) -> bool {
    return_if_some(record.and_then(|record| record.get().value()).map(ctdb_data::new), out)
}

/// The value and the data of every piece, end to end.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_bytes(record: Option<&ctdb_record>) -> ctdb_data<'_> {
    ctdb_data::new(record.map_or(&[], |record| record.get().bytes()))
}

/// The record sequence number, which grows with each change. See ctdb_watch().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_rsn(record: Option<&ctdb_record>) -> u64 {
    record.map_or(0, |record| record.get().rsn())
}

/// How many pieces the record has.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_piece_count(record: Option<&ctdb_record>) -> usize {
    record.map_or(0, |record| record.get().pieces().len())
}

/// If the record has a piece at `index`, writes it to `*out` and returns true. The oldest is at 0.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_piece<'a>(
    record: Option<&'a ctdb_record>,
    index: usize,
    out: Option<&mut MaybeUninit<ctdb_piece<'a>>>,
) -> bool {
    return_if_some(record.and_then(|record| record.get().piece(index)).map(ctdb_piece::new), out)
}

/// Frees a record. A locked one is unlocked, unchanged.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_free(record: Option<Box<ctdb_record>>) {
    status(|| {
        drop(record.map(ctdb_record::unboxed));
        Ok(())
    });
}

/// Replaces a locked record, its pieces included, with `*value`. If `value` is NULL, deletes it.
/// Whatever the result, the record is unlocked and freed.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_store_unlock(
    record: Option<Box<ctdb_record>>,
    value: Option<&ctdb_data<'_>>,
) -> ctdb_status {
    status(|| {
        with_own_value(record, value, |locked, value| match value {
            Some(value) => locked.store(value),
            None => locked.delete(),
        })
    })
}

/// Unlocks and frees a record. Unlike ctdb_record_free(), this reports a lock that had expired
/// or was lost.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_unlock(record: Option<Box<ctdb_record>>) -> ctdb_status {
    status(|| ctdb_record::into_locked(record)?.unlock())
}

/// Calls `release` with a locked record and its new value. If the value points into the record,
/// which `release` frees, then the value is copied first.
#[inline]
pub fn with_own_value(
    record: Option<Box<ctdb_record>>,
    value: Option<&ctdb_data<'_>>,
    release: impl FnOnce(LockedRecord, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let locked = ctdb_record::into_locked(record)?;
    match value.map(|value| value.get("value")).transpose()? {
        Some(value) if locked.bytes().as_ptr_range().contains(&value.as_ptr()) => {
            release(locked, Some(&Vec::from(value)))
        }
        value => release(locked, value),
    }
}
