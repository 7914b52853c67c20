//! [`Keys`]: a sorted listing of a database, which is fetched a page at a time.

use std::vec;

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest};

use crate::database::Database;
use crate::error::{Error, Result};

/// The keys of a database in ascending order of their bytes: see [`Database::list`].
///
/// It holds one page of at most 256 KiB. As an iterator it ends after an error, and
/// [`after`](Self::after) can resume it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Keys {
    db: Database,
    prefix: Bytes,
    /// Each key, and whether its record is known to exist.
    page: vec::IntoIter<(Bytes, bool)>,
    /// What the next page comes after, unless it is the first.
    after: Option<Bytes>,
    has_more: bool,
}

impl Database {
    /// Lists the keys that start with `prefix`, in order.
    ///
    /// This is no snapshot. A record that exists throughout comes exactly once, however it moves
    /// and whatever recovery cuts in, and one that is missing throughout never comes.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// for key in db.list(b"job/") {
    ///     println!("{}", key?.escape_ascii());
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn list(&self, prefix: &[u8]) -> Keys {
        let (db, prefix) = (self.clone(), Bytes::copy_from_slice(prefix));
        Keys { db, prefix, page: vec::IntoIter::default(), after: None, has_more: true }
    }
}

impl Keys {
    /// Starts the listing again, with the first key that is higher than `key`.
    pub fn after(self, key: &[u8]) -> Self {
        Self { after: Some(Bytes::copy_from_slice(key)), ..self.db.list(&self.prefix) }
    }

    /// The next key, if there is one. After an error, the next call tries again.
    pub fn try_next(&mut self) -> Result<Option<Vec<u8>>> {
        loop {
            while let Some((key, is_known)) = self.page.as_slice().first() {
                let exists = *is_known || self.db.fetch(key)?.exists();
                if let Some((key, _)) = self.page.next().filter(|_| exists) {
                    return Ok(Some(key.into()));
                }
            }
            if !self.has_more {
                return Ok(None);
            }
            let (prefix, after) = (self.prefix.clone(), self.after.clone());
            let request =
                DataRequest::List { prefix, after, is_persistent: self.db.is_persistent() };
            let DataReply::Keys { keys, next } = self.db.client().ask(self.db.id(), &request)?
            else {
                return Err(Error::unexpected_answer());
            };
            (self.page, self.has_more, self.after) = (keys.into_iter(), next.is_some(), next);
        }
    }
}

impl Iterator for Keys {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.try_next().inspect_err(|_| (self.page, self.has_more) = Default::default()).transpose()
    }
}
