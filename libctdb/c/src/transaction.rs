//! Persistent databases, and their transactions.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use libctdb::{Result, Transaction};

use crate::context::ctdb_context;
use crate::data::{ctdb_data, give, need, offer};
use crate::database::{ctdb_db, db_name};
use crate::error::{ctdb_status, free, status};

/// Preconditions and changes to several records of a persistent database. Every precondition sees
/// the records as they were before it. One thread may use it at a time.
pub struct ctdb_transaction(Transaction);

fn add(
    transaction: Option<&mut ctdb_transaction>,
    step: impl FnOnce(&mut Transaction) -> Result<&mut Transaction>,
) -> ctdb_status {
    status(|| step(&mut need(transaction, "transaction")?.0).map(drop))
}

/// Creates a database on every node's disk, and opens it. Only administrators may. It has fetch,
/// watch, store and delete, and transactions in place of locks and pieces.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_create_persistent(
    ctdb: Option<&ctdb_context>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_db>>>>,
) -> ctdb_status {
    let create = || {
        // SAFETY: C vouches for the string.
        let name = unsafe { db_name(name) }?;
        Ok(Box::new(ctdb_db(need(ctdb, "ctdb")?.0.create_persistent(name)?)))
    };
    status(|| give(out, create))
}

/// Whether the database is persistent.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_is_persistent(db: Option<&ctdb_db>) -> bool {
    db.is_some_and(|db| db.0.is_persistent())
}

/// Makes a transaction with no steps.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_new(
    out: Option<&mut MaybeUninit<Option<Box<ctdb_transaction>>>>,
) -> ctdb_status {
    status(|| give(out, || Ok(Box::new(ctdb_transaction(Transaction::new())))))
}

/// Frees a transaction, whether or not it was committed.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_free(transaction: Option<Box<ctdb_transaction>>) {
    free(transaction);
}

/// Requires a record to have this value.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_expect(
    transaction: Option<&mut ctdb_transaction>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
) -> ctdb_status {
    add(transaction, |it| Ok(it.expect(key.get("key")?, value.get("value")?)))
}

/// Requires a record to have this RSN still. With 0, it must be missing.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_expect_rsn(
    transaction: Option<&mut ctdb_transaction>,
    key: ctdb_data<'_>,
    rsn: u64,
) -> ctdb_status {
    add(transaction, |it| Ok(it.expect_rsn(key.get("key")?, rsn)))
}

/// Adds a store to the transaction.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_store(
    transaction: Option<&mut ctdb_transaction>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
) -> ctdb_status {
    add(transaction, |it| Ok(it.store(key.get("key")?, value.get("value")?)))
}

/// Adds a delete to the transaction.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_delete(
    transaction: Option<&mut ctdb_transaction>,
    key: ctdb_data<'_>,
) -> ctdb_status {
    add(transaction, |it| Ok(it.delete(key.get("key")?)))
}

/// Puts all the changes on every current copy's disk, or fails with CTDB_ERR_UNMET and makes none.
/// `rsn`, which may be NULL, gets the RSN of the records that it stored.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_commit(
    db: Option<&ctdb_db>,
    transaction: Option<&ctdb_transaction>,
    rsn: Option<&mut MaybeUninit<u64>>,
) -> ctdb_status {
    status(|| {
        offer(Some(need(db, "db")?.0.commit(&need(transaction, "transaction")?.0)?), rsn);
        Ok(())
    })
}
