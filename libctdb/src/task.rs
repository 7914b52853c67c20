//! The state machine of an operation that the bypass could not finish in one step.
//!
//! Most operations take one request. An append whose condition only this client has takes several
//! steps: lock the record, run the condition, and then append or unlock.
//!
//! A remove waits for no lock, so it can change the record while the condition runs. The append
//! then fails and loses the lock, and on a busy record that would repeat for ever. So the next try
//! *rechecks*: it keeps the lock, and runs the condition again until the record has stood still for
//! a whole run. The lock keeps new pieces out, so the removes run out.
//!
//! The steps of a fair lock are in [`LockSteps`], which a task then follows in place of its own.
//!
//! A [`Task`] only decides. It touches no socket and reads no clock: the session carries its steps
//! out, for blocking calls and queues alike, and gives it the results and the time.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest, Expect, TAKE_TIMEOUT, Update, add};
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{ClientId, DbId, Rsn, persistent};
use ltdb::Key;
use ltdb::condition::Judgement;

use crate::args::CallArgs;
use crate::duration::{bounded, millis};
use crate::error::{Conflict, Error, NoAnswer, Result};
use crate::lock_steps::LockSteps;
use crate::per_thread;
use crate::record::Record;
use crate::registry::SessionConditions;
use crate::sys::Instant;
use crate::undo::{Awaits, Undo};

/// When the lock expires that is taken on a record while its condition runs in this process.
const CONDITION_LOCK_MS: u32 = 5_000;
/// Rechecks end this long after the lock was taken, so that the append comes before it expires.
const RECHECK_FOR: Duration = Duration::from_millis(CONDITION_LOCK_MS as u64 * 4 / 5);
/// The most times that an operation starts again. A lost connection always counts as a restart. A
/// further run of the condition counts only once the operation's timeouts are over.
const MAX_RESTARTS: u32 = 16;

/// One operation in progress, with its own copy of the key and data.
pub struct Task {
    /// The ticket of the current step, which is also the REQID of its request.
    pub ticket: u32,
    /// The record that the latest step read.
    pub record: Record,
    pub lock: Option<LockSteps>,
    pub made: Instant,
    db: DbId,
    key: Bytes,
    is_persistent: bool,
    op: Op,
    /// A [`DataRequest`] that is sent in place of `op`. Its reply becomes the value of `record`.
    data_request: Option<Bytes>,
    timeout_ms: u32,
    wait_until: Instant,
    /// Whether the task waits for a fair lock without limit, by claiming it again and again.
    is_endless: bool,
    stage: Stage,
    /// The RSN of the record that the condition last ran on.
    judged: Rsn,
    /// When the task last got the record's lock.
    locked_at: Instant,
    /// Whether a remove has spoilt the last try, so that this one rechecks.
    rechecks: bool,
    restarts: u32,
    cancelled: bool,
}

/// The step that a task is at.
enum Stage {
    /// Tries the operation just as the caller gave it.
    Direct,
    /// Locks the record, to run the condition here. If the condition has refused before, this holds
    /// that refusal, and the lock waits until the record has changed.
    Lock(Option<Error>),
    /// Keeps the lock, and reads the record again if it has changed since the condition ran.
    Recheck,
    /// Appends the piece, which the condition has admitted. That also unlocks the record.
    Append,
    /// Unlocks the record, since the condition has refused the piece with this error.
    Unlock(Error),
    /// Reads a persistent record, since the coordinator has not worked an increment's sum out.
    Read,
    /// Stores the sum with this update, which expects the value that was read.
    Swap(Bytes),
}

impl Task {
    pub fn new(args: &CallArgs<'_>, now: Instant) -> Self {
        Self {
            ticket: if args.op.unlocks() { args.ticket } else { per_thread::ticket() },
            record: Record::default(),
            lock: None,
            made: now,
            db: args.key.db,
            key: Bytes::copy_from_slice(args.key.bytes),
            is_persistent: args.is_persistent,
            op: args.op.map(|data| Bytes::copy_from_slice(data)),
            data_request: None,
            timeout_ms: args.timeout_ms,
            wait_until: now + Duration::from_millis(args.wait_ms.into()),
            is_endless: false,
            stage: Stage::Direct,
            judged: Rsn(0),
            locked_at: now,
            rechecks: false,
            restarts: 0,
            cancelled: false,
        }
    }

