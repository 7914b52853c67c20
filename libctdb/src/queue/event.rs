//! What goes into a queue, and what comes out.

use std::time::Duration;

use crate::{Condition, LockedRecord, Record, Result};

/// An operation to submit. Each does what the call of that name on a
/// [`Database`](crate::Database) does, with that handle's timeouts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Operation<'a> {
    /// Ends in [`Outcome::Record`].
    Fetch,
    /// Takes the RSN last seen and how long to wait, and ends in [`Outcome::Record`].
    Watch(u64, Duration),
    /// Ends in [`Outcome::Locked`].
    FetchLocked,
    /// Takes the new value.
    Store(&'a [u8]),
    /// Deletes the record.
    Delete,
    /// Takes the piece's data. For an open handle or a byte range, that is its `to_bytes()`.
    Append(Condition, &'a [u8]),
    /// Takes what the append was given.
    Remove(Condition, &'a [u8]),
}

/// What an operation that succeeded has to show.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// Nothing but its success.
    Done,
    /// The record that was read.
    Record(Record),
    /// The record that was locked. Its own methods may block, but dropping it does not, and nor do
    /// [`Queue::store_unlock`](crate::Queue::store_unlock) and [`Queue::unlock`](crate::Queue::unlock).
    Locked(LockedRecord),
}

/// Something that a queue has to report.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The operation with this tag has ended. For a waiting append or a watch, this is its trigger.
    Completed(u64, Result<Outcome>),
    /// The client has lost its daemon, and every lock and piece that earlier events reported.
    /// Operations that are still in flight, and new ones, go on once it has reconnected.
    Lost,
}
