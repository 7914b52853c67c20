//! [`Lock`]: a fair lock that has been granted, and how its holder knows that it still is.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::{DbId, Time};
use ltdb::Key;

use crate::duration::countdown;
use crate::error::{Error, Result};
use crate::lease::{MARGIN, READ_INTERVAL};
use crate::lock_steps::{LockSteps, Place, Step};
use crate::session::Session;
use crate::sys::{Instant, shared_clock};
use crate::task::Task;
use crate::transport::Recipient;

/// A lock that this client has been granted. Dropping it releases the lock.
///
/// The lock also ends with the process, with the connection to the daemon, and with its time to
/// live. In the child of a `fork` it is not held, and nothing done with it affects the parent.
#[must_use = "the lock is released when this is dropped"]
pub struct Lock {
    pub(crate) grant: Arc<Grant>,
    /// False for a lock that came from a queue, whose user must not block.
    pub(crate) waits_on_drop: bool,
}

/// What a lock shares with the queues that watch it.
pub(crate) struct Grant {
    pub session: Arc<Session>,
    db: DbId,
    key: Box<[u8]>,
    place: Arc<Place>,
    token: u64,
}

impl Lock {
    /// The lock that `task` has taken in `session`.
    pub(crate) fn new(session: Arc<Session>, task: &Task, waits_on_drop: bool) -> Self {
        let place = task.lock.as_ref().expect("the task has taken a lock").place.clone();
        let (Key { db, bytes, .. }, token) = (task.args().key, task.record.rsn());
        let grant = Arc::new(Grant { session, db, key: bytes.into(), place, token });
        Self { grant, waits_on_drop }
    }

    /// The fencing token. It is above that of every earlier grant for this key, except of shared
    /// ones if this one is shared too. That holds through lost nodes and restarts.
    ///
    /// A process can be paused after any check. So give the token to what the lock guards, and have
    /// that refuse a token that is below the highest one that it has seen.
    pub fn token(&self) -> u64 {
        self.grant.token
    }

    /// The key that the lock was taken by.
    pub fn key(&self) -> &[u8] {
        &self.grant.key
    }

    /// Whether no rival can have been granted the lock: see [`check`](Self::check).
    pub fn is_held(&self) -> bool {
        self.check().is_ok()
    }

    /// Succeeds if no rival can have been granted the lock. With the bypass, that takes no system
    /// call. Without it, a check may ask the daemon, and wait up to 0.5 s for the answer.
    ///
    /// [`Error::NotLocked`] means that the lock is gone. [`Error::Unavailable`] means that the node
    /// does not serve or is about to stop, as in any recovery, and [`Error::Timeout`] that the time
    /// to live is about to end. After those two, [`renew`](Self::renew) tells whether it has lasted.
    pub fn check(&self) -> Result<()> {
        self.grant.check(self.grant.session.lease_end()).map(drop)
    }

    /// Sleeps while the lock is surely held, and so returns an error of [`check`](Self::check) before
    /// a rival can be granted. If the lock is still held after `timeout`, this succeeds.
    ///
    /// Unlike a check, this sits out a recovery that the node's lease outlasts. An event loop uses
    /// [`Queue::watch_lock`](crate::Queue::watch_lock) instead.
    pub fn wait_for_loss(&self, timeout: Duration) -> Result<()> {
        let (session, left) = (&self.grant.session, countdown(timeout));
        loop {
            session.lease_end();
            session.connection.receive();
            let held_for = self.grant.check_promise()? - shared_clock();
            let left = left();
            if left.is_zero() {
                return Ok(());
            }
            session.connection.socket().wait_for_end(left.min(held_for).min(READ_INTERVAL));
        }
    }

    /// Asks the cluster whether the lock has been held all along, and starts its time to live
    /// again. This waits for a recovery to end. It fails with [`Error::NotLocked`] if the lock is gone.
    pub fn renew(&self) -> Result<()> {
        self.grant.run(self.grant.renewal()?)
    }

    /// Releases the lock. Unlike a drop, this reports [`Error::NotLocked`] if it was gone already.
    pub fn release(&self) -> Result<()> {
        self.grant.run(self.grant.release()?)
    }

    /// Releases the lock, if it is held, without waiting for the daemon.
    pub fn release_nowait(&self) {
        let (session, Ok(mut task)) = (&self.grant.session, self.grant.release()) else { return };
        if session.bypass_steps(&mut task, 0).is_none()
            && session.submit(&mut task, Recipient::Nobody).is_ok()
        {
            session.connection.flush();
        }
    }
}

impl Grant {
    /// Like [`Self::check`], by the lease that was [promised](crate::lease::Lease::promised). The
    /// caller has just read the socket.
    pub fn check_promise(&self) -> Result<Time> {
        let lease = self.session.connection.is_open().then(|| self.session.lease.promised());
        self.check(lease.unwrap_or_default())
    }

    /// Returns until when the lock is surely held, if the node's lease ends at `lease`.
    fn check(&self, lease: Time) -> Result<Time> {
        let (now, lives_until) = (shared_clock(), self.place.lives_until());
        let has_lease = now + MARGIN < lease;
        // The socket tells a daemon that has gone from one that only does not serve.
        if self.place.is_over() || !has_lease && !self.session.connection.receive() {
            return Err(Error::NotLocked);
        }
        if now >= lives_until {
            return Err(Error::Timeout("the lock has not been renewed in its time to live".into()));
        }
        if !has_lease {
            let why =
                "the lock is in doubt: the node's lease is ending, or a recovery is under way";
            return Err(Error::Unavailable(why.into()));
        }
        Ok(lives_until.min(now + (lease - now - MARGIN)))
    }

    pub fn renewal(&self) -> Result<Task> {
        self.task(!self.place.is_over(), Step::Renew)
    }

    /// The lock counts as released from now on, since a rival can be granted before the answer.
    pub fn release(&self) -> Result<Task> {
        self.task(self.place.end(), Step::Release)
    }

    fn task(&self, has_place: bool, step: Step) -> Result<Task> {
        if !has_place || !self.session.connection.is_open() {
            return Err(Error::NotLocked);
        }
        let steps = LockSteps::new(self.place.clone(), step);
        Ok(Task::for_lock(Key::new(self.db, &self.key), steps, 0, Instant::now()))
    }

    /// A lock ends with its session, so its tasks never move on to a new one.
    fn run(&self, mut task: Task) -> Result<()> {
        (self.session.run(&mut task, false))
            .unwrap_or_else(|why| self.session.handle_no_answer(&mut task, why))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.waits_on_drop {
            // If the release fails, the lock is gone already, or goes when the node serves again.
            let _ = self.release();
        } else {
            self.release_nowait();
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = format_args!("\"{}\"", self.key().escape_ascii());
        f.debug_struct("Lock").field("key", &key).field("token", &self.token()).finish()
    }
}
