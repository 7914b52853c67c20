//! The lock, and the two ways to lose it: its piece goes, or its node does.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ctdb_platform::output;
use ctdb_protocol::Time;
use ctdb_protocol::inquiry::Question;
use libctdb::{ByteRange, Condition, Database, Error, Event, Operation, Outcome, Queue, Record};
use ltdb::shared::now;

use super::Args;
use super::keeper::lost;
use crate::commands::Context;
use crate::commands::context::Daemon;
use crate::commands::words::quote;

/// How long one request waits, where the wait itself has no end.
const ONE_WAIT: Duration = Duration::from_secs(86_400);
/// Even with no waiting, a store that is under way is not taken for a holder.
const LEAST_LOCK_WAIT: Duration = Duration::from_secs(1);
/// The time between questions about the lease.
const ASK_EVERY: Duration = Duration::from_millis(100);
/// A daemon that is silent for this long has been silent to the other nodes too, for over a lease.
const SILENCE: Duration = Duration::from_secs(2);
/// How long before the lease ends `--strict` kills.
const MARGIN: Duration = Duration::from_millis(300);

const GONE: &str = "the daemon has stopped, or its node was excluded";
const REPLACED: &str = "its record was deleted or replaced";

/// A byte-range lock on all of a record, and a watch on that record.
pub struct Hold {
    db: Database,
    key: Vec<u8>,
    piece: [u8; 25],
    owner: u64,
    queue: Queue,
}

impl Hold {
    /// Takes the lock, or says who has it.
    pub fn take(args: &Args, context: &Context) -> Result<Result<Self, String>> {
        let (key, db) = (args.name.key()?, args.name.attach(context)?);
        let range = ByteRange { handle: 0, offset: 0, length: u64::MAX, exclusive: !args.shared };
        let limit = args.timeout.or(args.no_wait.then_some(Duration::ZERO));
        let wait = limit.unwrap_or(ONE_WAIT);
        let patient = db.with_wait(wait).with_timeout(wait.max(LEAST_LOCK_WAIT));
        while let Err(error) = patient.append(&key, Condition::BYTE_RANGE, &range.to_bytes()) {
            match error {
                Error::Conflict(_) | Error::Timeout(_) if limit.is_none() => {}
                Error::Conflict(_) | Error::Timeout(_) => {
                    return Ok(Err(format!("the lock on {} is taken: {error}", quote(&key))));
                }
                _ => return Err(error.into()),
            }
        }
        let (queue, owner) = (db.client().queue()?, db.client().id()?);
        let record = db.fetch(&key)?;
        let mut hold = Self { db, key, piece: range.to_bytes(), owner, queue };
        hold.watch(&record)?;
        Ok(Ok(hold))
    }

    /// Fails if the piece has gone. Call it whenever the descriptor is readable.
    pub fn check(&mut self) -> Result<()> {
        while let Some(event) = self.queue.poll() {
            match event {
                Event::Completed(_, Ok(Outcome::Record(record))) => self.watch(&record)?,
                Event::Completed(_, Err(Error::Timeout(_) | Error::Unavailable(_))) => {
                    self.queue.submit(0, &self.db, &self.key, Operation::Fetch)?;
                }
                Event::Completed(_, Err(error)) => bail!(lost(&error.to_string())),
                Event::Lost => bail!(lost(GONE)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns once the next `ctdb run` can have the lock, which a mere exit would not ensure.
    pub fn release(self) -> Result<()> {
        const LATE: &str = "the command has ended, but not all of it ran under the lock";
        if self.db.client().stats().losses > 0 {
            return Err(anyhow::Error::new(lost(GONE)).context(LATE));
        }
        match self.db.remove(&self.key, Condition::BYTE_RANGE, &self.piece) {
            Ok(()) => Ok(()),
            Err(Error::NotHeld) => Err(anyhow::Error::new(lost(REPLACED)).context(LATE)),
            Err(error) => {
                output::warn(format_args!("ctdb: the lock may have been lost early: {error}"));
                Ok(())
            }
        }
    }

    fn watch(&mut self, record: &Record) -> Result<()> {
        ensure!(record.pieces().any(|piece| piece.owner() == self.owner), lost(REPLACED));
        Ok(self.queue.submit(0, &self.db, &self.key, Operation::Watch(record.rsn(), ONE_WAIT))?)
    }
}

impl AsFd for Hold {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}

/// The node's lease, as a thread keeps asking for it. Until it ends, no recovery can drop the lock.
pub struct Lease {
    known: Arc<Mutex<Known>>,
    strict: bool,
    patience: Duration,
}

#[derive(Default)]
struct Known {
    until: Time,
    /// Why the daemon no longer answers.
    silence: Option<String>,
}

impl Lease {
    pub fn watch(args: &Args, context: &Context) -> Result<Self> {
        let daemon = context.connect()?.with_wait(SILENCE);
        let known = Arc::new(Mutex::new(Known { until: ask(&daemon)?, silence: None }));
        let shared = Arc::downgrade(&known);
        thread::spawn(move || {
            while let Some(known) = shared.upgrade() {
                thread::sleep(ASK_EVERY);
                let answer = ask(&daemon);
                let mut known = known.lock().expect("nothing panics while it holds this");
                match answer {
                    Ok(until) => known.until = known.until.max(until),
                    Err(error) if matches!(error.downcast_ref(), Some(Error::Overloaded(_))) => {}
                    Err(error) => return known.silence = Some(error.to_string()),
                }
            }
        });
        Ok(Self { known, strict: args.strict, patience: args.patience })
    }

    /// Why the command must not go on, if it must not.
    pub fn doubt(&self) -> Option<String> {
        let (known, now) = (self.known.lock().expect("nothing panics while it holds this"), now());
        if self.strict && now + MARGIN >= known.until {
            return Some(
                "this node's lease is ending, because it or another node has failed".into(),
            );
        }
        if now >= known.until + self.patience {
            return Some(format!("this node has had no lease for {:?}", self.patience));
        }
        known.silence.clone()
    }
}

/// When the lease ends at the earliest, or zero if it has.
fn ask(daemon: &Daemon) -> Result<Time> {
    let asked = now();
    let left = Duration::from_millis(daemon.ask(None, Question::Lease)?);
    Ok(if left.is_zero() { Time::ZERO } else { asked + left })
}
