//! One life of a client: a connection, and the bypass that came with it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use ctdb_protocol::limits::{MAX_KEY, MAX_RECORD};
use ctdb_protocol::message::{Op, Status};
use ctdb_protocol::{ClientId, ConditionId, DbId, FastMap};
use ltdb::shared::{Bypass, LAYOUT};
use ltdb::{Blocker, Call, Key, Verdict};

use crate::builder::Settings;
use crate::condition::Registry;
use crate::copies::Copies;
use crate::per_thread::Counter;
use crate::session::Session;
use crate::transport::{Connection, Greeted, NoAnswer};
use crate::{Conflict, Error, Piece, Record, Result, lock};

/// How long to believe that the daemon lacks a condition, before asking it again.
const REMEMBER_LACK: Duration = Duration::from_secs(60);

/// An operation on a record, as the caller gave it.
#[derive(Clone, Copy)]
pub(crate) struct Ask<'a> {
    pub key: Key<'a>,
    pub is_persistent: bool,
    pub op: Op<&'a [u8]>,
    pub ticket: u32,
    pub timeout_ms: u32,
    pub wait_ms: u32,
}

impl Ask<'_> {
    #[inline(always)]
    pub fn check_limits(&self) -> Result<()> {
        let data = match self.op {
            Op::Store { value: data }
            | Op::StoreUnlock { value: Some(data) }
            | Op::Append { data, .. }
            | Op::Remove { data, .. } => data,
            _ => &[],
        };
        if self.key.bytes.len() > MAX_KEY {
            return Err(too_large("key", self.key.bytes.len(), MAX_KEY));
        }
        if data.len() > MAX_RECORD {
            return Err(too_large("record", data.len(), MAX_RECORD));
        }
        Ok(())
    }
}

#[cold]
fn too_large(what: &str, len: usize, limit: usize) -> Error {
    Error::TooLarge(format!("a {what} of {len} bytes is above the limit of {limit}"))
}

/// Why the bypass did nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Miss {
    /// The record is locked, and most locks are soon released.
    Locked,
    /// It takes the daemon.
    Daemon,
    /// The link was not ready.
    Untried,
}

/// What [`crate::Stats`] reports.
#[derive(Default)]
pub(crate) struct Counters {
    pub bypass: Counter,
    pub socket: AtomicU64,
}

pub(crate) struct Link {
    pub connection: Connection,
    pub client: ClientId,
    /// How many links this process has lost before this one.
    pub ordinal: u64,
    pub session: Weak<Session>,
    pub settings: Arc<Settings>,
    pub conditions: Arc<Registry>,
    pub counters: Arc<Counters>,
    bypass: Option<Bypass>,
    /// None if the bypass is not to be used.
    copies: Option<Copies>,
    /// False until the recovery callback has run.
    ready: AtomicBool,
    /// The conditions that the daemon lacks, and until when to believe it.
    lacking: Mutex<FastMap<(DbId, ConditionId), Instant>>,
}

impl Link {
    /// A process's first link.
    pub fn new(
        Greeted { connection, welcome, same_clock }: Greeted,
        session: Weak<Session>,
        settings: Arc<Settings>,
        conditions: Arc<Registry>,
    ) -> Self {
        let dir = Path::new(OsStr::from_bytes(&welcome.ltdb));
        let offered = !welcome.ltdb.is_empty() && welcome.layout == LAYOUT && same_clock;
        let bypass = (offered && settings.bypass)
            .then(|| Bypass::open(dir, welcome.seat, welcome.client).ok())
            .flatten();
        let copies = (same_clock && settings.bypass).then(Copies::default);
        Self {
            connection,
            client: welcome.client,
            ordinal: 0,
            session,
            settings,
            conditions,
            counters: Arc::default(),
            bypass,
            copies,
            ready: AtomicBool::new(true),
            lacking: Mutex::default(),
        }
    }

