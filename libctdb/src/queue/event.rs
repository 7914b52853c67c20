//! The operations that a queue takes, and the events that it gives back.

use std::time::Duration;

use ctdb_protocol::data::Expect;

use crate::condition::Condition;
use crate::error::Result;
use crate::locked::LockedRecord;
use crate::locks::{Lock, LockOptions};
use crate::record::Record;

/// An operation to submit. Each does what the call of that name on a
/// [`Database`](crate::Database) does, with that handle's timeouts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Operation<'a> {
    /// Reads the record, and ends in [`Outcome::Record`].
    Fetch,
    /// Waits, for at most this long, until the record's RSN differs from this one. It ends in
    /// [`Outcome::Record`].
    Watch(u64, Duration),
    /// Locks and reads the record, and ends in [`Outcome::Locked`].
    FetchLocked,
    /// Replaces the record with this value.
    Store(&'a [u8]),
    /// Deletes the record.
    Delete,
    /// Replaces the record with this value, if it is as expected.
    StoreIf(&'a [u8], Expect<'a>),
    /// Deletes the record, if it is as expected.
    DeleteIf(Expect<'a>),
    /// Adds this amount to the record's decimal value, and ends in [`Outcome::Sum`].
    Increment(i64),
    /// Appends a piece with this data. For a share mode or a byte range, that is its `to_bytes()`.
    Append(Condition, &'a [u8]),
    /// Removes the piece that was appended with this condition and data.
    Remove(Condition, &'a [u8]),
    /// Waits for the fair lock of this key, and ends in [`Outcome::Held`].
    Lock(&'a LockOptions),
}

/// The result of an operation that succeeded.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// The operation returns no data.
    Done,
    /// The record that was read.
    Record(Record),
    /// The record that was locked. Its own methods may block, but dropping it does not, and nor do
    /// [`Queue::store_unlock`](crate::Queue::store_unlock) and
    /// [`Queue::unlock`](crate::Queue::unlock).
    Locked(LockedRecord),
    /// The fair lock that was granted. Dropping it does not block.
    Held(Lock),
    /// The value that an increment has stored.
    Sum(i64),
}

/// Something that a queue has to report.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The operation with this tag has ended. This is also how a waiting append or a watch reports
    /// that its wait is over, which the protocol calls a *trigger*.
    Completed(u64, Result<Outcome>),
    /// The client has lost its daemon, and every lock and piece that earlier events reported.
    /// Operations that are still in flight, and new ones, go on once it has reconnected.
    Lost,
}
