//! The operations on records, for programs that must not block.

use std::cell::{Cell, RefCell, RefMut};
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use libctdb::{Condition, Error, Event, Lock, Operation, Outcome, Queue, Record, Result};

use crate::context::ctdb_context;
use crate::data::{ctdb_data, ms, non_null, return_handle};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, fail, free, status};
use crate::lock::{ctdb_lock, ctdb_lock_options, lock_options};
use crate::record::{ctdb_record, with_own_value};

/// A queue runs up to 4,096 operations at once, without blocking. They take effect in any order.
/// Unlocks and removes are taken even when it is full.
///
/// Each ctdb_submit_*() call starts what the blocking call of that name does. If it succeeds, one
/// event with its `tag` will follow. Submissions gather until ctdb_queue_next() or
/// ctdb_queue_flush(), and then share packets.
pub struct ctdb_queue {
    queue: RefCell<Queue>,
    /// The lock that the last event has granted, until it is taken.
    granted: Cell<Option<Lock>>,
}

/// What an event is about. A program should skip kinds that it does not know.
#[repr(C)]
pub enum ctdb_event_kind {
    /// An operation has ended. This is also how a waiting append or a watch reports that its wait
    /// is over, which the protocol calls a trigger.
    CTDB_EVENT_COMPLETED = 1,
    /// The client has lost its daemon, and every lock and piece that earlier events reported.
    /// Operations that are still in flight, and new ones, go on once it has reconnected.
    CTDB_EVENT_LOST = 2,
}

/// Something that a queue has to report.
#[repr(C)]
pub struct ctdb_event {
    kind: ctdb_event_kind,
    /// How the operation ended. An error also becomes this thread's last error.
    status: ctdb_status,
    /// The tag that the operation was submitted with.
    tag: u64,
    /// The record that a fetch or a watch has read or an increment has stored, for the caller to
    /// free. Otherwise NULL. Freeing it does not block, even if it is locked.
    record: Option<Box<ctdb_record>>,
}

/// Makes a queue.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_new(
    ctdb: Option<&ctdb_context>,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_queue>>>>,
) -> ctdb_status {
    status(|| {
        return_handle(out, || {
            let queue = non_null(ctdb, "ctdb")?.0.queue()?.into();
            Ok(Box::new(ctdb_queue { queue, granted: Cell::new(None) }))
        })
    })
}

/// Cancels a queue's operations, and frees it. Each lock and piece whose event has not been taken
/// is released, however late it is granted. The call waits up to a second for the daemon to
/// confirm, and longer only while the socket is too full to take the releases.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_free(queue: Option<Box<ctdb_queue>>) {
    free(queue);
}

/// Returns the descriptor to watch for reading, or -1 after an error. It lasts as long as the
/// queue. Before sleeping on it, call ctdb_queue_next() until that returns false, or
/// ctdb_queue_flush().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_fd(queue: Option<&ctdb_queue>) -> c_int {
    with_queue(queue, |queue| queue.as_raw_fd()).unwrap_or(-1)
}

/// Writes the next event to `*out` and returns true, or returns false if none comes in
/// `timeout_ms`. With a timeout of 0, the call blocks only if the recovery callback does.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_next(
    queue: Option<&ctdb_queue>,
    timeout_ms: u32,
    out: Option<&mut MaybeUninit<ctdb_event>>,
) -> bool {
    let (Some(out), Some(ctdb_queue { granted, .. })) = (out, queue) else { return false };
    let next = |queue: &mut Queue| {
        granted.set(None);
        let mut events = std::iter::from_fn(|| queue.wait(ms(timeout_ms)));
        events.find_map(|event| ctdb_event::new(event, granted))
    };
    with_queue(queue, next).flatten().map(|event| out.write(event)).is_some()
}

/// Sends what has been submitted, and makes the descriptor readable if an event is ready.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_flush(queue: Option<&ctdb_queue>) {
    with_queue(queue, Queue::flush);
}

/// Withdraws the operations with this tag. Each still gets its event: CTDB_ERR_CANCELLED, or its
/// own result if it was too late to stop.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_cancel(queue: Option<&ctdb_queue>, tag: u64) {
    with_queue(queue, |queue| queue.cancel(tag));
}

/// How many operations have been submitted whose events are yet to be taken.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_pending(queue: Option<&ctdb_queue>) -> usize {
    with_queue(queue, |queue| queue.pending()).unwrap_or(0)
}

/// Starts a ctdb_fetch().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_fetch(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Fetch))
}

/// Starts a ctdb_watch().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_watch(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    seen: u64,
    wait_ms: u32,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Watch(seen, ms(wait_ms))))
}

/// Starts a ctdb_fetch_locked().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_fetch_locked(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::FetchLocked))
}

/// Starts a ctdb_store_unlock(). Whatever the result, the record is freed.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_store_unlock(
    queue: Option<&ctdb_queue>,
    tag: u64,
    record: Option<Box<ctdb_record>>,
    value: Option<&ctdb_data<'_>>,
) -> ctdb_status {
    let release = |locked, value: Option<&[u8]>| borrow(queue)?.store_unlock(tag, locked, value);
    status(|| with_own_value(record, value, release))
}

