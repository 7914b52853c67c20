//! Takes several fair locks, or none.

use std::time::Duration;

use crate::database::Database;
use crate::duration::countdown;
use crate::error::{Error, Result};
use crate::locks::{Lock, LockOptions};
use crate::queue::{Event, Operation, Outcome};

/// How often [`Database::lock_all`] starts again because it has lost a lock meanwhile.
const MAX_ROUNDS: u32 = 16;
/// How often in each time to live the first locks are renewed during the wait for the others.
const RENEWALS: u32 = 4;

impl Database {
    /// Takes the locks of all `keys`, or of none. They are taken and returned in the order of their
    /// keys, and each once, so calls of this method cannot deadlock with each other.
    ///
    /// With a time to live, the call renews those that it has while it waits for the rest.
    pub fn lock_all(&self, keys: &[impl AsRef<[u8]>], options: &LockOptions) -> Result<Vec<Lock>> {
        let mut keys = Vec::from_iter(keys.iter().map(AsRef::as_ref));
        keys.sort_unstable();
        keys.dedup();
        let left = countdown(options.wait.unwrap_or(Duration::MAX));
        let next_options = || options.clone().wait(left());
        let take_all = || {
            let locks = match options.ttl {
                Some(ttl) => self.lock_and_renew(&keys, next_options, ttl / RENEWALS),
                None => keys.iter().map(|key| self.lock_with(key, &next_options())).collect(),
            }?;
            // The first locks may have been lost during the wait for the last.
            let is_sure = |lock: &Lock| options.ttl.is_none() && lock.is_held();
            locks.iter().filter(|lock| !is_sure(lock)).try_for_each(Lock::renew)?;
            Ok(locks)
        };
        for _ in 0..MAX_ROUNDS {
            match take_all() {
                Err(Error::NotLocked) => {}
                taken => return taken,
            }
        }
        Err(Error::Timeout("some locks kept lapsing during the wait for the others".into()))
    }

    /// Takes one lock after another, and renews those that it has after each `interval`. The wait
    /// is on a queue, since a blocking call would have to leave the line for a renewal.
    fn lock_and_renew(
        &self,
        keys: &[&[u8]],
        options: impl Fn() -> LockOptions,
        interval: Duration,
    ) -> Result<Vec<Lock>> {
        let (mut queue, mut locks) = (self.client().queue()?, Vec::new());
        let mut until_renewal = countdown(interval);
        for key in keys {
            queue.submit(0, self, key, Operation::Lock(&options()))?;
            while queue.pending() > 0 {
                if let Some(Event::Completed(_, result)) = queue.wait(until_renewal()) {
                    let Outcome::Held(mut lock) = result? else {
                        return Err(Error::unexpected_answer());
                    };
                    lock.waits_on_drop = true;
                    locks.push(lock);
                }
                if until_renewal().is_zero() {
                    until_renewal = countdown(interval);
                    locks.iter().try_for_each(Lock::renew)?;
                }
            }
        }
        Ok(locks)
    }
}
