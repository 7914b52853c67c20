//! The blocking operations on records.

use std::borrow::Cow;
use std::ffi::c_char;
use std::mem::MaybeUninit;

use libctdb::{Condition, Database, Error, Result};

use crate::context::ctdb_context;
use crate::data::{c_string, ctdb_data, ms, non_null, return_handle};
use crate::error::{ctdb_status, free, status};
use crate::record::ctdb_record;

/// A named set of records that the whole cluster shares, and the timeouts to use on it.
pub struct ctdb_db(pub Database);

impl ctdb_db {
    /// The database, set to wait `wait_ms` for an append's condition.
    #[inline]
    pub fn waiting(db: Option<&Self>, wait_ms: u32) -> Result<Cow<'_, Database>> {
        let db = &non_null(db, "db")?.0;
        Ok(if wait_ms == 0 { Cow::Borrowed(db) } else { Cow::Owned(db.with_wait(ms(wait_ms))) })
    }
}

/// # Safety
///
/// `name` is NULL, or a valid string that outlives the result.
pub unsafe fn db_name<'a>(name: *const c_char) -> Result<&'a str> {
    // SAFETY: the caller passes NULL or a valid string.
    let name = str::from_utf8(non_null(unsafe { c_string(name) }, "name")?);
    name.map_err(|_| Error::Invalid("a database's name must be UTF-8".into()))
}

/// Opens the database called `name`: 1 to 255 bytes of UTF-8. Unless a persistent one has been
/// created by that name, it is temporary, and starts out empty.
/// Each call gives a new handle, with timeouts of its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_attach(
    ctdb: Option<&ctdb_context>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_db>>>>,
) -> ctdb_status {
    let attach = || {
        // SAFETY: C passes NULL or a valid string.
        let name = unsafe { db_name(name) }?;
        Ok(Box::new(ctdb_db(non_null(ctdb, "ctdb")?.0.attach(name)?)))
    };
    status(|| return_handle(out, attach))
}

/// Frees a database's handle. Its records, and this client's pieces on them, stay.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_detach(db: Option<Box<ctdb_db>>) {
    free(db);
}

/// Sets how long this handle's calls wait for a locked record. The default is 30,000, and 0 fails
/// at once. No other thread may be using the handle.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_set_timeout(db: Option<&mut ctdb_db>, timeout_ms: u32) -> ctdb_status {
    status(|| non_null(db, "db").map(|db| db.0 = db.0.with_timeout(ms(timeout_ms))))
}

/// Sets after how many milliseconds this handle's record locks expire. The default is 10,000.
/// No other thread may be using the handle.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_set_lock_timeout(db: Option<&mut ctdb_db>, timeout_ms: u32) -> ctdb_status {
    status(|| non_null(db, "db").map(|db| db.0 = db.0.with_lock_timeout(ms(timeout_ms))))
}

/// Reads a record, even while it is locked. A missing one is no error: see ctdb_record_exists().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_fetch(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_record>>>>,
) -> ctdb_status {
    let fetch = || non_null(db, "db")?.0.fetch(key.get("key")?);
    status(|| return_handle(out, || Ok(ctdb_record::Read(fetch()?).boxed())))
}

/// Reads a record once its RSN is no longer `seen`, or fails with CTDB_ERR_TIMEOUT.
/// The call may also give a record whose contents are unchanged, for example after a recovery.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_watch(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    seen: u64,
    wait_ms: u32,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_record>>>>,
) -> ctdb_status {
    let watch = || non_null(db, "db")?.0.watch(key.get("key")?, seen, ms(wait_ms));
    status(|| return_handle(out, || Ok(ctdb_record::Read(watch()?).boxed())))
}

/// Locks a record, which need not exist, and reads it. The lock keeps out every store, delete,
/// append and other lock, until ctdb_store_unlock(), ctdb_unlock() or ctdb_record_free().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_fetch_locked(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_record>>>>,
) -> ctdb_status {
    let lock = || non_null(db, "db")?.0.fetch_locked(key.get("key")?);
    status(|| return_handle(out, || Ok(ctdb_record::Locked(lock()?).boxed())))
}

/// Replaces a record, its pieces included, with `value`.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_store(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
) -> ctdb_status {
    status(|| non_null(db, "db")?.0.store(key.get("key")?, value.get("value")?))
}

/// Deletes a record, its pieces included. It is no error if there is none.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_delete(db: Option<&ctdb_db>, key: ctdb_data<'_>) -> ctdb_status {
    status(|| non_null(db, "db")?.0.delete(key.get("key")?))
}

/// Adds a piece to a record once the condition admits it, or fails with CTDB_ERR_CONFLICT after
/// `wait_ms`. The piece stays until this client removes it or is gone, or the record is replaced.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_conditional_append(
    db: Option<&ctdb_db>,
    condition_id: u32,
    key: ctdb_data<'_>,
    data: ctdb_data<'_>,
    wait_ms: u32,
) -> ctdb_status {
    let condition = Condition::custom(condition_id);
    status(|| ctdb_db::waiting(db, wait_ms)?.append(key.get("key")?, condition, data.get("data")?))
}

/// Removes the oldest piece that this client appended with this condition and data, or fails with
/// CTDB_ERR_NOT_HELD. Appends that were waiting for it to go are then granted.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_remove_and_trigger(
    db: Option<&ctdb_db>,
    condition_id: u32,
    key: ctdb_data<'_>,
    data: ctdb_data<'_>,
) -> ctdb_status {
    let condition = Condition::custom(condition_id);
    status(|| non_null(db, "db")?.0.remove(key.get("key")?, condition, data.get("data")?))
}
