//! Takes, renews and releases the lock of `ctdb run`, and notices when it is lost.
//!
//! The lock is the library's. Without `--fair`, a byte-range piece on the record itself is taken
//! first. That is the whole lock of release 0.1.0, so it keeps out that release's `ctdb run`, lets
//! shared locks pass a waiting exclusive one, and goes when the record is replaced.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use ctdb_platform::output;
use libctdb::{
    ByteRange, Client, Condition, Database, Error, Event, Lock, LockOptions, Operation, Outcome,
    Queue, Record,
};

use super::args::Args;
use super::lease;
use crate::commands::exit::Failure::{LockLost, LockTaken};
use crate::words::quote;

/// The longest wait that the protocol has. An endless wait is a series of these.
const LONGEST_WAIT: Duration = Duration::from_millis(u32::MAX as u64);
/// The least wait for the record's own lock, so that `--no-wait` does not fail on a mere store.
const MIN_RECORD_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// How many renewals fit into a time to live.
const RENEWALS: u32 = 4;
/// How often to ask for the library's lock while a member of release 0.1.0 stands in the way.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// The tags of the queue's operations.
const WATCH: u64 = 0;
const RENEWAL: u64 = 1;
const RETRY: u64 = 2;

const DAEMON_GONE: &str = "the daemon has stopped, or its node was excluded";
const RECORD_REPLACED: &str = "its record was deleted or replaced";
const OVERTAKEN: &str = "another client has taken it since the last node was upgraded";
const LAPSED: &str = "it was not renewed in its time to live";

pub(crate) struct HeldLock {
    db: Database,
    /// With a piece, there is only one key.
    keys: Vec<Vec<u8>>,
    /// This is empty only beside a daemon of release 0.1.0, when the piece is the whole lock.
    locks: Vec<Lock>,
    piece: Option<[u8; 25]>,
    /// When to ask for the lock again, unless it is held or a request is under way.
    retry_at: Option<Instant>,
    /// When to renew the lock, unless it has no time to live or a renewal is under way.
    renew_at: Option<Instant>,
    owner: u64,
    losses: u64,
    queue: Queue,
}

impl HeldLock {
    /// Takes the lock, and fails with [`LockTaken`] if that is not free by `deadline`.
    pub(crate) fn acquire(args: &Args, client: &Client, deadline: Option<Instant>) -> Result<Self> {
        let (keys, db) = (args.keys()?, client.attach(&args.name.db)?);
        let range = ByteRange { handle: 0, offset: 0, length: u64::MAX, exclusive: !args.shared };
        let piece = (!args.is_fair() && !db.is_persistent()).then(|| range.to_bytes());
        if let Some(piece) = &piece {
            wait_for(&keys, deadline, |wait| {
                let db = db.with_wait(wait).with_timeout(wait.max(MIN_RECORD_LOCK_TIMEOUT));
                db.append(&keys[0], Condition::BYTE_RANGE, piece)
            })?;
        }
        let locks = wait_for(&keys, deadline, |wait| match &keys[..] {
            [key] => match db.lock_with(key, &options(args, wait)) {
                Err(error) if piece.is_some() && error.is_due_to_old_node() => Ok(Vec::new()),
                taken => Ok(vec![taken?]),
            },
            _ => db.lock_all(&keys, &options(args, wait)),
        })?;
        let (queue, owner, losses) = (client.queue()?, client.id()?, client.stats().losses);
        let record = piece.map(|_| db.fetch(&keys[0])).transpose()?;
        let retry_at = locks.is_empty().then(|| Instant::now() + RETRY_INTERVAL);
        let renew_at = args.ttl.map(|_| Instant::now());
        let mut held = Self { db, keys, locks, piece, retry_at, renew_at, owner, losses, queue };
        record.iter().try_for_each(|record| held.watch(record))?;
        Ok(held)
    }

    pub(crate) fn client(&self) -> &Client {
        self.db.client()
    }

    /// The fencing tokens in the order of the keys. Only the library's lock has one.
    pub(crate) fn tokens(&self) -> impl Iterator<Item = u64> {
        let lock_of = |key: &Vec<u8>| self.locks.iter().find(|lock| lock.key() == key);
        self.keys.iter().filter_map(lock_of).map(Lock::token)
    }

