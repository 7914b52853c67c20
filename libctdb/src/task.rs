//! An operation that the bypass could not finish, from its first request to its result.
//!
//! Most take one request. An append whose condition only this client has takes several: lock the
//! record, run the condition, and then append or unlock. Blocking calls and queues share this code.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route};
use ctdb_protocol::{DbId, Rsn, persistent};
use ltdb::Key;
use ltdb::condition::Judgement;

use crate::link::{Ask, Link, Miss};
use crate::transport::{NoAnswer, Recipient};
use crate::{Conflict, Error, Record, Result, millis, per_thread};

/// How often a thread yields to the holder of a lock before it has the daemon wait for it.
const LOCK_RETRIES: u32 = 20;
/// How long the record is locked while a condition runs here.
const CHECK_LOCK_MS: u32 = 5_000;
/// How often an operation starts again after losing its connection, or its lock past its timeouts.
const RESTARTS: u32 = 16;

pub(crate) struct Task {
    pub db: DbId,
    pub key: Bytes,
    /// The ticket of the current request.
    pub ticket: u32,
    /// What was last read.
    pub record: Record,
    is_persistent: bool,
    op: Op,
    timeout_ms: u32,
    wait_until: Instant,
    stage: Stage,
    restarts: u32,
    cancelled: bool,
    /// Whether the bypass has just missed, and would only miss again.
    missed: bool,
}

enum Stage {
    /// The operation as the caller gave it.
    Whole,
    /// Locking the record to run the condition: after a refusal, once the record has changed.
    Lock(Option<Error>),
    /// The condition has admitted the piece.
    Append,
    /// The condition has refused the piece.
    Unlock(Error),
}

impl Task {
    pub fn new(ask: &Ask<'_>) -> Self {
        Self {
            db: ask.key.db,
            is_persistent: ask.is_persistent,
            key: Bytes::copy_from_slice(ask.key.bytes),
            ticket: if ask.op.unlocks() { ask.ticket } else { per_thread::ticket() },
            record: Record::default(),
            op: ask.op.map(|data| Bytes::copy_from_slice(data)),
            timeout_ms: ask.timeout_ms,
            wait_until: Instant::now() + Duration::from_millis(ask.wait_ms.into()),
            stage: Stage::Whole,
            restarts: 0,
            cancelled: false,
            missed: false,
        }
    }

    /// A task for what the bypass has not done. Only a copy of `ask` leaves the fast path.
    #[inline(always)]
    pub fn after(miss: Miss, ask: Ask<'_>) -> Self {
        let missed = miss == Miss::Daemon && !ask.is_persistent;
        Self { missed, ..Self::new(&Ask { op: ask.op.map(|data| *data), ..ask }) }
    }

