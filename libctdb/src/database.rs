//! The blocking operations on records.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ConditionId, DbId, Rsn};
use ltdb::Key;

use crate::link::{Ask, Link};
use crate::task::Task;
use crate::transport::NoAnswer;
use crate::{
    Client, Condition, Decision, Error, LockedRecord, Record, Result, Transaction, millis,
    per_thread,
};

/// A named set of records that the whole cluster shares, and the timeouts to use on it.
///
/// Keys have at most [`MAX_KEY`](crate::MAX_KEY) bytes, and records
/// [`MAX_RECORD`](crate::MAX_RECORD). No wait is longer than 49 days, whatever is asked for.
#[derive(Clone)]
pub struct Database {
    client: Client,
    id: DbId,
    name: Arc<str>,
    is_persistent: bool,
    timeout_ms: u32,
    lock_ms: u32,
    wait_ms: u32,
}

impl Database {
    pub(crate) fn new(client: Client, id: DbId, name: Arc<str>, is_persistent: bool) -> Self {
        Self { client, id, name, is_persistent, timeout_ms: 30_000, lock_ms: 10_000, wait_ms: 0 }
    }

    /// The name that it was attached by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is kept on disk: see [`Client::create_persistent`].
    pub fn is_persistent(&self) -> bool {
        self.is_persistent
    }

    /// The client that it belongs to.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// A handle that waits this long for a locked record, before [`Error::Timeout`].
    ///
    /// The default is 30 s, and zero fails at once. Fetches and removes wait for no lock.
    #[must_use]
    pub fn with_timeout(&self, span: Duration) -> Self {
        Self { timeout_ms: millis(span), ..self.clone() }
    }

    /// A handle whose [`fetch_locked`](Self::fetch_locked) locks expire after this long.
    /// The default is 10 s.
    #[must_use]
    pub fn with_lock_timeout(&self, span: Duration) -> Self {
        Self { lock_ms: millis(span), ..self.clone() }
    }

    /// A handle whose appends wait this long for their condition, before [`Error::Conflict`].
    /// The default is not to wait.
    #[must_use]
    pub fn with_wait(&self, span: Duration) -> Self {
        Self { wait_ms: millis(span), ..self.clone() }
    }

    /// Reads a record, even while it is locked.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// match db.fetch(b"motd")?.value() {
    ///     Some(text) => println!("{}", text.escape_ascii()),
    ///     None => println!("nothing is stored"),
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn fetch(&self, key: &[u8]) -> Result<Record> {
        let mut record = Record::default();
        self.fetch_into(key, &mut record)?;
        Ok(record)
    }

    /// Reads a record into the buffers of another, which spares large ones an allocation.
    /// After an error, what `record` holds is unspecified.
    pub fn fetch_into(&self, key: &[u8], record: &mut Record) -> Result<()> {
        self.call(self.ask(key, Op::Fetch { after: None }), record)
    }

    /// Reads a record once its [`rsn`](Record::rsn) is no longer `seen`, or fails with
    /// [`Error::Timeout`] after `wait`.
    ///
    /// It may also return a record whose contents are the same, for example after a recovery.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let mut state = db.fetch(b"state")?;
    /// while state.value() != Some(b"done") {
    ///     state = db.watch(b"state", state.rsn(), Duration::from_secs(60))?;
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn watch(&self, key: &[u8], seen: u64, wait: Duration) -> Result<Record> {
        let mut record = Record::default();
        self.call(self.ask_watch(key, seen, wait), &mut record)?;
        Ok(record)
    }

