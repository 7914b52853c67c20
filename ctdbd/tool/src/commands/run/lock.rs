//! Takes and releases the lock of `ctdb run`, and notices when its piece is removed.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use ctdb_platform::output;
use libctdb::{
    ByteRange, Client, Condition, Database, Error, Event, Operation, Outcome, Queue, Record,
};

use super::args::Args;
use crate::commands::exit::Failure::{LockLost, LockTaken};
use crate::words::quote;

/// Every request needs a timeout, so an endless wait is a series of requests with this one.
const LONG_WAIT_TIMEOUT: Duration = Duration::from_secs(86_400);
/// The least wait for the record's own lock, so that `--no-wait` does not fail on a mere store.
const MIN_RECORD_LOCK_TIMEOUT: Duration = Duration::from_secs(1);

const DAEMON_GONE: &str = "the daemon has stopped, or its node was excluded";
const RECORD_REPLACED: &str = "its record was deleted or replaced";

/// A byte-range lock on all of a record, and a watch on that record.
pub(crate) struct HeldLock {
    db: Database,
    key: Vec<u8>,
    piece: [u8; 25],
    owner: u64,
    queue: Queue,
}

impl HeldLock {
    /// Takes the lock, and fails with [`LockTaken`] if that is not free by `deadline`.
    pub(crate) fn acquire(args: &Args, client: &Client, deadline: Option<Instant>) -> Result<Self> {
        let (key, db) = (args.name.key()?, client.attach(&args.name.db)?);
        let range = ByteRange { handle: 0, offset: 0, length: u64::MAX, exclusive: !args.shared };
        let limit = deadline.map(|it| it.saturating_duration_since(Instant::now()));
        let wait = limit.unwrap_or(LONG_WAIT_TIMEOUT);
        let waiting = db.with_wait(wait).with_timeout(wait.max(MIN_RECORD_LOCK_TIMEOUT));
        while let Err(error) = waiting.append(&key, Condition::BYTE_RANGE, &range.to_bytes()) {
            match error {
                Error::Conflict(_) | Error::Timeout(_) if limit.is_none() => {}
                Error::Conflict(_) | Error::Timeout(_) => {
                    bail!(LockTaken { key: quote(&key), cause: error });
                }
                _ => return Err(error.into()),
            }
        }
        let (queue, owner) = (db.client().queue()?, db.client().id()?);
        let record = db.fetch(&key)?;
        let mut lock = Self { db, key, piece: range.to_bytes(), owner, queue };
        lock.watch(&record)?;
        Ok(lock)
    }

    /// Fails if the piece has gone. Call it whenever the descriptor is readable.
    pub(crate) fn check(&mut self) -> Result<()> {
        while let Some(event) = self.queue.poll() {
            match event {
                Event::Completed(_, Ok(Outcome::Record(record))) => self.watch(&record)?,
                Event::Completed(_, Err(Error::Timeout(_) | Error::Unavailable(_))) => {
                    self.queue.submit(0, &self.db, &self.key, Operation::Fetch)?;
                }
                Event::Completed(_, Err(error)) => bail!(LockLost(error.to_string())),
                Event::Lost => bail!(LockLost(DAEMON_GONE.into())),
                _ => {}
            }
        }
        Ok(())
    }

    /// Removes the piece. When this returns the lock is free, which merely exiting would not
    /// ensure. `had_lease` says whether the node's lease lasted until the command had ended.
    pub(crate) fn release(self, had_lease: bool) -> Result<()> {
        const LATE: &str = "the command has ended, but not all of it ran under the lock";
        if self.db.client().stats().losses > 0 {
            return Err(anyhow!(LockLost(DAEMON_GONE.into())).context(LATE));
        }
        match self.db.remove(&self.key, Condition::BYTE_RANGE, &self.piece) {
            Ok(()) => Ok(()),
            Err(Error::NotHeld) => Err(anyhow!(LockLost(RECORD_REPLACED.into())).context(LATE)),
            Err(error) if !had_lease => Err(anyhow!(LockLost(error.to_string()))
                .context("the command has ended, but perhaps not all of it ran under the lock")),
            Err(error) => {
                output::warn(format_args!(
                    "ctdb: the lock goes only when its node serves or is excluded: {error}"
                ));
                Ok(())
            }
        }
    }

    fn watch(&mut self, record: &Record) -> Result<()> {
        ensure!(
            record.pieces().any(|piece| piece.owner() == self.owner),
            LockLost(RECORD_REPLACED.into())
        );
        Ok(self.queue.submit(
            0,
            &self.db,
            &self.key,
            Operation::Watch(record.rsn(), LONG_WAIT_TIMEOUT),
        )?)
    }
}

impl AsFd for HeldLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