    /// A task on the fair lock whose record is `key`.
    pub fn for_lock(key: Key<'_>, steps: LockSteps, wait_ms: u32, now: Instant) -> Self {
        let (op, is_persistent) = (Op::Fetch { after: None }, false);
        let args = CallArgs { key, is_persistent, op, ticket: 0, timeout_ms: 0, wait_ms };
        let is_endless = wait_ms == u32::MAX;
        Self { op: steps.next().0, lock: Some(steps), is_endless, ..Self::new(&args, now) }
    }

    /// A task that sends one request that is no operation on a record.
    pub fn for_data(db: DbId, request: &DataRequest, now: Instant) -> Result<Self> {
        request.check().map_err(|failure| Error::from_failure(&failure))?;
        // A publication is like a delete: it has no result, and must not run twice.
        let publishes = matches!(request, DataRequest::Publish { .. });
        let op = if publishes { Op::Delete } else { Op::Fetch { after: None } };
        let (key, is_persistent, timeout_ms) = (Key::new(db, b""), false, millis(TAKE_TIMEOUT));
        let args = CallArgs { key, is_persistent, op, ticket: 0, timeout_ms, wait_ms: 0 };
        Ok(Self { data_request: Some(request.to_bytes()), ..Self::new(&args, now) })
    }

