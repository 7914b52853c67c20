//! A session: one connection to the daemon, and the bypass that the daemon offered with it.
//!
//! The daemon ties locks and pieces to the session, so they end with it. The client then opens a
//! new session. This file carries operations out, in shared memory or over the connection.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use ctdb_protocol::data::{Expect, Update, add};
use ctdb_protocol::message::{Body, Op, Status};
use ctdb_protocol::{ClientId, DbId, Time};
use ltdb::shared::LAYOUT;
use ltdb::{Blocker, Call, Verdict};

use crate::args::CallArgs;
use crate::error::{Conflict, Error, NoAnswer, Result};
use crate::lease::Lease;
use crate::patience::Patience;
use crate::per_thread::Counter;
use crate::persistent_readers::PersistentReaders;
use crate::record::{Piece, Record};
use crate::registry::{Registry, SessionConditions};
use crate::settings::Settings;
use crate::sys::{Bypass, Instant};
use crate::task::Task;
use crate::transport::{Connection, Established, Recipient};

/// How many times a blocking call yields to a lock's holder, before it asks the daemon to wait.
const LOCK_RETRIES: u32 = 20;
/// How many times an increment by bypass may find that another has come between its two steps.
const INCREMENT_TRIES: u32 = 20;

/// Why the bypass did not carry an operation out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// The record is locked. Most locks are soon released, so the bypass is worth another try.
    Locked,
    /// Only the daemon can do this, for example because the record is on another node.
    NeedsDaemon,
    /// The bypass was not tried, since the session has ended or is not ready yet.
    NotReady,
}

/// The counts behind [`crate::Stats`]. A session takes them over from the one that it replaces.
#[derive(Default)]
pub struct Counters {
    pub bypass: Counter,
    pub socket: AtomicU64,
}

/// The client that a session belongs to, as far as the session needs to know it.
pub trait Reconnect: Send + Sync {
    /// Replaces the ended session and runs the recovery callback, if the daemon comes back in time.
    fn replace_session(self: Arc<Self>);
}

pub struct Session {
    pub connection: Connection,
    pub client_id: ClientId,
    /// How many sessions the client has lost in this process, before this one.
    pub earlier_losses: u64,
    pub client: Weak<dyn Reconnect>,
    pub counters: Arc<Counters>,
    pub lease: Lease,
    settings: Arc<Settings>,
    conditions: SessionConditions,
    /// The bypass to temporary databases, if this process can and may use it.
    bypass: Option<Bypass>,
    /// The bypass to persistent databases, likewise.
    persistent_readers: Option<PersistentReaders>,
    /// False until the recovery callback has run.
    ready: AtomicBool,
}

impl Session {
    /// Makes a session that is ready at once, as a process's first one is.
    pub fn new(
        Established { connection, welcome, same_clock }: Established,
        client: Weak<dyn Reconnect>,
        settings: Arc<Settings>,
        registry: Arc<Registry>,
    ) -> Self {
        // The bypass compares the lease with this process's clock, which must be the daemon's too.
        let may_bypass = same_clock && settings.bypass;
        let dir = Path::new(OsStr::from_bytes(&welcome.ltdb));
        let bypass = (may_bypass && !welcome.ltdb.is_empty() && welcome.layout == LAYOUT)
            .then(|| Bypass::open(dir, welcome.seat, welcome.client).ok())
            .flatten();
        Self {
            connection,
            client_id: welcome.client,
            earlier_losses: 0,
            client,
            counters: Arc::default(),
            lease: Lease::default(),
            settings,
            conditions: SessionConditions::new(registry),
            bypass,
            persistent_readers: may_bypass.then(PersistentReaders::default),
            ready: AtomicBool::new(true),
        }
    }

