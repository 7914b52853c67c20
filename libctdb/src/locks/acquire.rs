//! The calls that take fair locks, and their options.

use std::sync::Arc;
use std::time::Duration;

use ltdb::Key;
use ltdb::condition::FairLock;

use super::held::Lock;
use crate::database::{Database, locks_name};
use crate::duration::millis;
use crate::error::{Error, Result};
use crate::lock_steps::{LockSteps, Place, Step};
use crate::sys::Instant;
use crate::task::Task;

/// A shorter time to live would end within an ordinary delay of the scheduler.
const MIN_TTL: Duration = Duration::from_millis(100);
/// The protocol counts a time to live in 32 bits of milliseconds.
const MAX_TTL: Duration = Duration::from_secs(49 * 24 * 3600);
const MAX_VALUE: usize = 4 << 10;

/// How to take a [`Lock`]. By default it is exclusive, has no time to live, and is waited for.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LockOptions {
    shared: bool,
    pub(crate) wait: Option<Duration>,
    pub(crate) ttl: Option<Duration>,
    value: Vec<u8>,
}

impl LockOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to hold the lock together with others that ask for it shared.
    pub fn shared(self, shared: bool) -> Self {
        Self { shared, ..self }
    }

    /// How long to wait for the lock, before [`Error::Conflict`]. There is no limit by default, nor
    /// if `wait` is 2³² − 1 ms (49.7 days) or more.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait: Some(wait), ..self }
    }

    /// Lets the lock lapse unless it is [renewed](Lock::renew) this often: 100 ms to 49 days.
    /// The daemon keeps that time, so such a lock does not use the bypass.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Up to 4 KiB that others see in [`Database::holders`], such as the holder's address.
    pub fn value(self, value: &[u8]) -> Self {
        Self { value: value.into(), ..self }
    }

    fn check(&self) -> Result<()> {
        if let Some(ttl) = self.ttl.filter(|ttl| !(MIN_TTL..=MAX_TTL).contains(ttl)) {
            let why = format!(
                "a time to live is at least {MIN_TTL:?} and at most 49 days, and this is {ttl:?}"
            );
            return Err(Error::Invalid(why));
        }
        if self.value.len() > MAX_VALUE {
            let len = self.value.len();
            let why = format!("a lock's value has at most {MAX_VALUE} bytes, and this has {len}");
            return Err(Error::TooLarge(why));
        }
        Ok(())
    }
}

impl Database {
    /// Waits for the exclusive lock called `key`. Locks are granted in the order of the calls.
    ///
    /// The lock is apart from the record of that key, which anybody may still read and store.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let lock = db.lock(b"report")?;
    /// db.store(b"report", format!("written under token {}", lock.token()).as_bytes())?;
    /// lock.release()?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn lock(&self, key: &[u8]) -> Result<Lock> {
        self.lock_with(key, &LockOptions::new())
    }

    /// Like [`lock`](Self::lock), with options. A client's own locks keep it out as others' do.
    pub fn lock_with(&self, key: &[u8], options: &LockOptions) -> Result<Lock> {
        let mut task = self.lock_task(key, options)?;
        let session = self.run(&mut task, false)?;
        Ok(Lock::new(Arc::clone(&session), &task, true))
    }

    /// Waits until this client is the [`leader`](Self::leader) of the election called `key`. It
    /// stays that for as long as it holds the lock, and observers see its `value`.
    pub fn campaign(&self, key: &[u8], value: &[u8]) -> Result<Lock> {
        self.lock_with(key, &LockOptions::new().value(value))
    }

    /// Lists `value` among the [`holders`](Self::holders) of the service called `key`, for as long
    /// as this client holds the lock.
    pub fn register(&self, key: &[u8], value: &[u8]) -> Result<Lock> {
        self.lock_with(key, &LockOptions::new().shared(true).value(value))
    }

    /// The temporary database `NAME:locks`, whose records are the lines of this database's locks.
    /// A store or a delete of a lock that is held fails with [`Error::Invalid`].
    ///
    /// The first use of a database's locks calls this, and so waits for the daemon once.
    pub fn lock_records(&self) -> Result<Self> {
        let records = self.client().attach(&locks_name(self.name()))?;
        if records.is_persistent() {
            let why = format!("{:?} is persistent, so it cannot hold locks", records.name());
            return Err(Error::Invalid(why));
        }
        Ok(records)
    }

    pub(crate) fn lock_task(&self, key: &[u8], options: &LockOptions) -> Result<Task> {
        options.check()?;
        let wait_ms = millis(options.wait.unwrap_or(Duration::MAX));
        let mut rules = FairLock::default();
        (rules.handle, rules.ttl_ms) =
            (self.client().0.new_handle(), options.ttl.map_or(0, millis));
        (rules.shared, rules.at_once) = (options.shared, wait_ms == 0);
        let steps = LockSteps::new(Arc::new(Place::new(rules, &options.value)), Step::Join);
        let task = Task::for_lock(Key::new(self.locks_id, key), steps, wait_ms, Instant::now());
        task.args().check_limits()?;
        if !self.client().0.is_attached(self.locks_id) {
            self.lock_records()?;
        }
        Ok(task)
    }
}
