//! [`Transaction`]: changes to several records of a persistent database, made all or not at all.

use bytes::Bytes;
use ctdb_protocol::persistent::Step;

/// Preconditions and changes, for [`Database::commit`](crate::Database::commit).
///
/// Every precondition sees the records as they were before the transaction. If all hold, the
/// changes are made in order, and no reader sees some without the others. A transaction's encoded
/// size is at most 17 MiB.
///
/// ```no_run
/// use libctdb::{Client, Error, Transaction};
///
/// let users = Client::connect()?.attach("users")?;
/// let old = users.fetch(b"alice")?;
/// let mut rename = Transaction::new();
/// rename.expect_rsn(b"alice", old.rsn()).expect_missing(b"alicia");
/// rename.store(b"alicia", old.bytes()).delete(b"alice");
/// match users.commit(&rename) {
///     Err(Error::Unmet(why)) => println!("another client changed it first: {why}"),
///     result => drop(result?),
/// }
/// # Ok::<(), libctdb::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Transaction(pub(crate) Vec<Step>);

impl Transaction {
    /// A transaction with no steps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires a record to have this value.
    pub fn expect(&mut self, key: &[u8], value: &[u8]) -> &mut Self {
        self.add(Step::Expect { key: copy(key), value: Some(copy(value)) })
    }

    /// Requires that the key has no record.
    pub fn expect_missing(&mut self, key: &[u8]) -> &mut Self {
        self.add(Step::Expect { key: copy(key), value: None })
    }

    /// Requires a record to have this [`rsn`](crate::Record::rsn) still. That is the number of the
    /// transaction that stored it, or 0 if it is missing.
    pub fn expect_rsn(&mut self, key: &[u8], rsn: u64) -> &mut Self {
        self.add(Step::ExpectVersion { key: copy(key), version: rsn })
    }

    /// Accepts that the preconditions are checked against this site's records alone. Another site
    /// of a linked database may pass the same ones, so such a database refuses them without this.
    pub fn within_site(&mut self) -> &mut Self {
        self.add(Step::WITHIN_SITE)
    }

    /// Stores a record.
    pub fn store(&mut self, key: &[u8], value: &[u8]) -> &mut Self {
        self.add(Step::Set { key: copy(key), value: Some(copy(value)) })
    }

    /// Deletes a record. It is no error if there is none.
    pub fn delete(&mut self, key: &[u8]) -> &mut Self {
        self.add(Step::Set { key: copy(key), value: None })
    }

    fn add(&mut self, step: Step) -> &mut Self {
        self.0.push(step);
        self
    }
}

fn copy(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(bytes)
}