    /// Makes this session the successor of `lost`. It is not ready until [`Self::set_ready`].
    pub fn take_over_from(&mut self, lost: &Self) {
        self.earlier_losses = lost.earlier_losses + 1;
        self.counters = lost.counters.clone();
        *self.ready.get_mut() = false;
    }

    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Release);
    }

    /// Whether every thread may start calls on this session.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Acquire) && self.connection.is_open()
    }

    /// When the node's lease ends: see [`Lease::end`].
    #[inline]
    pub fn lease_end(&self) -> Time {
        self.lease.end(&self.connection, self.bypass.as_ref())
    }

    /// Carries an operation out in shared memory. A record that it reads goes to `record`.
    ///
    /// The inner result is the operation's own, and is final.
    #[inline(always)]
    pub fn bypass(&self, args: &CallArgs<'_>, record: &mut Record) -> Result<Result<()>, Miss> {
        if args.is_persistent {
            let is_fetch = matches!(args.op, Op::Fetch { after: None });
            let found = is_fetch && self.fetch_persistent(args.key.db, args.key.bytes, record);
            return if found { Ok(Ok(())) } else { Err(Miss::NeedsDaemon) };
        }
        if args.op.is_update()
            && let Some(Update::Add(amount)) = Update::of(&args.op)
        {
            return self.increment(&args.for_slow_path(), amount, record);
        }
        self.bypass_once(args, record)
    }

    /// An increment by bypass is a fetch, and a store that expects the RSN which it has read.
    #[inline(never)]
    fn increment(
        &self,
        args: &CallArgs<'_>,
        amount: i64,
        record: &mut Record,
    ) -> Result<Result<()>, Miss> {
        for _ in 0..INCREMENT_TRIES {
            let fetched =
                self.bypass_once(&CallArgs { op: Op::Fetch { after: None }, ..*args }, record)?;
            // A locked record may yet get a value that can be added to, so the daemon decides.
            let sum = fetched.ok().and_then(|()| add(record.value(), amount).ok());
            let sum = sum.ok_or(Miss::NeedsDaemon)?;
            let data = Update::Put(Expect::Rsn(record.rsn()), Some(&sum)).encode();
            match self.bypass_once(&CallArgs { op: Op::update(&data), ..*args }, record)? {
                Err(Error::Unmet(_)) => {}
                result => return Ok(result.map(|()| record.fill_value(&sum))),
            }
        }
        Err(Miss::NeedsDaemon)
    }

    #[inline(always)]
    fn bypass_once(&self, args: &CallArgs<'_>, record: &mut Record) -> Result<Result<()>, Miss> {
        let bypass = self.bypass.as_ref().ok_or(Miss::NeedsDaemon)?;
        let CallArgs { key, op, ticket, timeout_ms, wait_ms, .. } = *args;
        let call = Call { db: key.db, client: self.client_id, ticket, op, in_doubt: None };
        // `Error` is large, and copying one stalls the CPU. So the closure returns only a flag, and
        // a success never touches this variable.
        let mut failure = Err(Miss::NeedsDaemon);
        let succeeded = bypass.run(
            &key,
            &call,
            &*self.conditions.registry,
            #[inline(always)]
            |verdict| {
                match verdict {
                    Verdict::Read(image) => record.fill(image),
                    Verdict::Done(_) => {}
                    Verdict::Blocked(blocker) => failure = blocked(blocker, timeout_ms, wait_ms),
                    Verdict::Refused(status, why) => failure = refused(status, why),
                }
                matches!(verdict, Verdict::Read(_) | Verdict::Done(_))
            },
        );
        if succeeded.ok_or(Miss::NeedsDaemon)? {
            self.counters.bypass.add_one();
            return Ok(Ok(()));
        }
        failure.inspect(|_| self.counters.bypass.add_one()).map(Err)
    }

    #[inline(never)]
    fn fetch_persistent(&self, db: DbId, key: &[u8], record: &mut Record) -> bool {
        let found = self.persistent_readers.as_ref().is_some_and(|it| it.fetch(db, key, record));
        if found {
            self.counters.bypass.add_one();
        }
        found
    }

    /// Opens the bypass to a persistent database, unless it is open. This may wait for the daemon.
    pub fn open_persistent(&self, db: DbId) {
        self.persistent_readers.iter().for_each(|readers| readers.open(db, &self.connection));
    }

    /// Runs a task to its end on this thread, unless one of its requests gets no answer.
    ///
    /// `skip_bypass` sends the first step straight to the daemon.
    pub fn run(&self, task: &mut Task, mut skip_bypass: bool) -> Result<Result<()>, NoAnswer> {
        loop {
            if !std::mem::take(&mut skip_bypass)
                && let Some(result) = self.bypass_steps(task, LOCK_RETRIES)
            {
                return Ok(result);
            }
            let patience = self.submit(task, Recipient::Thread)?;
            let answer = self.connection.wait(task.ticket, self.settings.poll, patience)?;
            if let Some(result) = self.handle_answer(task, answer) {
                return Ok(result);
            }
        }
    }

    /// Takes as many of a task's steps as the bypass can. Returns the result if the task has ended.
    pub fn bypass_steps(&self, task: &mut Task, mut lock_retries: u32) -> Option<Result<()>> {
        while self.connection.is_open() {
            match task.try_step(Instant::now(), |args, record| self.bypass(args, record)) {
                Ok(step) => {
                    if let Some(result) = task.advance(step, &self.conditions, Instant::now()) {
                        return Some(result);
                    }
                }
                Err(Miss::Locked) if lock_retries > 0 => {
                    lock_retries -= 1;
                    std::thread::yield_now();
                }
                Err(_) => break,
            }
        }
        None
    }

    /// Submits a task's next request, and returns how long to wait for its answer.
    pub fn submit(&self, task: &mut Task, recipient: Recipient) -> Result<Patience, NoAnswer> {
        let now = Instant::now();
        let (message, hold) = task.request(&self.conditions, now);
        task.ticket = if task.is_releasing() {
            self.connection.submit_release(message, recipient)?
        } else {
            let mailbox = task.lock.as_ref().and_then(|_| recipient.mailbox());
            match self.connection.submit(message, recipient) {
                // A claim that cannot be sent must not leave its piece in the line.
                Err(NoAnswer::Overloaded) if task.leave_line(Error::overloaded) => {
                    return self.submit(task, mailbox.map_or(Recipient::Thread, Recipient::Queue));
                }
                submitted => submitted?,
            }
        };
        self.counters.socket.fetch_add(1, Ordering::Relaxed);
        Ok(Patience::new(now, hold, self.settings.silence_timeout))
    }

    /// Gives a task the daemon's answer. Returns the result if the task has ended.
    pub fn handle_answer(&self, task: &mut Task, answer: Body) -> Option<Result<()>> {
        let step = task.read_answer(answer);
        task.advance(step, &self.conditions, Instant::now())
    }

    /// Handles a request that got no answer. `Ok` means that the task may run on the next session.
    pub fn handle_no_answer(&self, task: &mut Task, why: NoAnswer) -> Result<()> {
        if why != NoAnswer::Overloaded {
            // Closing makes the daemon release whatever the request has taken, or may yet take.
            self.connection.close();
        }
        task.restart(why, &self.settings.socket)
    }

    /// Reconnects after a failed call, so that the recovery callback runs before the caller sees
    /// the error.
    pub fn reconnect_after(&self, why: NoAnswer) {
        // After a timeout the caller has waited long enough. The child of a fork has lost nothing.
        if matches!(why, NoAnswer::Disconnected | NoAnswer::Unsent)
            && !self.connection.is_inherited()
            && let Some(client) = self.client.upgrade()
        {
            client.replace_session();
        }
    }
}

/// The error for a blocked operation, or a miss if the operation may wait, which the daemon does.
#[cold]
fn blocked(blocker: Blocker<'_>, timeout_ms: u32, wait_ms: u32) -> Result<Error, Miss> {
    match blocker {
        Blocker::Lock(_) if timeout_ms > 0 => Err(Miss::Locked),
        Blocker::Lock(lock) if wait_ms == 0 => {
            Ok(Error::Timeout(format!("the record is locked by {}", lock.client)))
        }
        Blocker::Conflict(obstacle) if wait_ms == 0 => {
            Ok(Error::Conflict(Conflict::new(obstacle.map(Piece::new))))
        }
        Blocker::Unchanged if wait_ms == 0 => {
            Ok(Error::Timeout("the record has not changed".into()))
        }
        _ => Err(Miss::NeedsDaemon),
    }
}

/// The error for a refused operation. An unknown condition is only a miss, since the daemon may
/// have it as a plug-in.
#[cold]
fn refused(status: Status, why: &str) -> Result<Error, Miss> {
    let is_final = status != Status::UNKNOWN_CONDITION;
    is_final.then(|| Error::from_status(status, why)).ok_or(Miss::NeedsDaemon)
}