    /// Locks a record, which need not exist, and reads it.
    ///
    /// The lock keeps out every store, delete, append and other lock, this client's too.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let counter = db.fetch_locked(b"visits")?;
    /// let visits = counter.value().and_then(|value| value.try_into().ok());
    /// counter.store(&(visits.map_or(0, u64::from_be_bytes) + 1).to_be_bytes())?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn fetch_locked(&self, key: &[u8]) -> Result<LockedRecord> {
        let (ask, mut record) = (self.ask_lock(key), Record::default());
        ask.check_limits()?;
        let link = self.client.0.link.load();
        let (link, ticket) = match link.bypass_if_ready(&ask, &mut record) {
            Ok(Ok(())) => (link, ask.ticket),
            Ok(Err(error)) => return Err(error),
            Err(miss) => self.call_daemon(Task::after(miss, ask), &mut record)?,
        };
        Ok(LockedRecord::new(link, ask.key, ticket, record))
    }

    /// Replaces a record, its pieces included, with `value`.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// db.store(b"motd", b"Back at noon")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn store(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call(self.ask(key, Op::Store { value }), &mut Record::default())
    }

    /// Deletes a record, its pieces included. It is no error if there is none.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// db.delete(b"motd")?;
    /// assert!(!db.fetch(b"motd")?.exists());
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.call(self.ask(key, Op::Delete), &mut Record::default())
    }

    /// Commits a transaction on a persistent database, and returns its number, which is the
    /// [`rsn`](Record::rsn) of the records that it stored. By then it is on the disk of every
    /// member whose copy is current.
    ///
    /// It fails with [`Error::Unmet`], and changes nothing, if a precondition does not hold.
    pub fn commit(&self, transaction: &Transaction) -> Result<u64> {
        if !self.is_persistent {
            return Err(Error::Invalid(format!(
                "{:?} is a temporary database, and only a persistent one has transactions",
                self.name
            )));
        }
        self.client.commit_to(&self.name, transaction)
    }

    /// Adds a piece to a record if `condition` admits it, or fails with [`Error::Conflict`].
    ///
    /// The piece stays until this client removes it or is gone, or the record is replaced or
    /// deleted. To wait for the condition, see [`with_wait`](Self::with_wait).
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let three_seats = libctdb::Condition::at_most(3);
    /// db.with_wait(Duration::from_secs(10)).append(b"licence", three_seats, b"alice")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn append(&self, key: &[u8], condition: Condition, data: &[u8]) -> Result<()> {
        self.call(self.ask_append(key, condition, data), &mut Record::default())
    }

    /// Removes the oldest piece that this client appended with `condition` and `data`, or fails
    /// with [`Error::NotHeld`]. Appends that were waiting for it to go are then granted.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// db.remove(b"licence", libctdb::Condition::at_most(3), b"alice")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn remove(&self, key: &[u8], condition: Condition, data: &[u8]) -> Result<()> {
        self.call(self.ask_remove(key, condition, data), &mut Record::default())
    }

    /// Defines a [`Condition::custom`] for this client's appends to this database.
    ///
    /// `function` is given the record and the new piece's data. It may run several times for one
    /// append, and others wait while it runs. So it must be quick, depend only on its arguments,
    /// and not call this library. Every client must give the same id the same meaning.
    ///
    /// ```no_run
    /// use libctdb::{Client, Condition, Decision};
    ///
    /// const ONE_WRITER: Condition = Condition::custom(1);
    /// let db = Client::connect()?.attach("example")?;
    /// db.set_condition(ONE_WRITER, |record, new| {
    ///     let clash = record.pieces().position(|held| new == b"write" || held.data() == b"write");
    ///     clash.map_or(Decision::Admit, Decision::Conflict)
    /// })?;
    /// db.append(b"volume", ONE_WRITER, b"read")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn set_condition(
        &self,
        condition: Condition,
        function: impl Fn(&Record, &[u8]) -> Decision + Send + Sync + 'static,
    ) -> Result<()> {
        let (id, limit) = (condition.id(), ConditionId::FIRST_BUILT_IN.0);
        if id >= limit {
            let why = format!("condition {id:#x} is built in: choose an id below {limit:#x}");
            return Err(Error::Invalid(why));
        }
        self.client.0.conditions.set(self.id, condition.0, &(Arc::new(function) as _));
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn ask<'a>(&self, key: &'a [u8], op: Op<&'a [u8]>) -> Ask<'a> {
        // Only a lock or a piece needs a name. A request to the daemon draws its own.
        let named = matches!(op, Op::FetchLocked { .. } | Op::Append { .. });
        let ticket = if named { per_thread::ticket() } else { 0 };
        Ask {
            key: Key::new(self.id, key),
            is_persistent: self.is_persistent,
            op,
            ticket,
            timeout_ms: self.timeout_ms,
            wait_ms: 0,
        }
    }

    pub(crate) fn ask_watch<'a>(&self, key: &'a [u8], seen: u64, wait: Duration) -> Ask<'a> {
        Ask { wait_ms: millis(wait), ..self.ask(key, Op::Fetch { after: Some(Rsn(seen)) }) }
    }

    #[inline(always)]
    pub(crate) fn ask_lock<'a>(&self, key: &'a [u8]) -> Ask<'a> {
        self.ask(key, Op::FetchLocked { lock_ms: self.lock_ms, after: None })
    }

    #[inline(always)]
    pub(crate) fn ask_append<'a>(&self, key: &'a [u8], by: Condition, data: &'a [u8]) -> Ask<'a> {
        let op = Op::Append { condition: by.0, data, checked_at: None };
        Ask { wait_ms: self.wait_ms, ..self.ask(key, op) }
    }

    #[inline(always)]
    pub(crate) fn ask_remove<'a>(&self, key: &'a [u8], by: Condition, data: &'a [u8]) -> Ask<'a> {
        self.ask(key, Op::Remove { condition: by.0, data, piece: None })
    }

    #[inline(always)]
    fn call(&self, ask: Ask<'_>, record: &mut Record) -> Result<()> {
        ask.check_limits()?;
        let link = self.client.0.link.load();
        match link.bypass_if_ready(&ask, record) {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(error),
            Err(miss) => self.call_daemon(Task::after(miss, ask), record).map(drop),
        }
    }

    /// Carries a task out, and returns the link and the ticket that it ended with.
    #[inline(never)]
    fn call_daemon(&self, mut task: Task, record: &mut Record) -> Result<(Guard<Arc<Link>>, u32)> {
        let mut link = self.client.0.ready_link()?;
        let claims = matches!(task.whole().op, Op::FetchLocked { .. } | Op::Append { .. });
        loop {
            if self.is_persistent && matches!(task.whole().op, Op::Fetch { after: None }) {
                link.open_copy(self.id);
            }
            let why = match task.run(&link) {
                // What was granted is gone already, and the recovery callback never knew of it.
                Ok(Ok(())) if claims && !link.connection.is_open() => NoAnswer::Cut,
                Ok(result) => {
                    *record = task.record;
                    return result.map(|()| (link, task.ticket));
                }
                Err(why) => why,
            };
            if let Some(error) = task.unanswered(&link, why) {
                link.report_loss(why);
                return Err(error);
            }
            link = self.client.0.ready_link()?;
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("name", &self.name).finish_non_exhaustive()
    }
}
