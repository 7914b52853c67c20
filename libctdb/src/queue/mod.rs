//! [`Queue`]: the operations on records, for programs that must not block.

mod engine;
mod event;
mod free;
mod lock_watches;
mod unread;

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::DbId;
use ctdb_protocol::data::{DataRequest, Update};
use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Message, Op};
use engine::Engine;
pub use event::{Event, Operation, Outcome};

use crate::client::Client;
use crate::database::Database;
use crate::duration::bounded;
use crate::error::{Error, Result};
use crate::fork::ProcessTag;
use crate::locked::{LockedRecord, OnDrop};
use crate::locks::Lock;
use crate::per_thread;
use crate::session::Session;
use crate::sys::Instant;
use crate::task::Task;
use crate::transport::Recipient;

/// After this many events the socket is serviced, even if more are ready, so that it never starves.
const EVENTS_PER_DRIVE: u32 = 256;
/// A remove is taken until this many operations are pending. All but 4,096 of them are then
/// releases, whose events come without anybody's help.
const MAX_PENDING_FOR_REMOVES: usize = 1 << 20;

/// Many operations in flight at once, for an event loop or for throughput.
///
/// [`submit`](Self::submit) an operation with a tag of your choice, and [`poll`](Self::poll) for
/// the one event that ends it. Operations that are in flight together take effect in any order.
/// Submissions gather until the queue is polled or flushed, and then share packets.
///
/// An event loop watches the queue's descriptor ([`AsFd`]) for reading. It stays the same across
/// reconnections. Before going back to sleep, poll until there is no event, or
/// [`flush`](Self::flush).
///
/// Dropping a queue cancels its operations, and releases each lock and piece whose event has not
/// been taken, however late it is granted. The drop waits up to a second for the daemon to confirm
/// that, and longer only while the socket is too full to take the releases.
///
/// The child of a `fork` cannot use its parent's queue, and must make its own.
///
/// ```no_run
/// use std::time::Duration;
/// use libctdb::{Client, Event, Operation};
///
/// let client = Client::connect()?;
/// let (db, mut queue) = (client.attach("example")?, client.queue()?);
/// for n in 0..64u64 {
///     queue.submit(n, &db, &n.to_be_bytes(), Operation::Store(b"fresh"))?;
/// }
/// while queue.pending() > 0 {
///     if let Some(Event::Completed(n, Err(error))) = queue.wait(Duration::MAX) {
///         eprintln!("record {n}: {error}");
///     }
/// }
/// # Ok::<(), libctdb::Error>(())
/// ```
pub struct Queue {
    engine: Engine,
    process: ProcessTag,
    pending: usize,
    /// How many events have been taken since the socket was last serviced.
    events_since_drive: u32,
}

impl Client {
    /// Makes a queue, for operations that do not block. This call itself may block to reconnect.
    pub fn queue(&self) -> Result<Queue> {
        let engine = Engine::new(self.0.clone())?;
        Ok(Queue { engine, process: ProcessTag::default(), pending: 0, events_since_drive: 0 })
    }
}

impl Queue {
    /// Starts an operation. If the bypass can carry it out, its event is ready at once.
    ///
    /// An error means that nothing was started and no event will come: a size is over its limit,
    /// `db` belongs to another client, or 4,096 operations are [`pending`](Self::pending). For a
    /// remove that limit is 1,048,576, and an unlock has none.
    pub fn submit(
        &mut self,
        tag: u64,
        db: &Database,
        key: &[u8],
        operation: Operation<'_>,
    ) -> Result<()> {
        self.check_process()?;
        if !Arc::ptr_eq(&db.client().0, &self.engine.client) {
            return Err(Error::Invalid("the database and the queue are of two clients".into()));
        }
        if self.pending >= MAX_IN_FLIGHT
            && (self.pending >= MAX_PENDING_FOR_REMOVES
                || !matches!(operation, Operation::Remove(..)))
        {
            return Err(Error::overloaded());
        }
        let mut data = Vec::new();
        let args = match operation {
            Operation::StoreIf(value, expect) => {
                db.update_args(key, Update::Put(expect, Some(value)), &mut data)
            }
            Operation::DeleteIf(expect) => {
                db.update_args(key, Update::Put(expect, None), &mut data)
            }
            Operation::Increment(amount) => db.update_args(key, Update::Add(amount), &mut data),
            Operation::Fetch => db.args(key, Op::Fetch { after: None }),
            Operation::Watch(seen, wait) => db.watch_args(key, seen, wait),
            Operation::FetchLocked => db.lock_args(key),
            Operation::Store(value) => db.args(key, Op::Store { value }),
            Operation::Delete => db.args(key, Op::Delete),
            Operation::Append(condition, data) => db.append_args(key, condition, data),
            Operation::Remove(condition, data) => {
                db.args(key, Op::Remove { condition: condition.0, data, piece: None })
            }
            Operation::Lock(options) => {
                self.engine.start_task(tag, db.lock_task(key, options)?);
                self.pending += 1;
                return Ok(());
            }
        };
        args.check_limits()?;
        self.pending += 1;
        self.engine.start(tag, &args);
        Ok(())
    }

    /// Starts to store `value` in a locked record, or with `None` to delete it, and to unlock it.
    /// After an error the record is unlocked, unchanged, and no event will come.
    pub fn store_unlock(
        &mut self,
        tag: u64,
        locked: LockedRecord,
        value: Option<&[u8]>,
    ) -> Result<()> {
        self.release(tag, locked, Op::StoreUnlock { value })
    }

    /// Starts to unlock a record, unchanged.
    pub fn unlock(&mut self, tag: u64, locked: LockedRecord) -> Result<()> {
        self.release(tag, locked, Op::Unlock)
    }