    /// Makes this the link that follows `lost`. It is not ready until [`Self::set_ready`].
    pub fn succeed(&mut self, lost: &Self) {
        self.ordinal = lost.ordinal + 1;
        self.counters = lost.counters.clone();
        *self.ready.get_mut() = false;
    }

    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Release);
    }

    /// Whether any thread may start a call on it.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Acquire) && self.connection.is_open()
    }

    /// As [`Self::bypass`], for a call that has yet to start.
    #[inline(always)]
    pub fn bypass_if_ready(&self, ask: &Ask<'_>, record: &mut Record) -> Result<Result<()>, Miss> {
        if self.is_ready() { self.bypass(ask, record) } else { Err(Miss::Untried) }
    }

    /// Carries `ask` out in shared memory. What it reads goes to `record`.
    #[inline(always)]
    pub fn bypass(&self, ask: &Ask<'_>, record: &mut Record) -> Result<Result<()>, Miss> {
        if ask.is_persistent {
            let is_fetch = matches!(ask.op, Op::Fetch { after: None });
            let found = is_fetch && self.read_copy(ask.key.db, ask.key.bytes, record);
            return if found { Ok(Ok(())) } else { Err(Miss::Daemon) };
        }
        let bypass = self.bypass.as_ref().ok_or(Miss::Daemon)?;
        let Ask { key, op, ticket, timeout_ms, wait_ms, .. } = *ask;
        let call = Call { db: key.db, client: self.client, ticket, op, in_doubt: None };
        // An error is large, and a copy of one stalls the CPU. So it takes no part in a success.
        let mut failure = Err(Miss::Daemon);
        let succeeded = bypass.run(
            &key,
            &call,
            &*self.conditions,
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
        if succeeded.ok_or(Miss::Daemon)? {
            self.counters.bypass.add_one();
            return Ok(Ok(()));
        }
        failure.inspect(|_| self.counters.bypass.add_one()).map(Err)
    }

    #[inline(never)]
    fn read_copy(&self, db: DbId, key: &[u8], record: &mut Record) -> bool {
        let found = self.copies.as_ref().is_some_and(|it| it.fetch(db, key, record));
        if found {
            self.counters.bypass.add_one();
        }
        found
    }

    /// Opens the bypass to a persistent database, if need be. It may wait for the daemon.
    pub fn open_copy(&self, db: DbId) {
        self.copies.iter().for_each(|copies| copies.open(db, &self.connection));
    }

    /// Lets the recovery callback run, ahead of the error that a missing answer has come to.
    pub fn report_loss(&self, why: NoAnswer) {
        // A silent daemon has had its time, and a child has lost nothing of its own.
        if matches!(why, NoAnswer::Cut | NoAnswer::Unsent)
            && !self.connection.is_inherited()
            && let Some(session) = self.session.upgrade()
        {
            let _ = session.reconnect();
        }
    }

    pub fn daemon_lacks(&self, db: DbId, condition: ConditionId) -> bool {
        condition < ConditionId::FIRST_BUILT_IN
            && self.connection.is_open()
            && lock(&self.lacking).get(&(db, condition)).is_some_and(|&end| Instant::now() < end)
    }

    pub fn note_lack(&self, db: DbId, condition: ConditionId) {
        lock(&self.lacking).insert((db, condition), Instant::now() + REMEMBER_LACK);
    }
}

/// The error that an obstacle comes to, unless the daemon can wait for it to go.
#[cold]
fn blocked(blocker: Blocker<'_>, timeout_ms: u32, wait_ms: u32) -> Result<Error, Miss> {
    match blocker {
        Blocker::Lock(_) if timeout_ms > 0 => Err(Miss::Locked),
        Blocker::Lock(lock) => {
            Ok(Error::Timeout(format!("the record is locked by {}", lock.client)))
        }
        Blocker::Conflict(obstacle) if wait_ms == 0 => {
            Ok(Error::Conflict(Conflict::new(obstacle.map(Piece::new))))
        }
        Blocker::Unchanged if wait_ms == 0 => {
            Ok(Error::Timeout("the record has not changed".into()))
        }
        _ => Err(Miss::Daemon),
    }
}

/// The error that a refusal comes to. The daemon may have an unknown condition as a plug-in.
#[cold]
fn refused(status: Status, why: &str) -> Result<Error, Miss> {
    let is_final = status != Status::UNKNOWN_CONDITION;
    is_final.then(|| Error::from_status(status, why)).ok_or(Miss::Daemon)
}
