//! [`Database`]: how a client opens one, and the blocking operations on its records.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use ctdb_protocol::data::Update;
use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::message::Op;
use ctdb_protocol::persistent::Change;
use ctdb_protocol::{ConditionId, DbId, Rsn};
use ltdb::Key;

use crate::args::CallArgs;
use crate::client::Client;
use crate::client_state::Attached;
use crate::condition::{Condition, Decision};
use crate::duration::millis;
use crate::error::{Error, NoAnswer, Result};
use crate::locked::LockedRecord;
use crate::per_thread;
use crate::record::Record;
use crate::session::{Miss, Session};
use crate::smb::{ByteRange, ShareMode};
use crate::sys::Instant;
use crate::task::Task;
use crate::transaction::Transaction;

/// A named set of records that the whole cluster shares, and the timeouts to use on it.
///
/// Keys have at most [`MAX_KEY`](crate::MAX_KEY) bytes, and records
/// [`MAX_RECORD`](crate::MAX_RECORD). Only a wait for a fair lock or its holders can outlast 49 days.
#[derive(Clone)]
pub struct Database {
    client: Client,
    id: DbId,
    /// The id of the database that has this one's fair locks.
    pub(crate) locks_id: DbId,
    name: Arc<str>,
    is_persistent: bool,
    /// How long to wait for another holder's lock.
    timeout_ms: u32,
    /// How long this handle's own locks last.
    lock_ms: u32,
    /// How long an append waits for its condition.
    wait_ms: u32,
}

impl Client {
    /// Opens the database called `name`. Unless a persistent one has been created by that name, it
    /// is temporary, and starts out empty.
    ///
    /// A name has 1 to 255 bytes. Attaching to the same name again does not involve the daemon.
    ///
    /// ```no_run
    /// let sessions = libctdb::Client::connect()?.attach("sessions")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn attach(&self, name: &str) -> Result<Database> {
        if !(1..=MAX_DB_NAME).contains(&name.len()) {
            let len = name.len();
            let why = format!("a database's name has 1 to {MAX_DB_NAME} bytes, and this has {len}");
            return Err(Error::Invalid(why));
        }
        let (id, Attached { name, is_persistent }) = self.0.attach(name)?;
        let (client, timeout_ms, lock_ms) = (self.clone(), 30_000, 10_000);
        let locks_id = DbId::of(&locks_name(&name));
        Ok(Database { client, id, locks_id, name, is_persistent, timeout_ms, lock_ms, wait_ms: 0 })
    }

    /// Creates a persistent database, and opens it. Only administrators may do so, and at first
    /// only they have rights on it.
    ///
    /// This fails with [`Error::Invalid`] if the database exists, or if a temporary database of
    /// that name has clients or records.
    pub fn create_persistent(&self, name: &str) -> Result<Database> {
        self.commit(name, Change::Create { name: name.into() })?;
        self.attach(name)
    }
}

/// The name of the database that has the fair locks of the one called `name`.
pub(crate) fn locks_name(name: &str) -> String {
    let plain = [name, DbId::LOCKS_SUFFIX].concat();
    if plain.len() <= MAX_DB_NAME {
        return plain;
    }
    format!("{:016x}{}", DbId::of(name).0, DbId::LOCKS_SUFFIX)
}

impl Database {
    /// The name that the database was attached by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the database is kept on disk: see [`Client::create_persistent`].
    pub fn is_persistent(&self) -> bool {
        self.is_persistent
    }

    /// The client that this handle belongs to.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// A handle that waits this long for a locked record, before [`Error::Timeout`].
    ///
    /// The default is 30 s, and zero fails at once. Fetches and removes wait for no lock.
    #[must_use]
    pub fn with_timeout(&self, duration: Duration) -> Self {
        Self { timeout_ms: millis(duration), ..self.clone() }
    }

    /// A handle whose [`fetch_locked`](Self::fetch_locked) locks expire after this long.
    /// The default is 10 s.
    #[must_use]
    pub fn with_lock_timeout(&self, duration: Duration) -> Self {
        Self { lock_ms: millis(duration), ..self.clone() }
    }

