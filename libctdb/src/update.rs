//! The atomic changes of a [`Database`]: conditional stores and deletes, and increments.

use ctdb_protocol::data::{Expect, Update};

use crate::database::Database;
use crate::error::Result;
use crate::record::Record;
use crate::task;

impl Database {
    /// Replaces a record with `value` if it is as expected, or fails with
    /// [`Error::Unmet`](crate::Error::Unmet). The value and an expected one share the limit of
    /// [`MAX_RECORD`](crate::MAX_RECORD), less up to 10 bytes.
    ///
    /// ```no_run
    /// use libctdb::{Client, Expect};
    ///
    /// let db = Client::connect()?.attach("example")?;
    /// db.store_if(b"job/7", b"queued", Expect::Missing)?;
    /// db.store_if(b"job/7", b"running", Expect::Value(b"queued"))?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn store_if(&self, key: &[u8], value: &[u8], expect: Expect<'_>) -> Result<()> {
        self.update(key, Update::Put(expect, Some(value))).map(drop)
    }

    /// Deletes a record if it is as expected, or fails with [`Error::Unmet`](crate::Error::Unmet).
    pub fn delete_if(&self, key: &[u8], expect: Expect<'_>) -> Result<()> {
        self.update(key, Update::Put(expect, None)).map(drop)
    }

    /// Adds `amount` to a record's decimal value, and returns the sum. A missing value counts as 0.
    /// Like a store, this replaces the record's pieces too.
    ///
    /// It fails with [`Error::Invalid`](crate::Error::Invalid) if the value is no number, or the
    /// sum would overflow.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let visits = db.increment(b"visits", 1)?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn increment(&self, key: &[u8], amount: i64) -> Result<i64> {
        task::sum(&self.update(key, Update::Add(amount))?)
    }

    fn update(&self, key: &[u8], update: Update<'_>) -> Result<Record> {
        let (mut data, mut record) = (Vec::new(), Record::default());
        self.call(self.update_args(key, update, &mut data), &mut record)?;
        Ok(record)
    }
}
