//! Fair locks, and the holders that make them elections and registries.

use std::mem::MaybeUninit;

use libctdb::{Error, Holder, Lock, LockOptions, Result};

use crate::data::{ctdb_data, ms, non_null, return_handle, return_if_some};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, free, status};
use crate::record::ctdb_record;

/// A fair lock that this client has been granted. Threads may share it. In the child of a fork it is
/// not held, and nothing done with it affects the parent.
pub struct ctdb_lock(pub Lock);

/// How to take a lock. Start from zeroes, as `{.ttl_ms = 5000}` does. Those mean the same as NULL:
/// an exclusive lock with no time to live.
#[repr(C)]
pub struct ctdb_lock_options<'a> {
    /// The lock lapses unless it is renewed this often: at least 100, or 0 for never.
    ttl_ms: u32,
    /// Whether to hold the lock together with others that ask for it shared.
    shared: bool,
    /// Up to 4 KiB that others see in ctdb_get_holders(), such as the holder's address.
    value: ctdb_data<'a>,
    /// Room for later options. It must be zero.
    reserved: [u64; 4],
}

/// The holders of a lock at one moment, oldest first.
pub struct ctdb_holders(pub Vec<Holder>);

/// One holder of a lock.
#[repr(C)]
pub struct ctdb_holder<'a> {
    /// The value that the holder has given.
    value: ctdb_data<'a>,
    /// The holder's fencing token.
    token: u64,
    /// The number of the node that the holder runs on.
    node: u32,
    /// The holder's process id, on that node.
    pid: u32,
    shared: bool,
    /// Room for later fields. The library writes zeroes.
    reserved: [u64; 4],
}

pub fn lock_options(options: Option<&ctdb_lock_options<'_>>, wait_ms: u32) -> Result<LockOptions> {
    let plain = LockOptions::new().wait(ms(wait_ms));
    let Some(&ctdb_lock_options { ttl_ms, shared, value, reserved }) = options else {
        return Ok(plain);
    };
    if reserved != [0; 4] {
        let why = "`options.reserved` is not zero: clear the struct, or upgrade this library";
        return Err(Error::Invalid(why.into()));
    }
    let options = plain.shared(shared).value(value.get("value")?);
    Ok(if ttl_ms == 0 { options } else { options.ttl(ms(ttl_ms)) })
}

/// Takes the lock called `key`. Locks are granted in the order of the calls, and are apart from the
/// record of that key. The holder of an exclusive lock with a value is the leader of an election,
/// and the holders of shared ones are the instances of a service.
///
/// If the lock stays taken for `wait_ms`, this fails with CTDB_ERR_CONFLICT. With CTDB_FOREVER there
/// is no limit.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_acquire(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    options: Option<&ctdb_lock_options<'_>>,
    wait_ms: u32,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_lock>>>>,
) -> ctdb_status {
    let take =
        || non_null(db, "db")?.0.lock_with(key.get("key")?, &lock_options(options, wait_ms)?);
    status(|| return_handle(out, || Ok(Box::new(ctdb_lock(take()?)))))
}

/// Takes the locks of `count` different keys, or none of them, and sets `out[i]` to that of
/// `keys[i]`. They are taken in sorted order, so these calls cannot deadlock with each other.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_lock_acquire_all(
    db: Option<&ctdb_db>,
    keys: *const ctdb_data<'_>,
    count: usize,
    options: Option<&ctdb_lock_options<'_>>,
    wait_ms: u32,
    out: *mut Option<Box<ctdb_lock>>,
) -> ctdb_status {
    status(|| {
        let mut wanted = Vec::new();
        for index in 0..count {
            let slot = out.cast::<MaybeUninit<Option<Box<ctdb_lock>>>>().wrapping_add(index);
            // SAFETY: C passes two arrays of `count` items, or NULL, which fails at index 0.
            let (key, slot) = unsafe { (keys.wrapping_add(index).as_ref(), slot.as_mut()) };
            wanted.push((non_null(slot, "out")?.write(None), non_null(key, "keys")?));
        }
        let wanted = wanted.into_iter().map(|(slot, key)| Ok((key.get("key")?, slot)));
        let mut wanted = wanted.collect::<Result<Vec<_>>>()?;
        wanted.sort_by_key(|(key, _)| *key);
        let (keys, slots): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
        if keys.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(Error::Invalid("`keys` has one key twice".into()));
        }
        let locks = non_null(db, "db")?.0.lock_all(&keys, &lock_options(options, wait_ms)?)?;
        for (slot, lock) in slots.into_iter().zip(locks) {
            *slot = Some(Box::new(ctdb_lock(lock)));
        }
        Ok(())
    })
}

