//! The atomic changes, blocking and through a queue.

use std::mem::MaybeUninit;

use libctdb::{Error, Expect, Operation, Result};

use crate::data::{ctdb_data, non_null, return_if_some};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, status};
use crate::queue::{ctdb_queue, submit};

/// What a record must be like for ctdb_store_if() to go ahead. Make it with one of the ctdb_if_*()
/// functions, since its fields are the library's own.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ctdb_expect<'a> {
    kind: u32,
    bytes: ctdb_data<'a>,
    number: u64,
}

const VALUE: u32 = 1;
const RSN: u32 = 2;

impl<'a> ctdb_expect<'a> {
    fn get(self) -> Result<Expect<'a>, Error> {
        match self.kind {
            VALUE => Ok(Expect::Value(self.bytes.get("expect")?)),
            RSN => Ok(Expect::Rsn(self.number)),
            _ => Err(Error::Invalid("`expect` must come from a ctdb_if_*() function".into())),
        }
    }
}

/// Expects a record to have no value and no pieces.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_if_missing<'a>() -> ctdb_expect<'a> {
    ctdb_if_rsn(0)
}

/// Expects a record to have this value.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_if_value(value: ctdb_data<'_>) -> ctdb_expect<'_> {
    ctdb_expect { kind: VALUE, bytes: value, number: 0 }
}

/// Expects a record to have this RSN still.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_if_rsn<'a>(rsn: u64) -> ctdb_expect<'a> {
    ctdb_expect { kind: RSN, bytes: ctdb_data::default(), number: rsn }
}

/// Replaces a record with `value` if it is as expected, or fails with CTDB_ERR_UNMET.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_store_if(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
    expect: ctdb_expect<'_>,
) -> ctdb_status {
    status(|| non_null(db, "db")?.0.store_if(key.get("key")?, value.get("value")?, expect.get()?))
}

/// Deletes a record if it is as expected, or fails with CTDB_ERR_UNMET.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_delete_if(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    expect: ctdb_expect<'_>,
) -> ctdb_status {
    status(|| non_null(db, "db")?.0.delete_if(key.get("key")?, expect.get()?))
}

/// Adds `amount` to a record's decimal value, and writes the sum to `*sum` unless that is NULL. A
/// missing value counts as 0. A value that is no number, or an overflow, gives CTDB_ERR_INVALID.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_increment(
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    amount: i64,
    sum: Option<&mut MaybeUninit<i64>>,
) -> ctdb_status {
    status(|| {
        return_if_some(Some(non_null(db, "db")?.0.increment(key.get("key")?, amount)?), sum);
        Ok(())
    })
}

/// Starts a ctdb_store_if().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_store_if(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
    expect: ctdb_expect<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::StoreIf(value.get("value")?, expect.get()?)))
}

/// Starts a ctdb_delete_if().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_delete_if(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    expect: ctdb_expect<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::DeleteIf(expect.get()?)))
}

/// Starts a ctdb_increment(). Its event has a record whose value is the sum, in decimal.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_increment(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    amount: i64,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Increment(amount)))
}