    /// Starts a [`Lock::renew`].
    pub fn renew_lock(&mut self, tag: u64, lock: &Lock) -> Result<()> {
        self.admit_for(lock, MAX_PENDING_FOR_REMOVES)?;
        self.engine.start_for_lock(tag, &lock.grant, lock.grant.renewal());
        Ok(())
    }

    /// Starts a [`Lock::release`].
    pub fn release_lock(&mut self, tag: u64, lock: &Lock) -> Result<()> {
        self.admit_for(lock, usize::MAX)?;
        self.engine.start_for_lock(tag, &lock.grant, lock.grant.release());
        Ok(())
    }

    /// Starts to watch a lock. The operation ends, with an error of [`Lock::check`], before a rival
    /// can be granted the lock. Unlike a check, it sits out a recovery that the lease outlasts.
    ///
    /// The holder's own release ends it too, but up to 0.2 s later.
    pub fn watch_lock(&mut self, tag: u64, lock: &Lock) -> Result<()> {
        self.admit_for(lock, MAX_IN_FLIGHT)?;
        self.engine.watch_lock(tag, lock.grant.clone());
        Ok(())
    }

    /// Withdraws the operations with this tag. Each still gets its event: [`Error::Cancelled`], or
    /// its own result if it was too late to stop.
    pub fn cancel(&mut self, tag: u64) {
        if self.process.is_current() {
            self.engine.cancel(|other| other == tag);
            // A cancellation that waited for the next poll would let the grant come first.
            if let Some(session) = &self.engine.session {
                session.connection.flush();
            }
        }
    }

    /// How many operations have been submitted whose events are yet to be taken.
    pub fn pending(&self) -> usize {
        if self.process.is_current() { self.pending } else { 0 }
    }

    /// Takes the next event, if there is one. This blocks only if the recovery callback does.
    pub fn poll(&mut self) -> Option<Event> {
        if !self.process.is_current() {
            return None;
        }
        if self.engine.events.is_empty() || self.events_since_drive >= EVENTS_PER_DRIVE {
            self.engine.drive();
            self.events_since_drive = 0;
        }
        let event = self.engine.events.pop_front()?;
        self.events_since_drive += 1;
        self.pending -= usize::from(matches!(event, Event::Completed(..)));
        Some(event)
    }

    /// Takes the next event, and waits up to `timeout` for one.
    pub fn wait(&mut self, timeout: Duration) -> Option<Event> {
        if let Some(event) = self.poll() {
            return Some(event);
        }
        let (start, timeout) = (Instant::now(), bounded(timeout));
        loop {
            let waited = start.elapsed();
            if waited >= timeout || !self.process.is_current() {
                return None;
            } else if waited < self.engine.client.settings.poll {
                std::thread::yield_now();
            } else {
                self.engine.poller.wait(timeout - waited);
            }
            if let Some(event) = self.poll() {
                return Some(event);
            }
        }
    }

    /// Sends what has been submitted, and makes the descriptor readable if an event is ready.
    pub fn flush(&mut self) {
        if self.process.is_current() {
            self.engine.drive();
            self.engine.wake_if_ready();
        }
    }

    /// Starts a request that is no operation on a record.
    pub(crate) fn ask(&mut self, tag: u64, db: DbId, request: &DataRequest) -> Result<()> {
        self.check_process()?;
        if self.pending >= MAX_IN_FLIGHT {
            return Err(Error::overloaded());
        }
        let task = Task::for_data(db, request, Instant::now())?;
        self.pending += 1;
        self.engine.submit(tag, task);
        Ok(())
    }

    /// Submits a request that no load can keep out, and that ends in no event.
    pub(crate) fn tell(&mut self, db: DbId, request: &DataRequest) {
        if let Some(session) = self.engine.session.as_ref().filter(|_| self.process.is_current()) {
            let message = Message::local(db, per_thread::ticket(), request.body());
            let recipient = Recipient::Queue(self.engine.mailbox.clone());
            let _ = session.connection.submit_release(message, recipient);
        }
    }

    fn release(&mut self, tag: u64, mut locked: LockedRecord, op: Op<&[u8]>) -> Result<()> {
        locked.set_on_drop(OnDrop::UnlockWithoutWaiting);
        self.check_process()?;
        locked.args(op).check_limits()?;
        self.check_client(locked.session(), "record")?;
        locked.set_on_drop(OnDrop::Nothing);
        self.pending += 1;
        self.engine.release(tag, locked.session(), &locked.args(op));
        Ok(())
    }

    /// Counts an operation on `lock` as pending, unless `limit` are already.
    fn admit_for(&mut self, lock: &Lock, limit: usize) -> Result<()> {
        self.check_process()?;
        self.check_client(&lock.grant.session, "lock")?;
        if self.pending >= limit {
            return Err(Error::overloaded());
        }
        self.pending += 1;
        Ok(())
    }

    fn check_client(&self, session: &Session, what: &str) -> Result<()> {
        let is_ours = std::ptr::addr_eq(session.client.as_ptr(), Arc::as_ptr(&self.engine.client));
        let why = || format!("the {what} and the queue are of two clients");
        is_ours.then_some(()).ok_or_else(|| Error::Invalid(why()))
    }

    pub(crate) fn check_process(&self) -> Result<()> {
        let why = "the queue was made before a fork: make a new one in the child";
        self.process.is_current().then_some(()).ok_or_else(|| Error::Invalid(why.into()))
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.engine.poller.as_fd()
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if self.process.is_current() {
            free::free(&mut self.engine);
        }
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("pending", &self.pending()).finish_non_exhaustive()
    }
}
