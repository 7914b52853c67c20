//! The client library of CTDB, a clustered temporary database.
//!
//! A [`Client`] connects to the daemon on its own node and attaches to named [`Database`]s. Every
//! node sees the same records, and the operations on one key are linearizable. While a record is on
//! this node the library works on it in shared memory, with no system call. That is the *bypass*.
//!
//! A [`Record`] has a value, which a store replaces, and a list of *pieces*. A client appends a
//! piece if a [`Condition`] admits it. The piece stays until that client removes it or is gone, or
//! the record is replaced. Open files, byte-range locks and semaphores are all pieces.
//!
//! ```no_run
//! use std::time::Duration;
//! use libctdb::{Client, Condition};
//!
//! let client = Client::connect()?;
//! let db = client.attach("jobs")?;
//!
//! db.store(b"greeting", b"hello")?;
//! assert_eq!(db.fetch(b"greeting")?.value(), Some(&b"hello"[..]));
//!
//! // A mutex for the whole cluster, which is released if this process dies.
//! let mutex = Condition::at_most(1);
//! db.with_wait(Duration::from_secs(5)).append(b"backup", mutex, b"nightly")?;
//! db.remove(b"backup", mutex, b"nightly")?;
//! # Ok::<(), libctdb::Error>(())
//! ```
//!
//! The calls of a [`Database`] block. An event loop uses a [`Queue`] instead.
//!
//! # Persistent databases
//!
//! A database made by [`Client::create_persistent`] is on every node's disk, and outlasts them all.
//! It has fetch, watch, store and delete, and [`Transaction`]s in place of locks and pieces.
//!
//! # Threads and `fork`
//!
//! Any number of threads can share a client, and one that waits holds up no other. The library
//! starts no thread and installs no signal handler. In the child of a `fork`, a client and its
//! databases become a new client on first use, with none of the parent's locks or pieces.
//!
//! # When the daemon goes away
//!
//! If the daemon stops, or the cluster excludes its node, the client loses all its locks and
//! pieces. It reconnects by itself and its handles stay valid. See [`Client::on_recovery`].

mod builder;
mod client;
mod condition;
mod copies;
mod database;
mod error;
mod fork;
mod link;
mod locked;
mod per_thread;
mod queue;
mod record;
mod session;
mod smb;
mod task;
mod transaction;
mod transport;

pub use builder::Builder;
pub use client::{Client, Stats};
pub use condition::{Condition, Decision};
pub use database::Database;
pub use error::{Conflict, Error, Result};
pub use locked::LockedRecord;
pub use queue::{Event, Operation, Outcome, Queue};
pub use record::{Piece, Record};
pub use smb::{ByteRange, ShareMode};
pub use transaction::Transaction;

/// The longest key, in bytes.
pub const MAX_KEY: usize = ctdb_protocol::limits::MAX_KEY;
/// The largest record, in bytes: its value and its pieces together.
pub const MAX_RECORD: usize = ctdb_protocol::limits::MAX_RECORD;

/// Takes a mutex. No user's code runs under one, so a poisoned one says nothing new.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// A span as the protocol has it: rounded up to milliseconds, and at most 49 days.
fn millis(span: std::time::Duration) -> u32 {
    u32::try_from(span.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX)
}

/// A span cut down to what [`millis`] can express, so that adding it to a time cannot overflow.
fn bounded(span: std::time::Duration) -> std::time::Duration {
    span.min(std::time::Duration::from_millis(u32::MAX.into()))
}
