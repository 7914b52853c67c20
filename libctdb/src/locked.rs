//! A record's lock, and the ways to release it.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use arc_swap::Guard;
use ctdb_protocol::message::Op;
use ctdb_protocol::{DbId, KeyHash};
use ltdb::Key;

use crate::link::{Ask, Link, Miss};
use crate::task::Task;
use crate::transport::{NoAnswer, Recipient};
use crate::{Error, Record, Result};

/// A record that this client has locked. Dropping it unlocks the record, unchanged.
///
/// The lock expires after [`with_lock_timeout`](crate::Database::with_lock_timeout), and is lost
/// with the daemon. Releasing it then fails with [`Error::NotLocked`], and changes nothing.
#[must_use = "the record is unlocked when this is dropped"]
pub struct LockedRecord {
    record: Record,
    link: Guard<Arc<Link>>,
    db: DbId,
    hash: KeyHash,
    ticket: u32,
    on_drop: OnDrop,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDrop {
    Unlock,
    /// Unlock without waiting for the daemon, since the owner is an event loop.
    UnlockAndGo,
    Nothing,
}

impl LockedRecord {
    #[inline]
    pub(crate) fn new(
        link: Guard<Arc<Link>>,
        Key { db, bytes, hash }: Key<'_>,
        ticket: u32,
        mut record: Record,
    ) -> Self {
        record.set_key(bytes);
        Self { record, link, db, hash, ticket, on_drop: OnDrop::Unlock }
    }

    /// Replaces the record, its pieces included, with `value`, and unlocks it.
    pub fn store(mut self, value: &[u8]) -> Result<()> {
        self.ask(Op::StoreUnlock { value: Some(value) }).check_limits()?;
        self.on_drop = OnDrop::Nothing;
        self.release(Op::StoreUnlock { value: Some(value) })
    }

    /// Lets `change` edit the value in place, and then [`store`](Self::store)s it.
    /// A record with no value starts from an empty one.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// db.fetch_locked(b"log")?.update(|log| log.extend_from_slice(b"one more line\n"))?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    #[inline]
    pub fn update(mut self, change: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        self.record.edit(change);
        self.store_own_value()
    }

    /// Deletes the record, its pieces included, and unlocks it.
    pub fn delete(mut self) -> Result<()> {
        self.on_drop = OnDrop::Nothing;
        self.release(Op::StoreUnlock { value: None })
    }

    /// Unlocks the record. Unlike a drop, this tells whether the lock had held.
    pub fn unlock(mut self) -> Result<()> {
        self.on_drop = OnDrop::Nothing;
        self.release(Op::Unlock)
    }

    pub(crate) fn set_on_drop(&mut self, on_drop: OnDrop) {
        self.on_drop = on_drop;
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.link
    }

    #[inline(always)]
    pub(crate) fn ask<'a>(&'a self, op: Op<&'a [u8]>) -> Ask<'a> {
        let Self { db, hash, ticket, .. } = *self;
        Ask {
            key: Key { db, bytes: self.record.key(), hash },
            is_persistent: false,
            op,
            ticket,
            timeout_ms: 0,
            wait_ms: 0,
        }
    }

    /// After an edit, the record's bytes are its value.
    fn store_own_value(&mut self) -> Result<()> {
        let op = Op::StoreUnlock { value: Some(self.record.bytes()) };
        self.ask(op).check_limits()?;
        self.on_drop = OnDrop::Nothing;
        self.release(op)
    }

    #[inline(always)]
    fn release(&self, op: Op<&[u8]>) -> Result<()> {
        let ask = self.ask(op);
        if !self.link.connection.is_open() {
            return self.release_by_daemon(Task::after(Miss::Untried, ask));
        }
        match self.link.bypass(&ask, &mut Record::default()) {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(error),
            Err(miss) => self.release_by_daemon(Task::after(miss, ask)),
        }
    }

    #[inline(never)]
    fn release_by_daemon(&self, mut task: Task) -> Result<()> {
        let fail = |task: &mut Task, why: NoAnswer| {
            let error = task.unanswered(&self.link, why).unwrap_or(Error::NotLocked);
            // A drop has nobody to tell, and is no place to run the recovery callback.
            if self.on_drop == OnDrop::Nothing {
                self.link.report_loss(why);
            }
            error
        };
        if self.on_drop == OnDrop::UnlockAndGo {
            task.submit(&self.link, Recipient::Nobody).map_err(|why| fail(&mut task, why))?;
            self.link.connection.flush();
            return Ok(());
        }
        task.run(&self.link).map_err(|why| fail(&mut task, why))?
    }
}

impl Deref for LockedRecord {
    type Target = Record;

    #[inline]
    fn deref(&self) -> &Record {
        &self.record
    }
}

impl Drop for LockedRecord {
    #[inline]
    fn drop(&mut self) {
        #[inline(never)]
        fn unlock(locked: &LockedRecord) {
            // If this fails the lock is gone already, or will expire.
            let _ = locked.release(Op::Unlock);
        }
        if self.on_drop != OnDrop::Nothing {
            unlock(self);
        }
    }
}

impl fmt::Debug for LockedRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LockedRecord").field(&self.record).finish()
    }
}