    /// The operation as the caller gave it, with the ticket that it has now.
    pub fn whole(&self) -> Ask<'_> {
        let Self { db, is_persistent, ticket, timeout_ms, .. } = *self;
        let op = self.op.map(|data| &data[..]);
        Ask { key: Key::new(db, &self.key), is_persistent, op, ticket, timeout_ms, wait_ms: 0 }
    }

    /// Runs to the end on this thread, unless a request gets no answer.
    pub fn run(&mut self, link: &Link) -> Result<Result<()>, NoAnswer> {
        loop {
            if !std::mem::take(&mut self.missed)
                && let Some(result) = self.bypass(link, LOCK_RETRIES)
            {
                return Ok(result);
            }
            let deadline = self.submit(link, Recipient::Thread)?;
            let answer = link.connection.wait(self.ticket, link.settings.poll, deadline)?;
            if let Some(result) = self.answered(link, answer) {
                return Ok(result);
            }
        }
    }

    /// Takes as many steps as the bypass can, and returns the result if that was all of them.
    pub fn bypass(&mut self, link: &Link, mut lock_retries: u32) -> Option<Result<()>> {
        while link.connection.is_open() {
            let (op, wait_ms) = self.step();
            let Self { db, is_persistent, ticket, timeout_ms, .. } = *self;
            let op = op.map(|data| &data[..]);
            let ask = Ask {
                key: Key::new(db, &self.key),
                is_persistent,
                op,
                ticket,
                timeout_ms,
                wait_ms,
            };
            match link.bypass(&ask, &mut self.record) {
                Ok(step) => {
                    if let Some(result) = self.advance(link, step) {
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

    /// Submits the next request, and returns when to give up on its answer.
    pub fn submit(&mut self, link: &Link, recipient: Recipient) -> Result<Instant, NoAnswer> {
        if let (Stage::Whole, &Op::Append { condition, .. }) = (&self.stage, &self.op)
            && link.daemon_lacks(self.db, condition)
        {
            self.stage = Stage::Lock(None);
        }
        let ((op, wait_ms), timeout_ms) = (self.step(), self.timeout_ms);
        let key = self.key.clone();
        // Said outright, so that a daemon that has yet to learn the name cannot take it as temporary.
        let explicit =
            self.is_persistent.then(|| persistent::Ask::for_op(key.clone(), op.clone(), wait_ms));
        let body = match explicit {
            Some(Ok(ask)) => ask.body(),
            _ => Body::Request(Request { key, op, timeout_ms, wait_ms, route: Route::default() }),
        };
        let message = Message::local(self.db, self.ticket, body);
        self.ticket = link.connection.submit(message, recipient)?;
        link.counters.socket.fetch_add(1, Ordering::Relaxed);
        let own = Duration::from_millis(u64::from(timeout_ms) + u64::from(wait_ms));
        let own = own + if self.is_persistent { persistent::PATIENCE } else { Duration::ZERO };
        Ok(Instant::now() + own + link.settings.silence_timeout)
    }

    /// Takes the daemon's answer in, and returns the result unless there is another step.
    pub fn answered(&mut self, link: &Link, answer: Body) -> Option<Result<()>> {
        let step = match answer {
            Body::Reply(Reply::Fetched { image, .. } | Reply::Locked(image)) => {
                self.record.fill(image.borrowed());
                Ok(())
            }
            Body::Reply(
                Reply::Stored(_)
                | Reply::Unlocked
                | Reply::Deleted(_)
                | Reply::Appended(_)
                | Reply::Removed,
            ) => Ok(()),
            Body::Reply(Reply::Error(failure)) => Err(Error::from_failure(&failure)),
            _ => Err(Error::unexpected_answer()),
        };
        self.advance(link, step)
    }

    /// Returns the error that a missing answer comes to, or gets ready to start on a new link.
    pub fn unanswered(&mut self, link: &Link, why: NoAnswer) -> Option<Error> {
        if why == NoAnswer::Full {
            return Some(overloaded());
        }
        // This makes the daemon release whatever the request has taken, or may yet take.
        link.connection.close();
        let stores = matches!(self.op, Op::Store { .. } | Op::StoreUnlock { .. } | Op::Delete);
        if stores && why != NoAnswer::Unsent {
            return Some(Error::OutcomeUnknown(explain(link, why)));
        }
        if self.op.unlocks() {
            return Some(Error::NotLocked);
        }
        if self.cancelled {
            return Some(Error::Cancelled);
        }
        if why == NoAnswer::Silent || self.restarts >= RESTARTS {
            return Some(Error::Unavailable(explain(link, why)));
        }
        // The new daemon's RSNs need not go on from the old one's.
        if let Op::Fetch { after } = &mut self.op {
            *after = None;
        }
        self.restarts += 1;
        self.begin(Stage::Whole);
        None
    }

    /// Withdraws the request in flight, and stops any that would follow it.
    pub fn cancel(&mut self, link: &Link) {
        if !std::mem::replace(&mut self.cancelled, true) && !self.step().0.unlocks() {
            let cancel = Body::Cancel { key: self.key.clone() };
            link.connection.tell(&Message::local(self.db, self.ticket, cancel));
        }
    }

    /// The next operation, and how long it may wait for the record to change.
    fn step(&self) -> (Op, u32) {
        let seen = Some(Rsn(self.record.rsn()));
        let op = match (&self.stage, &self.op) {
            (Stage::Lock(refusal), _) => {
                Op::FetchLocked { lock_ms: CHECK_LOCK_MS, after: refusal.as_ref().and(seen) }
            }
            (Stage::Append, Op::Append { condition, data, .. }) => {
                Op::Append { condition: *condition, data: data.clone(), checked_at: seen }
            }
            (Stage::Unlock(_), _) => Op::Unlock,
            (_, op) => op.clone(),
        };
        let waits = matches!(self.stage, Stage::Whole | Stage::Lock(Some(_)));
        (op, if waits { millis(self.wait_until - Instant::now()) } else { 0 })
    }

    fn advance(&mut self, link: &Link, step: Result<()>) -> Option<Result<()>> {
        let Op::Append { condition, ref data, .. } = self.op else { return Some(step) };
        let next = match (std::mem::replace(&mut self.stage, Stage::Whole), step) {
            (Stage::Lock(_), Ok(())) => {
                let judgement = link.conditions.run(self.db, condition, &self.record, data);
                self.stage = match self.judge(judgement) {
                    Ok(()) => Stage::Append,
                    Err(refusal) => Stage::Unlock(refusal),
                };
                return None;
            }
            (Stage::Whole, Err(Error::UnknownCondition))
                if link.conditions.has(self.db, condition) =>
            {
                link.note_lack(self.db, condition);
                Stage::Lock(None)
            }
            (Stage::Append, Err(Error::NotLocked)) => {
                let end = self.wait_until + Duration::from_millis(self.timeout_ms.into());
                self.restarts += u32::from(Instant::now() >= end);
                if self.restarts > RESTARTS {
                    let why = "the record kept changing while the condition ran";
                    return Some(Err(Error::Timeout(why.into())));
                }
                Stage::Lock(None)
            }
            (Stage::Unlock(refusal @ Error::Conflict(_)), _)
                if Instant::now() < self.wait_until =>
            {
                Stage::Lock(Some(refusal))
            }
            (Stage::Unlock(refusal), _) | (Stage::Lock(Some(refusal)), Err(Error::Timeout(_))) => {
                return Some(Err(refusal));
            }
            (_, result) => return Some(result),
        };
        self.begin(next);
        self.cancelled.then_some(Err(Error::Cancelled))
    }

    fn judge(&self, judgement: Judgement) -> Result<()> {
        match judgement {
            _ if self.cancelled => Err(Error::Cancelled),
            Judgement::Admit => Ok(()),
            Judgement::Refuse(place) => {
                let obstacle = place.and_then(|place| self.record.piece(place));
                Err(Error::Conflict(Conflict::new(obstacle)))
            }
            Judgement::Invalid(why) => Err(Error::Invalid(why.into())),
            Judgement::Unknown => Err(Error::UnknownCondition),
        }
    }

    fn begin(&mut self, stage: Stage) {
        (self.stage, self.ticket) = (stage, per_thread::ticket());
    }
}

pub(crate) fn overloaded() -> Error {
    Error::Overloaded(format!(
        "a client has at most {MAX_IN_FLIGHT} operations, and 64 MiB, in flight: collect some first"
    ))
}

pub(crate) fn explain(link: &Link, why: NoAnswer) -> String {
    let what = if why == NoAnswer::Silent { "stopped answering" } else { "ended the connection" };
    format!("the daemon at {:?} {what}: see its log", link.settings.socket)
}