    /// The caller's operation, with the current ticket and no time to wait.
    pub fn args(&self) -> CallArgs<'_> {
        let Self { db, is_persistent, ticket, timeout_ms, .. } = *self;
        let (key, op) = (Key::new(db, &self.key), self.op.map(|data| &data[..]));
        CallArgs { key, is_persistent, op, ticket, timeout_ms, wait_ms: 0 }
    }

    /// Lends the next step to `bypass`, along with the record for it to read into.
    pub fn try_step<R>(
        &mut self,
        now: Instant,
        bypass: impl FnOnce(&CallArgs<'_>, &mut Record) -> R,
    ) -> R {
        let (op, wait_ms) = self.next_step(now);
        let mut record = std::mem::take(&mut self.record);
        let args = CallArgs { op: op.map(|data| &data[..]), wait_ms, ..self.args() };
        let result = bypass(&args, &mut record);
        self.record = record;
        result
    }

    /// The next step as a request, and how long the daemon may rightly hold it.
    pub fn request(&mut self, conditions: &SessionConditions, now: Instant) -> (Message, Duration) {
        if let (Stage::Direct, &Op::Append { condition, .. }) = (&self.stage, &self.op)
            && conditions.daemon_lacks(self.db, condition, now)
        {
            self.stage = Stage::Lock(None);
        }
        let ((op, wait_ms), timeout_ms) = (self.next_step(now), self.timeout_ms);
        let key = self.key.clone();
        // A request for a persistent database says so. Otherwise a daemon that has yet to learn of
        // the database would take it for a temporary one.
        let explicit = self
            .is_persistent
            .then(|| persistent::PersistentRequest::for_op(key.clone(), op.clone(), wait_ms));
        let data_request = match Update::of(&op) {
            Some(Update::Add(amount)) if self.is_persistent => {
                Some(DataRequest::Increment { key: key.clone(), amount: amount as u64 }.to_bytes())
            }
            _ => self.data_request.clone(),
        };
        let body = match (data_request, explicit) {
            (Some(bytes), _) => Body::Session(Session::Persistent(bytes)),
            (_, Some(Ok(request))) => request.body(),
            _ => Body::Request(Request { key, op, timeout_ms, wait_ms, route: Route::default() }),
        };
        let waits = Duration::from_millis(u64::from(timeout_ms) + u64::from(wait_ms));
        let commit = if self.is_persistent { persistent::REQUEST_TIMEOUT } else { Duration::ZERO };
        (Message::local(self.db, self.ticket, body), waits + commit)
    }

    /// Whether the next step gives up a lock or a piece, or is taken under a lock.
    pub fn is_releasing(&self) -> bool {
        matches!(self.stage, Stage::Recheck | Stage::Append | Stage::Unlock(_))
            || matches!(self.op, Op::Remove { .. })
            || self.op.unlocks()
            || self.lock.as_ref().is_some_and(|lock| matches!(lock.next().0, Op::Remove { .. }))
    }

    /// Has a task that waits in the line of a fair lock leave it, and returns whether it was one.
    pub fn leave_line(&mut self, why: impl FnOnce() -> Error) -> bool {
        let leaves = self.lock.as_mut().is_some_and(|lock| lock.give_up(why()));
        if leaves {
            self.begin(Stage::Direct);
        }
        leaves
    }

    /// Turns the daemon's answer into a result for [`Self::advance`], and keeps any record in it.
    pub fn read_answer(&mut self, answer: Body) -> Result<()> {
        match answer {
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
            Body::Session(Session::Persistent(reply)) if self.data_request.is_some() => {
                self.record.fill_value(&reply);
                Ok(())
            }
            Body::Reply(Reply::Error(failure)) => Err(Error::from_failure(&failure)),
            _ => Err(Error::unexpected_answer()),
        }
    }

    /// Takes the result of the current step. Returns the operation's result, or `None` if another
    /// step follows.
    pub fn advance(
        &mut self,
        step: Result<()>,
        conditions: &SessionConditions,
        now: Instant,
    ) -> Option<Result<()>> {
        if let Some(lock) = &mut self.lock {
            self.ticket = per_thread::ticket();
            if self.is_endless {
                self.wait_until = now + bounded(Duration::MAX);
            }
            return lock.advance(step, now < self.wait_until, self.cancelled);
        }
        let Op::Append { condition, .. } = self.op else { return Some(step) };
        if self.is_persistent
            && let Some(Update::Add(amount)) = Update::of(&self.op)
        {
            return self.advance_increment(step, amount, now);
        }
        let next = match (std::mem::replace(&mut self.stage, Stage::Direct), step) {
            (Stage::Lock(_), Ok(())) => {
                // The steps up to the release of this lock keep the lock's ticket.
                self.locked_at = now;
                self.stage = self.judge(conditions, now);
                return None;
            }
            (Stage::Recheck, step) => {
                self.stage = match step {
                    _ if self.cancelled => Stage::Unlock(Error::Cancelled),
                    Ok(()) => match self.count_retry(now) {
                        Ok(()) => self.judge(conditions, now),
                        Err(error) => Stage::Unlock(error),
                    },
                    // The record is unchanged, or could not be read. The append checks either way.
                    Err(_) => Stage::Append,
                };
                return None;
            }
            (Stage::Direct, Err(Error::UnknownCondition))
                if conditions.registry.has(self.db, condition) =>
            {
                conditions.set_daemon_lacks(self.db, condition, now);
                Stage::Lock(None)
            }
            (Stage::Append, Err(Error::NotLocked)) => {
                if let Err(error) = self.count_retry(now) {
                    return Some(Err(error));
                }
                // After a try that was slow, a further step would only let the lock expire.
                self.rechecks = now < self.locked_at + RECHECK_FOR / 2;
                Stage::Lock(None)
            }
            (Stage::Unlock(refusal @ Error::Conflict(_)), _) if now < self.wait_until => {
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

    /// [`Self::advance`] for an increment of a persistent record, which usually takes one step.
    fn advance_increment(
        &mut self,
        step: Result<()>,
        amount: i64,
        now: Instant,
    ) -> Option<Result<()>> {
        let deadline = self.wait_until + Duration::from_millis(self.timeout_ms.into());
        let next = match (&self.stage, step) {
            // A daemon of release 0.1.0 finds the request invalid.
            (Stage::Direct, Err(Error::Unmet(_) | Error::Invalid(_))) => Stage::Read,
            (Stage::Read, Ok(())) => {
                let sum = match add(self.record.value(), amount) {
                    Ok(sum) => sum,
                    Err(why) => return Some(Err(Error::Invalid(why.into()))),
                };
                let expect = self.record.value().map_or(Expect::Missing, Expect::Value);
                let swap = Stage::Swap(Update::Put(expect, Some(&sum)).encode().into());
                self.record.fill_value(&sum);
                swap
            }
            (Stage::Swap(_), Err(Error::Unmet(_))) if now < deadline => Stage::Direct,
            (Stage::Swap(_), Err(Error::Unmet(_))) => {
                return Some(Err(Error::Timeout("the record kept changing".into())));
            }
            (_, result) => return Some(result),
        };
        self.begin(next);
        self.cancelled.then_some(Err(Error::Cancelled))
    }

    /// Handles a request that the daemon at `socket` did not answer. If the operation can safely
    /// run again, this resets the task for the next session. Otherwise it returns the final error.
    pub fn restart(&mut self, why: NoAnswer, socket: &Path) -> Result<()> {
        if why == NoAnswer::Overloaded {
            return Err(Error::overloaded());
        }
        let stores = matches!(self.op, Op::Store { .. } | Op::StoreUnlock { .. } | Op::Delete)
            || self.op.is_update() && !matches!(self.stage, Stage::Read);
        if stores && why != NoAnswer::Unsent {
            return Err(Error::OutcomeUnknown(why.explain(socket)));
        }
        if self.op.unlocks() {
            return Err(Error::NotLocked);
        }
        self.lock.as_mut().map_or(Ok(()), LockSteps::restart)?;
        if self.cancelled {
            return Err(Error::Cancelled);
        }
        if why == NoAnswer::TimedOut || self.restarts >= MAX_RESTARTS {
            return Err(Error::Unavailable(why.explain(socket)));
        }
        // A watch becomes a plain fetch, since a new daemon's RSNs need not continue the old one's.
        if let Op::Fetch { after } = &mut self.op {
            *after = None;
        }
        self.restarts += 1;
        self.begin(Stage::Direct);
        Ok(())
    }

    /// Cancels the operation, and returns the message that withdraws its request in flight. There
    /// is none for a second cancellation, or for a request that unlocks, which must still run.
    pub fn cancel(&mut self, now: Instant) -> Option<Message> {
        let is_first = !std::mem::replace(&mut self.cancelled, true);
        (is_first && !self.next_step(now).0.unlocks())
            .then(|| Message::local(self.db, self.ticket, Body::Cancel { key: self.key.clone() }))
    }

    /// How to take back the lock or piece that the request in flight may leave `client` with.
    pub fn undo(&self, client: ClientId) -> Option<Undo> {
        let piece = match (&self.stage, &self.op) {
            _ if !self.op.acquires() || self.lock.is_some() && self.is_releasing() => return None,
            (Stage::Direct | Stage::Append, Op::Append { condition, data, .. }) => {
                Some((*condition, data.clone()))
            }
            (Stage::Lock(_) | Stage::Recheck, _) | (_, Op::FetchLocked { .. }) => None,
            _ => return None,
        };
        let awaits =
            if matches!(self.stage, Stage::Recheck) { Awaits::Recheck } else { Awaits::Grant };
        Some(Undo {
            client,
            db: self.db,
            key: self.key.clone(),
            ticket: self.ticket,
            piece,
            awaits,
        })
    }

    /// The next step's operation, and how many milliseconds it may wait for the record to change.
    fn next_step(&self, now: Instant) -> (Op, u32) {
        if let Some((op, waits)) = self.lock.as_ref().map(LockSteps::next) {
            return (op, if waits { millis(self.wait_until - now) } else { 0 });
        }
        let seen = Some(self.judged);
        let op = match (&self.stage, &self.op) {
            (Stage::Lock(refusal), _) => {
                Op::FetchLocked { lock_ms: CONDITION_LOCK_MS, after: refusal.as_ref().and(seen) }
            }
            (Stage::Recheck, _) => Op::Fetch { after: seen },
            (Stage::Append, Op::Append { condition, data, .. }) => {
                Op::Append { condition: *condition, data: data.clone(), checked_at: seen }
            }
            (Stage::Unlock(_), _) => Op::Unlock,
            (Stage::Read, _) => Op::Fetch { after: None },
            (Stage::Swap(data), _) => Op::update(data.clone()),
            (_, op) => op.clone(),
        };
        let waits = matches!(self.stage, Stage::Direct | Stage::Lock(Some(_)));
        (op, if waits { millis(self.wait_until - now) } else { 0 })
    }

    /// Runs the condition on the record that was just read under the lock, and picks the next step.
    fn judge(&mut self, conditions: &SessionConditions, now: Instant) -> Stage {
        let Op::Append { condition, data, .. } = &self.op else { return Stage::Direct };
        self.judged = Rsn(self.record.rsn());
        match self.refusal(conditions.registry.run(self.db, *condition, &self.record, data)) {
            Some(refusal) => Stage::Unlock(refusal),
            None if self.rechecks && now < self.locked_at + RECHECK_FOR => Stage::Recheck,
            None => Stage::Append,
        }
    }

    /// Counts a further run of the condition, and fails if there have been too many.
    fn count_retry(&mut self, now: Instant) -> Result<()> {
        let deadline = self.wait_until + Duration::from_millis(self.timeout_ms.into());
        self.restarts += u32::from(now >= deadline);
        if self.restarts > MAX_RESTARTS {
            return Err(Error::Timeout("the record kept changing while the condition ran".into()));
        }
        Ok(())
    }

    /// The reason not to append the piece after this judgement, if there is one.
    fn refusal(&self, judgement: Judgement) -> Option<Error> {
        Some(match judgement {
            _ if self.cancelled => Error::Cancelled,
            Judgement::Admit => return None,
            Judgement::Refuse(index) => {
                Error::Conflict(Conflict::new(index.and_then(|index| self.record.piece(index))))
            }
            Judgement::Invalid(why) => Error::Invalid(why.into()),
            Judgement::Unknown => Error::UnknownCondition,
        })
    }

    fn begin(&mut self, stage: Stage) {
        (self.stage, self.ticket) = (stage, per_thread::ticket());
    }
}

/// The sum that an increment has left in `record`.
pub fn sum(record: &Record) -> Result<i64> {
    let sum = str::from_utf8(record.bytes()).ok().and_then(|digits| digits.parse().ok());
    sum.ok_or_else(Error::unexpected_answer)
}

/// The reply that a task from [`Task::for_data`] has left in `record`.
pub fn data_reply(record: &Record) -> Result<DataReply> {
    let reply = DataReply::from_bytes(Bytes::copy_from_slice(record.bytes()));
    reply.map_err(|_| Error::unexpected_answer())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use ctdb_protocol::ConditionId;

    use super::*;
    use crate::condition::Decision;
    use crate::lock_steps::{Place, Step};

    const DB: DbId = DbId(7);
    const CUSTOM: ConditionId = ConditionId(1);
    const APPEND: Op<&[u8]> = Op::Append { condition: CUSTOM, data: b"piece", checked_at: None };

    fn task(op: Op<&[u8]>, wait_ms: u32, now: Instant) -> Task {
        let key = Key::new(DB, b"key");
        let args = CallArgs { key, is_persistent: false, op, ticket: 1, timeout_ms: 0, wait_ms };
        Task::new(&args, now)
    }

    fn conditions(decision: Decision) -> SessionConditions {
        let conditions = SessionConditions::default();
        conditions.registry.set(DB, CUSTOM, Arc::new(move |_, _| decision));
        conditions
    }

    fn next_op(task: &mut Task, conditions: &SessionConditions, now: Instant) -> Op {
        match task.request(conditions, now).0.body {
            Body::Request(request) => request.op,
            other => panic!("{other:?} is not a request"),
        }
    }

    #[test]
    fn a_condition_that_the_daemon_lacks_runs_under_a_lock_for_the_next_minute() {
        let (conditions, now) = (conditions(Decision::Admit), Instant::now());
        let mut first = task(APPEND, 0, now);
        assert_eq!(first.advance(Err(Error::UnknownCondition), &conditions, now), None);
        assert!(matches!(next_op(&mut first, &conditions, now), Op::FetchLocked { .. }));
        assert_eq!(first.advance(Ok(()), &conditions, now), None);
        let append = next_op(&mut first, &conditions, now);
        assert!(matches!(append, Op::Append { checked_at: Some(_), .. }));
        assert_eq!(first.advance(Ok(()), &conditions, now), Some(Ok(())));

        let first_op = |at| next_op(&mut task(APPEND, 0, at), &conditions, at);
        assert!(matches!(first_op(now + Duration::from_secs(59)), Op::FetchLocked { .. }));
        assert!(matches!(first_op(now + Duration::from_secs(60)), Op::Append { .. }));
    }

    #[test]
    fn a_refused_append_unlocks_and_tries_again_until_its_wait_is_over() {
        let (conditions, start) = (conditions(Decision::Refuse), Instant::now());
        let mut task = task(APPEND, 1000, start);
        task.advance(Err(Error::UnknownCondition), &conditions, start);
        let refused = Some(Err(Error::Conflict(Conflict::new(None))));
        for (now, expected) in [(start, None), (start + Duration::from_secs(1), refused)] {
            assert_eq!(task.advance(Ok(()), &conditions, now), None);
            assert!(matches!(next_op(&mut task, &conditions, now), Op::Unlock));
            assert_eq!(task.advance(Ok(()), &conditions, now), expected);
        }
    }

    #[test]
    fn rechecks_of_a_record_that_never_stands_still_end_in_an_unlock_and_a_timeout() {
        let (conditions, now) = (conditions(Decision::Admit), Instant::now());
        let mut task = task(APPEND, 0, now);
        for step in [Err(Error::UnknownCondition), Ok(()), Err(Error::NotLocked)] {
            assert_eq!(task.advance(step, &conditions, now), None);
        }
        for _ in 0..MAX_RESTARTS {
            assert_eq!(task.advance(Ok(()), &conditions, now), None);
            assert!(matches!(next_op(&mut task, &conditions, now), Op::Fetch { after: Some(_) }));
        }
        assert_eq!(task.advance(Ok(()), &conditions, now), None);
        assert!(matches!(next_op(&mut task, &conditions, now), Op::Unlock));
        assert!(matches!(task.advance(Ok(()), &conditions, now), Some(Err(Error::Timeout(_)))));
    }

    #[test]
    fn only_the_longest_wait_for_a_lock_goes_on_in_its_place_for_ever() {
        let (conditions, start) = (SessionConditions::default(), Instant::now());
        for (wait_ms, next_wait) in [(u32::MAX, u32::MAX), (u32::MAX - 1, 0)] {
            let steps = LockSteps::new(Arc::new(Place::new(Default::default(), b"")), Step::Join);
            let mut task = Task::for_lock(Key::new(DB, b"key"), steps, wait_ms, start);
            assert_eq!(task.advance(Ok(()), &conditions, start), None);
            let later = start + Duration::from_secs(50 * 24 * 3600);
            let refusal = Err(Error::Conflict(Conflict::new(None)));
            assert_eq!(task.advance(refusal, &conditions, later), None);
            let (op, wait) = task.next_step(later);
            assert_eq!((op.is_claim(), wait), (true, next_wait));
        }
    }

    #[test]
    fn a_store_runs_again_only_if_it_was_never_sent() {
        let mut task = task(Op::Store { value: b"value" }, 0, Instant::now());
        assert_eq!(task.restart(NoAnswer::Unsent, Path::new("socket")), Ok(()));
        let result = task.restart(NoAnswer::Disconnected, Path::new("socket"));
        assert!(matches!(result, Err(Error::OutcomeUnknown(_))));
    }

    #[test]
    fn an_answer_of_the_wrong_kind_is_an_error() {
        let mut task = task(Op::Delete, 0, Instant::now());
        let answer = Body::Cancel { key: Bytes::new() };
        assert_eq!(task.read_answer(answer), Err(Error::unexpected_answer()));
    }
}
