//! Turns increments into ordinary transactions, so that the log needs no new kind of step.
//!
//! The coordinator works each sum out from its own copy, and from what comes earlier in the entry.
//! The transaction expects the value that the sum was made from. So a wrong guess changes nothing,
//! and neither does an increment that is left as it came. Its client then tries by itself.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::data::{MAX_DIGITS, add};
use ctdb_protocol::persistent::{Change, Step};

use crate::disk::Tables;
use crate::format::{Entry, Transaction};
use crate::store::Databases;

pub fn is_increment(transaction: &Transaction) -> bool {
    transaction.change.as_increment().is_some()
}

/// Rewrites the increments in an entry, if `databases` have applied all that comes before it.
pub fn resolve<T: Tables>(entry: &mut Entry, databases: &Databases<T>) {
    if entry.previous != databases.applied() || !entry.transactions.iter().any(is_increment) {
        return;
    }
    let mut values = BTreeMap::<(DbId, Bytes), Option<Bytes>>::new();
    for Transaction { db, change, .. } in &mut entry.transactions {
        if let Some((key, amount)) = change.as_increment() {
            let (key, stored) = (key.clone(), || small_value(databases, *db, key));
            let Some(old) = values.get(&(*db, key.clone())).cloned().or_else(stored) else {
                continue;
            };
            let Ok(sum) = add(old.as_deref(), amount) else { continue };
            values.insert((*db, key.clone()), Some(sum.clone()));
            let expect = Step::Expect { key: key.clone(), value: old };
            *change = Change::Write { steps: vec![expect, Step::Set { key, value: Some(sum) }] };
        } else if let Change::Write { steps } = change
            && let [Step::Set { key, value }] = &steps[..]
        {
            values.insert((*db, key.clone()), value.clone());
        }
    }
}

/// A record's value, unless it is large or cannot be read.
fn small_value<T: Tables>(databases: &Databases<T>, db: DbId, key: &[u8]) -> Option<Option<Bytes>> {
    databases.get(db)?;
    let len = databases.header(db, key).ok()?.map_or(0, |header| header.len as usize);
    let found = (len <= MAX_DIGITS).then(|| databases.fetch(db, key).ok())??;
    Some(found.map(|(_, value)| value))
}