/// Starts a ctdb_unlock(). Whatever the result, the record is freed.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_unlock(
    queue: Option<&ctdb_queue>,
    tag: u64,
    record: Option<Box<ctdb_record>>,
) -> ctdb_status {
    status(|| borrow(queue)?.unlock(tag, ctdb_record::into_locked(record)?))
}

/// Starts a ctdb_store().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_store(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    value: ctdb_data<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Store(value.get("value")?)))
}

/// Starts a ctdb_delete().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_delete(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Delete))
}

/// Starts a ctdb_conditional_append().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_conditional_append(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    condition_id: u32,
    key: ctdb_data<'_>,
    data: ctdb_data<'_>,
    wait_ms: u32,
) -> ctdb_status {
    status(|| {
        let append = Operation::Append(Condition::custom(condition_id), data.get("data")?);
        borrow(queue)?.submit(tag, &*ctdb_db::waiting(db, wait_ms)?, key.get("key")?, append)
    })
}

/// Starts a ctdb_remove_and_trigger().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_remove_and_trigger(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    condition_id: u32,
    key: ctdb_data<'_>,
    data: ctdb_data<'_>,
) -> ctdb_status {
    let condition = Condition::custom(condition_id);
    status(|| submit(queue, tag, db, key, Operation::Remove(condition, data.get("data")?)))
}

/// Starts a ctdb_lock_acquire(). When its event reports success, call ctdb_queue_take_lock().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_lock_acquire(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    options: Option<&ctdb_lock_options<'_>>,
    wait_ms: u32,
) -> ctdb_status {
    status(|| submit(queue, tag, db, key, Operation::Lock(&lock_options(options, wait_ms)?)))
}

/// Returns the lock that the last event has granted, for the caller to free, or else NULL. A lock
/// that is not taken is released by the next ctdb_queue_next().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_queue_take_lock(queue: Option<&ctdb_queue>) -> Option<Box<ctdb_lock>> {
    queue?.granted.take().map(|lock| Box::new(ctdb_lock(lock)))
}

/// Starts a ctdb_lock_renew().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_lock_renew(
    queue: Option<&ctdb_queue>,
    tag: u64,
    lock: Option<&ctdb_lock>,
) -> ctdb_status {
    status(|| borrow(queue)?.renew_lock(tag, &non_null(lock, "lock")?.0))
}

/// Starts a ctdb_lock_release().
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_lock_release(
    queue: Option<&ctdb_queue>,
    tag: u64,
    lock: Option<&ctdb_lock>,
) -> ctdb_status {
    status(|| borrow(queue)?.release_lock(tag, &non_null(lock, "lock")?.0))
}

/// Starts a ctdb_lock_wait_for_loss() with no timeout. Its event comes before a rival can be granted.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_submit_lock_wait_for_loss(
    queue: Option<&ctdb_queue>,
    tag: u64,
    lock: Option<&ctdb_lock>,
) -> ctdb_status {
    status(|| borrow(queue)?.watch_lock(tag, &non_null(lock, "lock")?.0))
}

impl ctdb_event {
    /// Converts an event. A kind that the C API does not have gives `None`.
    fn new(event: Event, granted: &Cell<Option<Lock>>) -> Option<Self> {
        use ctdb_event_kind::*;
        let (kind, tag, result) = match event {
            Event::Completed(tag, result) => (CTDB_EVENT_COMPLETED, tag, result),
            Event::Lost => (CTDB_EVENT_LOST, 0, Ok(Outcome::Done)),
            _ => return None,
        };
        let (status, record) = match result {
            Ok(Outcome::Record(record)) => (ctdb_status::CTDB_OK, Some(ctdb_record::Read(record))),
            Ok(Outcome::Locked(lock)) => (ctdb_status::CTDB_OK, Some(ctdb_record::Locked(lock))),
            Ok(Outcome::Held(lock)) => {
                granted.set(Some(lock));
                (ctdb_status::CTDB_OK, None)
            }
            Ok(Outcome::Sum(sum)) => {
                let record = Record::with_value(sum.to_string().as_bytes());
                (ctdb_status::CTDB_OK, Some(ctdb_record::Read(record)))
            }
            Ok(_) => (ctdb_status::CTDB_OK, None),
            Err(error) => (fail(error), None),
        };
        Some(Self { kind, status, tag, record: record.map(ctdb_record::boxed) })
    }
}

pub fn submit(
    queue: Option<&ctdb_queue>,
    tag: u64,
    db: Option<&ctdb_db>,
    key: ctdb_data<'_>,
    operation: Operation<'_>,
) -> Result<()> {
    borrow(queue)?.submit(tag, &non_null(db, "db")?.0, key.get("key")?, operation)
}

/// Runs the body of an exported function that returns no status.
fn with_queue<R>(queue: Option<&ctdb_queue>, body: impl FnOnce(&mut Queue) -> R) -> Option<R> {
    let mut result = None;
    status(|| borrow(queue).map(|mut queue| result = Some(body(&mut queue))));
    result
}

/// Fails if the queue is in use, which means that the recovery callback is calling back into it.
pub fn borrow(queue: Option<&ctdb_queue>) -> Result<RefMut<'_, Queue>> {
    let why = "the queue has called the recovery callback, which must use blocking calls instead";
    non_null(queue, "queue")?.queue.try_borrow_mut().map_err(|_| Error::Invalid(why.into()))
}
