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
//! [`Database::lock`] takes a fair [`Lock`] with a fencing token. Leader elections and service
//! registries are made of those: see [`Database::campaign`] and [`Database::register`].
//!
//! The calls of a [`Database`] block. An event loop uses a [`Queue`] instead.
//!
//! # Persistent databases
//!
//! A database made by [`Client::create_persistent`] is on every node's disk, and survives a restart
//! of the whole cluster. It supports fetch, watch, store and delete. It has [`Transaction`]s in
//! place of locks and pieces.
//!
//! # Threads and `fork`
//!
//! Any number of threads can share a client, and a thread that waits blocks no other. The library
//! starts no thread and installs no signal handler. In the child of a `fork`, a client and its
//! databases become a new client on first use, with none of the parent's locks or pieces.
//!
//! # When the daemon goes away
//!
//! If the daemon stops, or the cluster excludes its node, the client loses all its locks and
//! pieces. It reconnects by itself and its handles stay valid. See [`Client::on_recovery`].

// The modules, from the top layer down. Each imports only from its own layer and those below.
//
//   built on those   subscription, watcher, feed, keys, update, lock_all
//   public handles   queue, locks, database, locked, client
//   reconnection     client_state
//   one connection   session, lease, persistent_readers, transport
//   decisions        task, lock_steps, undo, registry, patience
//   plain data       args, transaction, settings, error, record, condition, smb
//   the machine      sys
//   utilities        fork, per_thread, sync, duration
mod args;
mod client;
mod client_state;
mod condition;
mod database;
mod duration;
mod error;
mod feed;
mod fork;
mod keys;
mod lease;
mod lock_all;
mod lock_steps;
mod locked;
mod locks;
mod patience;
mod per_thread;
mod persistent_readers;
mod queue;
mod record;
mod registry;
mod session;
mod settings;
mod smb;
mod subscription;
mod sync;
#[cfg_attr(feature = "simulated", path = "../../tests/sim/library/sys.rs")]
mod sys;
mod task;
mod transaction;
mod transport;
mod undo;
mod update;
mod watcher;

pub use client::{Builder, Client, Stats};
pub use condition::{Condition, Decision};
#[doc(inline)]
pub use ctdb_protocol::data::Expect;
pub use database::Database;
pub use error::{Conflict, Error, Result};
pub use keys::Keys;
#[doc(hidden)]
pub use lease::MARGIN as LEASE_MARGIN;
pub use locked::LockedRecord;
pub use locks::{Holder, Lock, LockOptions, RangeLocks, RangeMode};
pub use queue::{Event, Operation, Outcome, Queue};
pub use record::{Piece, Record};
pub use smb::{ByteRange, ShareMode};
pub use subscription::{Delivery, Subscription};
#[cfg(feature = "simulated")]
pub use sys::Process;
pub use transaction::Transaction;
pub use watcher::{WatchEvent, Watcher};

/// The longest key, in bytes.
pub const MAX_KEY: usize = ctdb_protocol::limits::MAX_KEY;
/// The largest record, in bytes: its value and its pieces together.
pub const MAX_RECORD: usize = ctdb_protocol::limits::MAX_RECORD;
/// The longest topic, in bytes.
pub const MAX_TOPIC: usize = ctdb_protocol::data::MAX_TOPIC;
/// The largest message that can be published, in bytes.
pub const MAX_PUBLISHED: usize = ctdb_protocol::data::MAX_PUBLISHED;