    /// Renews the lock if that is due, and fails if it is lost. Call it whenever the descriptor is
    /// readable, and several times in each time to live.
    pub(crate) fn check(&mut self, args: &Args) -> Result<()> {
        if self.renew_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.locks.iter().try_for_each(|lock| self.queue.renew_lock(RENEWAL, lock))?;
        }
        if self.retry_at.take_if(|at| *at <= Instant::now()).is_some() {
            let options = options(args, Duration::ZERO);
            self.queue.submit(RETRY, &self.db, &self.keys[0], Operation::Lock(&options))?;
        }
        while let Some(event) = self.queue.poll() {
            match event {
                Event::Completed(RETRY, Ok(Outcome::Held(lock))) => self.locks.push(lock),
                Event::Completed(RETRY, Err(Error::Conflict(_))) => {
                    bail!(LockLost(OVERTAKEN.into()))
                }
                Event::Completed(RETRY, _) => self.retry_at = Some(Instant::now() + RETRY_INTERVAL),
                Event::Completed(RENEWAL, Err(Error::NotLocked)) => bail!(LockLost(LAPSED.into())),
                Event::Completed(RENEWAL, _) => {
                    let ttl = args.ttl.filter(|_| self.queue.pending() == 0);
                    self.renew_at = ttl.map(|ttl| Instant::now() + ttl / RENEWALS);
                }
                Event::Completed(_, Ok(Outcome::Record(record))) => self.watch(&record)?,
                Event::Completed(_, Err(Error::Timeout(_) | Error::Unavailable(_))) => {
                    self.queue.submit(WATCH, &self.db, &self.keys[0], Operation::Fetch)?;
                }
                Event::Completed(_, Err(error)) => bail!(LockLost(error.to_string())),
                Event::Lost => bail!(LockLost(DAEMON_GONE.into())),
                _ => {}
            }
        }
        self.locks.iter().try_for_each(|lock| match lock.check() {
            Err(Error::NotLocked) => bail!(LockLost(DAEMON_GONE.into())),
            Err(late @ Error::Timeout(_)) if args.strict => bail!(LockLost(late.to_string())),
            _ => Ok(()),
        })
    }

    /// Releases the lock. When this returns it is free, which merely exiting would not ensure.
    pub(crate) fn release(self) -> Result<()> {
        const LATE: &str = "the command has ended, but not all of it ran under the lock";
        let had_lease = lease::lasts(self.client(), Duration::ZERO);
        let mut result = self.locks.iter().try_for_each(Lock::release);
        if let Some(piece) = self.piece.filter(|_| result.is_ok()) {
            result = self.db.remove(&self.keys[0], Condition::BYTE_RANGE, &piece);
        }
        let why = match result {
            Ok(()) => return Ok(()),
            Err(_) if self.client().stats().losses > self.losses => DAEMON_GONE,
            Err(Error::NotLocked) => LAPSED,
            Err(Error::NotHeld) => RECORD_REPLACED,
            Err(error) if !had_lease => {
                let why = "the command has ended, but perhaps not all of it ran under the lock";
                return Err(anyhow!(LockLost(error.to_string())).context(why));
            }
            Err(error) => {
                output::warn(format_args!(
                    "ctdb: the lock goes only when its node serves or is excluded: {error}"
                ));
                return Ok(());
            }
        };
        Err(anyhow!(LockLost(why.into())).context(LATE))
    }

    fn watch(&mut self, record: &Record) -> Result<()> {
        ensure!(
            record.pieces().any(|piece| piece.owner() == self.owner),
            LockLost(RECORD_REPLACED.into())
        );
        let watch = Operation::Watch(record.rsn(), LONGEST_WAIT);
        Ok(self.queue.submit(WATCH, &self.db, &self.keys[0], watch)?)
    }
}

fn options(args: &Args, wait: Duration) -> LockOptions {
    let value = args.value.as_deref().unwrap_or_default().as_bytes();
    let options = LockOptions::new().shared(args.shared).value(value).wait(wait);
    args.ttl.into_iter().fold(options, LockOptions::ttl)
}

/// Calls `take` with the time that is left until `deadline`, or again and again if there is none.
fn wait_for<T>(
    keys: &[Vec<u8>],
    deadline: Option<Instant>,
    take: impl Fn(Duration) -> libctdb::Result<T>,
) -> Result<T> {
    loop {
        match take(deadline.map_or(LONGEST_WAIT, |it| it.saturating_duration_since(Instant::now())))
        {
            Err(Error::Conflict(_) | Error::Timeout(_)) if deadline.is_none() => {}
            Err(cause @ (Error::Conflict(_) | Error::Timeout(_) | Error::NotLocked)) => {
                let key = Vec::from_iter(keys.iter().map(|key| quote(key))).join(" or ");
                bail!(LockTaken { key, cause });
            }
            taken => return Ok(taken?),
        }
    }
}

impl Drop for HeldLock {
    /// After a failure the daemon may not answer, and this program must exit all the same.
    fn drop(&mut self) {
        self.locks.iter().for_each(Lock::release_nowait);
    }
}

impl AsFd for HeldLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
