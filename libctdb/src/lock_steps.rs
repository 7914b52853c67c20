//! The steps by which a task takes, renews or releases a fair lock.
//!
//! To take a lock, the client *joins* its line with an append, and then *claims* its piece. The claim
//! waits until that piece holds the lock. A renewal is one more claim, and a release is a remove.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ConditionId, Time};
use ltdb::condition::FairLock;

use crate::error::{Error, Result};
use crate::sys::shared_clock;

/// A client's place in the line of a lock. The lock's handle and its tasks share it.
pub struct Place {
    pub rules: FairLock,
    /// The data of the piece.
    pub data: Bytes,
    /// When the last claim that succeeded was made, at the earliest.
    claimed_at: AtomicU64,
    /// Whether the piece is known to be gone, or is being released.
    is_over: AtomicBool,
}

impl Place {
    pub fn new(rules: FairLock, value: &[u8]) -> Self {
        let data = [&rules.to_bytes(), value].concat().into();
        Self { rules, data, claimed_at: AtomicU64::new(0), is_over: AtomicBool::new(false) }
    }

    /// Until when the time to live surely lasts. A tenth of it is left for the holder to stop in.
    pub fn lives_until(&self) -> Time {
        match self.rules.ttl_ms {
            0 => Time(u64::MAX),
            _ => Time(self.claimed_at.load(Acquire)) + self.ttl() * 9 / 10,
        }
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(Acquire)
    }

    /// Gives the place up, and returns whether that is news.
    pub fn end(&self) -> bool {
        !self.is_over.swap(true, Release)
    }

    fn ttl(&self) -> Duration {
        Duration::from_millis(self.rules.ttl_ms.into())
    }
}

pub enum Step {
    Join,
    /// Waits for the lock.
    Claim,
    /// Claims without waiting. After a wait in vain, that finds a holder to name. After a long wait
    /// that succeeded, it tells from when the time to live counts.
    LastClaim,
    /// Removes the piece, since the lock could not be had for this reason.
    Leave(Error),
    Renew,
    /// Follows a renewal that took long, as `LastClaim` follows a claim.
    LastRenew,
    Release,
}

pub struct LockSteps {
    pub place: Arc<Place>,
    step: Step,
    /// A time before the step's request was sent. Only a lock with a time to live needs it.
    began_at: Time,
}

impl LockSteps {
    pub fn new(place: Arc<Place>, step: Step) -> Self {
        let mut steps = Self { place, step: Step::Join, began_at: Time::ZERO };
        steps.begin(step);
        steps
    }

    /// The next step's operation, and whether it may wait.
    pub fn next(&self) -> (Op, bool) {
        let (Place { rules, data, .. }, lock) = (&*self.place, ConditionId::LOCK);
        let append = |condition, data| Op::Append { condition, data, checked_at: None };
        let op = match self.step {
            Step::Join => append(lock, data.clone()),
            Step::Claim | Step::Renew | Step::LastRenew => {
                append(ConditionId::CLAIM, data.slice(..FairLock::LEN))
            }
            Step::LastClaim => {
                let mut rules = *rules;
                rules.at_once = true;
                append(ConditionId::CLAIM, Bytes::copy_from_slice(&rules.to_bytes()))
            }
            // A daemon of release 0.1.0 finds the piece only by all of its data.
            Step::Leave(_) | Step::Release => {
                Op::Remove { condition: lock, data: data.clone(), piece: None }
            }
        };
        (op, matches!(self.step, Step::Claim))
    }

    /// Takes the result of the current step, as `Task::advance` does. `may_wait` says whether the
    /// caller's time to wait goes on.
    pub fn advance(
        &mut self,
        result: Result<()>,
        may_wait: bool,
        is_cancelled: bool,
    ) -> Option<Result<()>> {
        let next = match (&self.step, result) {
            (Step::Leave(error), _) => return Some(Err(error.clone())),
            (Step::Join, Err(error)) => return Some(Err(error)),
            (Step::Renew | Step::LastRenew | Step::Release, Err(Error::NotHeld)) => {
                self.place.end();
                return Some(Err(Error::NotLocked));
            }
            (Step::Renew, Ok(())) if self.took_long() => Step::LastRenew,
            (Step::Renew | Step::LastRenew, Ok(())) => return self.confirm(),
            (Step::Renew | Step::LastRenew | Step::Release, result) => return Some(result),
            _ if is_cancelled => Step::Leave(Error::Cancelled),
            (Step::Join, Ok(())) => Step::Claim,
            (Step::Claim, Ok(())) if self.took_long() => Step::LastClaim,
            (_, Ok(())) => return self.confirm(),
            // The piece has lapsed, because this process did not get to run in time.
            (_, Err(Error::NotHeld)) if may_wait => Step::Join,
            (_, Err(Error::NotHeld)) => return Some(Err(Error::NotLocked)),
            (Step::Claim, Err(Error::Conflict(_))) if may_wait => Step::Claim,
            (Step::Claim, Err(Error::Conflict(_))) => Step::LastClaim,
            (_, Err(error)) => Step::Leave(error),
        };
        self.begin(next);
        None
    }

    /// Whether the task takes the lock, rather than renews or releases it.
    pub fn acquires(&self) -> bool {
        !matches!(self.step, Step::Renew | Step::LastRenew | Step::Release)
    }

    /// Turns from a claim to leaving the line. Returns false, and does nothing, at any other step.
    pub fn give_up(&mut self, why: Error) -> bool {
        let is_in_line = matches!(self.step, Step::Claim | Step::LastClaim);
        if is_in_line {
            self.step = Step::Leave(why);
        }
        is_in_line
    }

    /// Starts again in a new session, since the piece has gone with the old one.
    pub fn restart(&mut self) -> Result<()> {
        match &self.step {
            Step::Leave(error) => return Err(error.clone()),
            Step::Renew | Step::LastRenew | Step::Release => return Err(Error::NotLocked),
            _ => self.begin(Step::Join),
        }
        Ok(())
    }

    fn took_long(&self) -> bool {
        self.place.rules.ttl_ms > 0 && shared_clock() - self.began_at > self.place.ttl() / 8
    }

    fn confirm(&self) -> Option<Result<()>> {
        self.place.claimed_at.fetch_max(self.began_at.0, Release);
        Some(Ok(()))
    }

    fn begin(&mut self, step: Step) {
        self.step = step;
        if self.place.rules.ttl_ms > 0 {
            self.began_at = shared_clock();
        }
    }
}
