//! Lists and watches the records under a prefix.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use libctdb::{Error, Keys, WatchEvent, Watcher};

use crate::data::{ctdb_data, ms, non_null, return_handle};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, free, status};
use crate::record::ctdb_record;

/// A sorted listing of a database's keys. One thread at a time may use it.
pub struct ctdb_keys {
    keys: Keys,
    last: Option<Vec<u8>>,
}

/// The records under a prefix, and their changes. One thread at a time may use it.
pub struct ctdb_watcher {
    watcher: Watcher,
    last_key: Vec<u8>,
}

/// What a watcher has to report. A program should skip kinds that it does not know.
#[repr(C)]
pub enum ctdb_change_kind {
    /// The key now has this record. If it was deleted, ctdb_record_exists() is false.
    CTDB_CHANGED = 1,
    /// Every record that existed has been reported, and changes follow.
    CTDB_CAUGHT_UP = 2,
    /// Changes may have been missed, so forget all records. Those that exist are reported again.
    CTDB_FELL_BEHIND = 3,
}

/// One report of a watcher.
#[repr(C)]
pub struct ctdb_change<'a> {
    kind: ctdb_change_kind,
    /// The bytes last until the next call on the watcher.
    key: ctdb_data<'a>,
    /// For CTDB_CHANGED, a record for the caller to free. Otherwise NULL.
    record: Option<Box<ctdb_record>>,
    /// Room for later fields. The library writes zeroes.
    reserved: [u64; 4],
}

/// Starts to list the keys that start with `prefix`, in order. This is no snapshot: a record that
/// exists throughout comes exactly once, and one that is missing throughout never comes.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_list(
    db: Option<&ctdb_db>,
    prefix: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_keys>>>>,
) -> ctdb_status {
    let list = || Ok(non_null(db, "db")?.0.list(prefix.get("prefix")?));
    status(|| return_handle(out, || list().map(|keys| Box::new(ctdb_keys { keys, last: None }))))
}

/// Starts the listing again, with the first key that is higher than `key`.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_keys_after(keys: Option<&mut ctdb_keys>, key: ctdb_data<'_>) -> ctdb_status {
    status(|| {
        let listing = non_null(keys, "keys")?;
        listing.keys = listing.keys.clone().after(key.get("key")?);
        Ok(())
    })
}

/// Sets `*found` to whether there is another key, and `*key` to that key. Its bytes last until the
/// next call on the listing. After an error, the next call tries again.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_keys_next<'a>(
    keys: Option<&'a mut ctdb_keys>,
    key: Option<&mut MaybeUninit<ctdb_data<'a>>>,
    found: Option<&mut MaybeUninit<bool>>,
) -> ctdb_status {
    status(|| {
        let found = non_null(found, "found")?.write(false);
        let (listing, key) = (non_null(keys, "keys")?, non_null(key, "key")?);
        listing.last = listing.keys.try_next()?;
        *found = listing.last.is_some();
        key.write(ctdb_data::new(listing.last.as_deref().unwrap_or_default()));
        Ok(())
    })
}

/// Frees a listing.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_keys_free(keys: Option<Box<ctdb_keys>>) {
    free(keys);
}

/// Makes a watcher. It reports each record whose key starts with `prefix`, then CTDB_CAUGHT_UP, and
/// then each change. Quick changes of one key may come as one, and its last state always comes.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_watch_prefix(
    db: Option<&ctdb_db>,
    prefix: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_watcher>>>>,
) -> ctdb_status {
    let watch = || {
        let watcher = non_null(db, "db")?.0.watch_prefix(prefix.get("prefix")?)?;
        Ok(Box::new(ctdb_watcher { watcher, last_key: Vec::new() }))
    };
    status(|| return_handle(out, watch))
}

/// Writes the next report to `*out`, or fails with CTDB_ERR_TIMEOUT if none comes in `timeout_ms`.
/// No error loses a change: the next call tries again.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_watcher_next<'a>(
    watcher: Option<&'a mut ctdb_watcher>,
    timeout_ms: u32,
    out: Option<&mut MaybeUninit<ctdb_change<'a>>>,
) -> ctdb_status {
    use ctdb_change_kind::*;
    status(|| {
        let (handle, out) = (non_null(watcher, "watcher")?, non_null(out, "out")?);
        let (kind, key, record) = match handle.watcher.wait(ms(timeout_ms))? {
            Some(WatchEvent::Changed { key, record, .. }) => (CTDB_CHANGED, key, Some(record)),
            Some(WatchEvent::CaughtUp) => (CTDB_CAUGHT_UP, Vec::new(), None),
            Some(_) => (CTDB_FELL_BEHIND, Vec::new(), None),
            None => return Err(Error::Timeout("no record has changed".into())),
        };
        handle.last_key = key;
        let record = record.map(|record| ctdb_record::Read(record).boxed());
        out.write(ctdb_change {
            kind,
            key: ctdb_data::new(&handle.last_key),
            record,
            reserved: [0; 4],
        });
        Ok(())
    })
}

/// Returns the descriptor to watch for reading, or -1 for NULL. Before sleeping on it, call
/// ctdb_watcher_next() until that times out.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_watcher_fd(watcher: Option<&ctdb_watcher>) -> c_int {
    watcher.map_or(-1, |handle| handle.watcher.as_raw_fd())
}

/// Frees a watcher.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_watcher_free(watcher: Option<Box<ctdb_watcher>>) {
    free(watcher);
}