/// The lock's fencing token. It is above that of every earlier grant for the key, except of shared
/// ones if this one is shared too. That holds through lost nodes and restarts.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_token(lock: Option<&ctdb_lock>) -> u64 {
    lock.map_or(0, |lock| lock.0.token())
}

/// Succeeds if no rival can have been granted the lock. With the bypass that takes no system call.
///
/// CTDB_ERR_NOT_LOCKED means that the lock is gone. CTDB_ERR_UNAVAILABLE means that the node does
/// not serve or is about to stop, as in any recovery, and CTDB_ERR_TIMEOUT that the time to live is
/// about to end. After those two, ctdb_lock_renew() tells whether the lock has lasted.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_check(lock: Option<&ctdb_lock>) -> ctdb_status {
    status(|| non_null(lock, "lock")?.0.check())
}

/// Sleeps while the lock is surely held, and so returns an error of ctdb_lock_check() before a
/// rival can be granted. If the lock is still held after `timeout_ms`, this succeeds.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_wait_for_loss(
    lock: Option<&ctdb_lock>,
    timeout_ms: u32,
) -> ctdb_status {
    status(|| non_null(lock, "lock")?.0.wait_for_loss(ms(timeout_ms)))
}

/// Asks the cluster whether the lock has been held all along, and starts its time to live again.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_renew(lock: Option<&ctdb_lock>) -> ctdb_status {
    status(|| non_null(lock, "lock")?.0.renew())
}

/// Releases the lock, or reports CTDB_ERR_NOT_LOCKED if it was gone. The handle must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_release(lock: Option<&ctdb_lock>) -> ctdb_status {
    status(|| non_null(lock, "lock")?.0.release())
}

/// Releases the lock if it is held, and frees it. For a lock from a queue, that does not block.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_lock_free(lock: Option<Box<ctdb_lock>>) {
    free(lock);
}

/// Reads the holders of the lock called `key`. Unless `seen` is NULL, this first waits until they
/// differ from those, and fails with CTDB_ERR_TIMEOUT after `wait_ms`.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_get_holders(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    seen: Option<&ctdb_holders>,
    wait_ms: u32,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_holders>>>>,
) -> ctdb_status {
    let read = || {
        let (db, key) = (&non_null(db, "db")?.0, key.get("key")?);
        seen.map_or_else(|| db.holders(key), |seen| db.watch_holders(key, &seen.0, ms(wait_ms)))
    };
    status(|| return_handle(out, || Ok(Box::new(ctdb_holders(read()?)))))
}

/// Opens the database whose records are the lines of `db`'s locks. An event loop watches a record
/// there, and passes it to ctdb_record_holders().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_attach_lock_records(
    db: Option<&ctdb_db>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_db>>>>,
) -> ctdb_status {
    status(|| return_handle(out, || Ok(Box::new(ctdb_db(non_null(db, "db")?.0.lock_records()?)))))
}

/// Reads the holders in a record of ctdb_attach_lock_records().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_record_holders(
    record: Option<&ctdb_record>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_holders>>>>,
) -> ctdb_status {
    let read = || Ok(Box::new(ctdb_holders(Holder::all_in(non_null(record, "record")?.get()))));
    status(|| return_handle(out, read))
}

/// Writes the holder at `index` to `*out` and returns true, or returns false if there are fewer.
/// Its value lasts as long as `holders`.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_holders_get<'a>(
    holders: Option<&'a ctdb_holders>,
    index: usize,
    out: Option<&mut MaybeUninit<ctdb_holder<'a>>>,
) -> bool {
    let holder = holders.and_then(|holders| holders.0.get(index)).map(|holder| ctdb_holder {
        value: ctdb_data::new(holder.value()),
        token: holder.token(),
        node: holder.node(),
        pid: holder.pid(),
        shared: holder.is_shared(),
        reserved: [0; 4],
    });
    return_if_some(holder, out)
}

/// Frees a list of holders.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_holders_free(holders: Option<Box<ctdb_holders>>) {
    free(holders);
}
