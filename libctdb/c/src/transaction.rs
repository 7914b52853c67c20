//! Persistent databases, and their transactions.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use libctdb::{Result, Transaction};

use crate::context::ctdb_context;
use crate::data::{ctdb_data, non_null, return_handle, return_if_some};
use crate::database::{ctdb_db, db_name};
use crate::error::{ctdb_status, free, status};

/// Preconditions and changes to several records of a persistent database. Every precondition sees
/// the records as they were before the transaction. One thread at a time may use a transaction.
pub struct ctdb_transaction(Transaction);

/// Runs the body of an exported function that adds a step to a transaction.
fn add(
    transaction: Option<&mut ctdb_transaction>,
    step: impl FnOnce(&mut Transaction) -> Result<&mut Transaction>,
) -> ctdb_status {
    status(|| step(&mut non_null(transaction, "transaction")?.0).map(drop))
}

/// Creates a database on every node's disk, and opens it. Only administrators may do so. Such a
/// database supports fetch, watch, store and delete, with transactions in place of locks and
/// pieces.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_create_persistent(
    ctdb: Option<&ctdb_context>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_db>>>>,
) -> ctdb_status {
    let create = || {
        // SAFETY: C passes NULL or a valid string.
        let name = unsafe { db_name(name) }?;
        Ok(Box::new(ctdb_db(non_null(ctdb, "ctdb")?.0.create_persistent(name)?)))
    };
    status(|| return_handle(out, create))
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
    status(|| return_handle(out, || Ok(Box::new(ctdb_transaction(Transaction::new())))))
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

/// Requires a record to have this RSN still. With 0, the record must be missing.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_expect_rsn(
    transaction: Option<&mut ctdb_transaction>,
    key: ctdb_data<'_>,
    rsn: u64,
) -> ctdb_status {
    add(transaction, |it| Ok(it.expect_rsn(key.get("key")?, rsn)))
}

/// Accepts that the preconditions are checked against this site's records alone. Without this, a
/// linked database refuses them.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_transaction_within_site(
    transaction: Option<&mut ctdb_transaction>,
) -> ctdb_status {
    add(transaction, |it| Ok(it.within_site()))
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

/// Commits a transaction. On success, its changes are on the disk of every node whose copy is
/// current. If a precondition does not hold, the call fails with CTDB_ERR_UNMET and changes
/// nothing. Unless `rsn` is NULL, `*rsn` gets the RSN of the records that the transaction stored.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_commit(
    db: Option<&ctdb_db>,
    transaction: Option<&ctdb_transaction>,
    rsn: Option<&mut MaybeUninit<u64>>,
) -> ctdb_status {
    status(|| {
        return_if_some(
            Some(non_null(db, "db")?.0.commit(&non_null(transaction, "transaction")?.0)?),
            rsn,
        );
        Ok(())
    })
}