    /// A handle whose appends wait this long for their condition, before [`Error::Conflict`].
    /// The default is not to wait.
    #[must_use]
    pub fn with_wait(&self, duration: Duration) -> Self {
        Self { wait_ms: millis(duration), ..self.clone() }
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

    /// Reads a record into `record`, and reuses its buffers, which saves an allocation if it is
    /// large.
    /// After an error, what `record` holds is unspecified.
    pub fn fetch_into(&self, key: &[u8], record: &mut Record) -> Result<()> {
        self.call(self.args(key, Op::Fetch { after: None }), record)
    }

    /// Reads a record once its [`rsn`](Record::rsn) is no longer `seen`, or fails with
    /// [`Error::Timeout`] after `wait`.
    ///
    /// The call may also return a record whose contents are unchanged, for example after a
    /// recovery.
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
        self.call(self.watch_args(key, seen, wait), &mut record)?;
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
        let args = self.lock_args(key);
        self.call_then(
            args,
            &mut Record::default(),
            #[inline(always)]
            |session, ticket, record| {
                LockedRecord::new(session, args.key, ticket, std::mem::take(record))
            },
        )
    }

    /// Replaces a record, its pieces included, with `value`.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// db.store(b"motd", b"Back at noon")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn store(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call(self.args(key, Op::Store { value }), &mut Record::default())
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
        self.call(self.args(key, Op::Delete), &mut Record::default())
    }

    /// Commits a transaction on a persistent database, and returns its number, which is the
    /// [`rsn`](Record::rsn) of the records that it stored. By then the transaction is on the
    /// disk of every node whose copy is current.
    ///
    /// The call fails with [`Error::Unmet`], and changes nothing, if a precondition does not hold.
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
    /// let three_users = libctdb::Condition::at_most(3);
    /// db.with_wait(Duration::from_secs(10)).append(b"licence", three_users, b"alice")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn append(&self, key: &[u8], condition: Condition, data: &[u8]) -> Result<()> {
        self.call(self.append_args(key, condition, data), &mut Record::default())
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
        let op = Op::Remove { condition: condition.0, data, piece: None };
        self.call(self.args(key, op), &mut Record::default())
    }

    /// Appends an open handle to the record of the file `key`, unless another handle's share mode
    /// conflicts with it. One record can carry both a file's handles and its byte-range locks.
    ///
    /// ```no_run
    /// use libctdb::{Client, Error, ShareMode};
    ///
    /// let files = Client::connect()?.attach("files")?;
    /// match files.open(b"report.doc", ShareMode { handle: 1, access: 0x3, share: 1 }) {
    ///     Ok(()) => files.close(b"report.doc", 1)?,
    ///     Err(Error::Conflict(conflict)) => println!("sharing violation: {conflict}"),
    ///     Err(other) => return Err(other),
    /// }
    /// # Ok::<(), Error>(())
    /// ```
    pub fn open(&self, key: &[u8], mode: ShareMode) -> Result<()> {
        self.append(key, Condition::SHARE_MODE, &mode.to_bytes())
    }

    /// Removes the piece that [`open`](Self::open) appended. The handle's byte-range locks stay.
    pub fn close(&self, key: &[u8], handle: u64) -> Result<()> {
        let data = ShareMode { handle, access: 0, share: 0 }.to_bytes();
        self.remove(key, Condition::SHARE_MODE, &data[..ltdb::condition::ShareMode::ID_LEN])
    }

    /// Locks a range of the file `key`, unless another lock conflicts with it.
    ///
    /// ```no_run
    /// use libctdb::{ByteRange, Client};
    ///
    /// let files = Client::connect()?.attach("files")?;
    /// let range = ByteRange { handle: 1, offset: 0, length: 512, exclusive: true };
    /// files.lock_range(b"ledger.db", range)?;
    /// files.unlock_range(b"ledger.db", 1, 0, 512)?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn lock_range(&self, key: &[u8], range: ByteRange) -> Result<()> {
        self.append(key, Condition::BYTE_RANGE, &range.to_bytes())
    }

    /// Releases the handle's oldest lock on exactly this range.
    pub fn unlock_range(&self, key: &[u8], handle: u64, offset: u64, length: u64) -> Result<()> {
        let data = ByteRange { handle, offset, length, exclusive: false }.to_bytes();
        self.remove(key, Condition::BYTE_RANGE, &data[..ltdb::condition::ByteRange::ID_LEN])
    }

    /// Defines a [`Condition::custom`] for this client's appends to this database.
    ///
    /// `function` is given the record and the new piece's data. It may run several times for one
    /// append, and other clients wait while it runs. So it must be quick, depend only on its
    /// arguments, and not call this library. Every client must give the same id the same meaning.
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
        self.client.0.registry.set(self.id, condition.0, Arc::new(function));
        Ok(())
    }

    pub(crate) fn id(&self) -> DbId {
        self.id
    }

    /// Adds this handle's database and timeout to an operation.
    #[inline(always)]
    pub(crate) fn args<'a>(&self, key: &'a [u8], op: Op<&'a [u8]>) -> CallArgs<'a> {
        // On the bypass, only a lock or a piece needs a ticket. A task draws its own.
        let ticket = if op.acquires() { per_thread::ticket() } else { 0 };
        let Self { id, is_persistent, timeout_ms, .. } = *self;
        CallArgs { key: Key::new(id, key), is_persistent, op, ticket, timeout_ms, wait_ms: 0 }
    }

    /// The arguments of an update, which is encoded into `data`.
    pub(crate) fn update_args<'a>(
        &self,
        key: &'a [u8],
        update: Update<'_>,
        data: &'a mut Vec<u8>,
    ) -> CallArgs<'a> {
        *data = update.encode();
        self.args(key, Op::update(&data[..]))
    }

    pub(crate) fn watch_args<'a>(&self, key: &'a [u8], seen: u64, wait: Duration) -> CallArgs<'a> {
        CallArgs { wait_ms: millis(wait), ..self.args(key, Op::Fetch { after: Some(Rsn(seen)) }) }
    }

    #[inline(always)]
    pub(crate) fn lock_args<'a>(&self, key: &'a [u8]) -> CallArgs<'a> {
        self.args(key, Op::FetchLocked { lock_ms: self.lock_ms, after: None })
    }

    #[inline(always)]
    pub(crate) fn append_args<'a>(
        &self,
        key: &'a [u8],
        by: Condition,
        data: &'a [u8],
    ) -> CallArgs<'a> {
        let op = Op::Append { condition: by.0, data, checked_at: None };
        CallArgs { wait_ms: self.wait_ms, ..self.args(key, op) }
    }

    #[inline(always)]
    pub(crate) fn call(&self, args: CallArgs<'_>, record: &mut Record) -> Result<()> {
        self.call_then(args, record, |_, _, _| ())
    }

    /// Carries an operation out, by the bypass if possible. On success, `finish` makes the result
    /// from the session and ticket that the operation ended with, and from the record that it read.
    ///
    /// This is the hot path. `finish` is a closure so that the result is built once, in place.
    #[inline(always)]
    fn call_then<T>(
        &self,
        args: CallArgs<'_>,
        record: &mut Record,
        finish: impl FnOnce(Guard<Arc<Session>>, u32, &mut Record) -> T,
    ) -> Result<T> {
        args.check_limits()?;
        let session = self.client.0.session.load();
        let tried =
            if session.is_ready() { session.bypass(&args, record) } else { Err(Miss::NotReady) };
        match tried {
            Ok(Ok(())) => Ok(finish(session, args.ticket, record)),
            Ok(Err(error)) => Err(error),
            Err(miss) => (self.call_slow(miss, &args.for_slow_path(), record))
                .map(|(session, ticket)| finish(session, ticket, record)),
        }
    }

    /// Carries out what the bypass has missed, reconnecting as needed. Returns the session and the
    /// ticket that the operation ended with.
    #[inline(never)]
    fn call_slow(
        &self,
        miss: Miss,
        args: &CallArgs<'_>,
        record: &mut Record,
    ) -> Result<(Guard<Arc<Session>>, u32)> {
        let mut task = Task::new(args, Instant::now());
        // The bypass would only miss again, unless a persistent database's reader is opened below.
        let session = self.run(&mut task, miss == Miss::NeedsDaemon && !self.is_persistent)?;
        *record = task.record;
        Ok((session, task.ticket))
    }

    /// Runs a task to its end, reconnecting as needed. Returns the session that it succeeded in.
    pub(crate) fn run(
        &self,
        task: &mut Task,
        mut skip_bypass: bool,
    ) -> Result<Guard<Arc<Session>>> {
        let acquires = task.args().op.acquires();
        loop {
            let session = self.client.0.ready_session()?;
            if self.is_persistent && matches!(task.args().op, Op::Fetch { after: None }) {
                session.open_persistent(self.id);
            }
            let why = match session.run(task, std::mem::take(&mut skip_bypass)) {
                // The lock or piece has ended with its session, before the caller knew of it. The
                // recovery callback would not restore it, so the operation must run again.
                Ok(Ok(())) if acquires && !session.connection.is_open() => NoAnswer::Disconnected,
                Ok(result) => return result.map(|()| session),
                Err(why) => why,
            };
            session.handle_no_answer(task, why).inspect_err(|_| session.reconnect_after(why))?;
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("name", &self.name).finish_non_exhaustive()
    }
}
