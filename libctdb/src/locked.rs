//! [`LockedRecord`]: a record's lock, and the ways to release it.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use arc_swap::Guard;
use ctdb_protocol::message::Op;
use ctdb_protocol::{DbId, KeyHash};
use ltdb::Key;

use crate::args::CallArgs;
use crate::error::{Error, Result};
use crate::record::Record;
use crate::session::{Miss, Session};
use crate::sys::Instant;
use crate::task::Task;
use crate::transport::Recipient;

/// A record that this client has locked. Dropping it unlocks the record, unchanged.
///
/// The lock expires after [`with_lock_timeout`](crate::Database::with_lock_timeout), and is lost
/// with the daemon. Releasing it then fails with [`Error::NotLocked`], and changes nothing.
#[must_use = "the record is unlocked when this is dropped"]
pub struct LockedRecord {
    record: Record,
    /// The session that holds the lock.
    session: Guard<Arc<Session>>,
    db: DbId,
    hash: KeyHash,
    ticket: u32,
    on_drop: OnDrop,
}

/// What dropping a [`LockedRecord`] does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDrop {
    /// Unlocks, and waits for the daemon's answer if the daemon is needed.
    Unlock,
    /// Unlocks without waiting for the daemon, since the record belongs to an event loop.
    UnlockWithoutWaiting,
    /// Does nothing, since an explicit call releases the lock.
    Nothing,
}

impl LockedRecord {
    #[inline(always)]
    pub(crate) fn new(
        session: Guard<Arc<Session>>,
        Key { db, bytes, hash }: Key<'_>,
        ticket: u32,
        mut record: Record,
    ) -> Self {
        record.set_key(bytes);
        Self { record, session, db, hash, ticket, on_drop: OnDrop::Unlock }
    }

    /// Replaces the record, its pieces included, with `value`, and unlocks it.
    pub fn store(mut self, value: &[u8]) -> Result<()> {
        self.args(Op::StoreUnlock { value: Some(value) }).check_limits()?;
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

    /// Unlocks the record. Unlike a drop, this reports a lock that had expired or was lost.
    pub fn unlock(mut self) -> Result<()> {
        self.on_drop = OnDrop::Nothing;
        self.release(Op::Unlock)
    }

    pub(crate) fn set_on_drop(&mut self, on_drop: OnDrop) {
        self.on_drop = on_drop;
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }

    #[inline(always)]
    pub(crate) fn args<'a>(&'a self, op: Op<&'a [u8]>) -> CallArgs<'a> {
        let Self { db, hash, ticket, .. } = *self;
        CallArgs {
            key: Key { db, bytes: self.record.key(), hash },
            is_persistent: false,
            op,
            ticket,
            timeout_ms: 0,
            wait_ms: 0,
        }
    }

    /// Stores the edited record. An edit drops the pieces, so all of its bytes are the value.
    fn store_own_value(&mut self) -> Result<()> {
        let op = Op::StoreUnlock { value: Some(self.record.bytes()) };
        self.args(op).check_limits()?;
        self.on_drop = OnDrop::Nothing;
        self.release(op)
    }

    #[inline(always)]
    fn release(&self, op: Op<&[u8]>) -> Result<()> {
        let args = self.args(op);
        if !self.session.connection.is_open() {
            return self.release_slow(Miss::NotReady, &args.for_slow_path());
        }
        match self.session.bypass(&args, &mut Record::default()) {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(error),
            Err(miss) => self.release_slow(miss, &args.for_slow_path()),
        }
    }

    /// Carries out a release that the bypass has missed. A lock ends with its session, so a release
    /// never moves on to a new one.
    #[inline(never)]
    fn release_slow(&self, miss: Miss, args: &CallArgs<'_>) -> Result<()> {
        let (session, mut task) = (&self.session, Task::new(args, Instant::now()));
        let result = if self.on_drop == OnDrop::UnlockWithoutWaiting {
            session.submit(&mut task, Recipient::Nobody).map(|_| {
                session.connection.flush();
                Ok(())
            })
        } else {
            session.run(&mut task, miss == Miss::NeedsDaemon)
        };
        result.unwrap_or_else(|why| {
            let error = session.handle_no_answer(&mut task, why).err();
            // Only an explicit release reconnects. A drop must not run the recovery callback.
            if self.on_drop == OnDrop::Nothing {
                session.reconnect_after(why);
            }
            Err(error.unwrap_or(Error::NotLocked))
        })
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
            // If the unlock fails, the lock is gone already, or will expire.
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
