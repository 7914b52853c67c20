//! POSIX byte-range locks.

use std::mem::MaybeUninit;

use libctdb::{Error, RangeLocks, RangeMode, Result};

use crate::data::{ctdb_data, ms, non_null, return_handle};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, free, status};

/// The byte-range locks of one open file, by the rules of fcntl()'s F_OFD_SETLK. One thread at a
/// time may use it.
///
/// A new lock replaces this handle's own on the same bytes, and conflicts only with those of other
/// handles. A length of 0 means all bytes from the offset on. If the locks are lost, with the daemon
/// or because the record is replaced, a later call gives CTDB_ERR_NOT_LOCKED and leaves none.
pub struct ctdb_ranges(RangeLocks);

/// The `mode` of a range that other handles may hold shared too, as with F_RDLCK.
pub const CTDB_RANGE_SHARED: u32 = 16;
/// The `mode` of a range that no other handle may hold, as with F_WRLCK.
pub const CTDB_RANGE_EXCLUSIVE: u32 = 17;

// No mode equals `true`, `false` or a type of fcntl(), so such a mistake is refused.
fn range_mode(mode: u32) -> Result<RangeMode> {
    match mode {
        CTDB_RANGE_SHARED => Ok(RangeMode::Shared),
        CTDB_RANGE_EXCLUSIVE => Ok(RangeMode::Exclusive),
        _ => Err(Error::Invalid("`mode` must be CTDB_RANGE_SHARED or CTDB_RANGE_EXCLUSIVE".into())),
    }
}

/// Makes a handle for POSIX byte-range locks on the file `key`, which holds none yet.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_ranges_new(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_ranges>>>>,
) -> ctdb_status {
    let make = || Ok(Box::new(ctdb_ranges(non_null(db, "db")?.0.range_locks(key.get("key")?))));
    status(|| return_handle(out, make))
}

/// Locks a range, or upgrades or downgrades it. If another handle's lock stays in the way for
/// `wait_ms`, this fails with CTDB_ERR_CONFLICT and changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_ranges_lock(
    ranges: Option<&mut ctdb_ranges>,
    offset: u64,
    length: u64,
    mode: u32,
    wait_ms: u32,
) -> ctdb_status {
    status(|| non_null(ranges, "ranges")?.0.lock(offset, length, range_mode(mode)?, ms(wait_ms)))
}

/// Unlocks whatever this handle holds of a range.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_ranges_unlock(
    ranges: Option<&mut ctdb_ranges>,
    offset: u64,
    length: u64,
) -> ctdb_status {
    status(|| non_null(ranges, "ranges")?.0.unlock(offset, length))
}

/// Fails with CTDB_ERR_CONFLICT if ctdb_ranges_lock() would now, as F_OFD_GETLK tells it.
/// ctdb_last_conflict() and ctdb_byte_range_decode() then give the lock that is in the way.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_ranges_test(
    ranges: Option<&ctdb_ranges>,
    offset: u64,
    length: u64,
    mode: u32,
) -> ctdb_status {
    status(|| {
        let conflict = non_null(ranges, "ranges")?.0.test(offset, length, range_mode(mode)?)?;
        conflict.map_or(Ok(()), |conflict| Err(Error::Conflict(conflict)))
    })
}

/// Unlocks all of the handle's ranges, and frees it.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_ranges_free(ranges: Option<Box<ctdb_ranges>>) {
    free(ranges);
}
