//! Drives a queue's operations from submission to completion, and never blocks.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use ctdb_protocol::FastMap;
use ctdb_protocol::data::Update;
use ctdb_protocol::message::{Body, Op};

use super::event::{Event, Outcome};
use super::lock_watches::LockWatches;
use super::unread::Unread;
use crate::args::CallArgs;
use crate::client_state::ReconnectError::{Final, Transient};
use crate::client_state::{ClientState, RECONNECT_INTERVAL};
use crate::error::{Error, NoAnswer, Result};
use crate::locked::{LockedRecord, OnDrop};
use crate::locks::{Grant, Lock};
use crate::patience::{Patience, Progress};
use crate::record::Record;
use crate::session::Session;
use crate::sys::{Instant, Poller};
use crate::task::{self, Task};
use crate::transport::{Mailbox, Recipient};

/// The least time between two passes over the operations in flight, to see which are overdue.
const TIMEOUT_PASS_INTERVAL: Duration = Duration::from_millis(10);

pub struct Engine {
    pub client: Arc<ClientState>,
    pub poller: Poller,
    /// The events that the queue's user has yet to take.
    pub events: Unread,
    pub mailbox: Arc<Mailbox>,
    /// `None` from a loss until the client has reconnected.
    pub session: Option<Arc<Session>>,
    /// The operations that wait for an answer, by REQID.
    pub in_flight: FastMap<u32, Job>,
    /// The operations that wait for the client to reconnect.
    awaiting_session: Vec<Job>,
    lock_watches: LockWatches,
    /// A buffer for the mailbox's answers. It is empty between calls, and kept to save allocations.
    answers: Vec<(u32, Body)>,
}

pub struct Job {
    tag: u64,
    pub task: Task,
    /// How much longer to wait for the answer, or for the reconnection.
    patience: Patience,
}

impl Engine {
    pub fn new(client: Arc<ClientState>) -> Result<Self> {
        let failed = |cause| Error::system("create a queue's descriptors", cause);
        let mailbox = Arc::new(Mailbox::new().map_err(failed)?);
        let mut poller = Poller::new(mailbox.wakeup()).map_err(failed)?;
        let session = Guard::into_inner(client.ready_session()?);
        poller.watch(session.connection.socket()).map_err(failed)?;
        Ok(Self {
            client,
            poller,
            events: Unread::default(),
            mailbox,
            session: Some(session),
            in_flight: FastMap::default(),
            awaiting_session: Vec::new(),
            lock_watches: LockWatches::default(),
            answers: Vec::new(),
        })
    }

    /// Starts to release a lock that was taken in `session`.
    pub fn release(&mut self, tag: u64, session: &Arc<Session>, args: &CallArgs<'_>) {
        match self.follow(session) {
            Ok(()) => self.start(tag, args),
            Err(error) => self.complete(tag, Err(error)),
        }
    }

    /// Starts the `task` that renews or releases a fair lock.
    pub fn start_for_lock(&mut self, tag: u64, grant: &Grant, task: Result<Task>) {
        match self.follow(&grant.session).and(task) {
            Ok(task) => self.start_task(tag, task),
            Err(error) => self.complete(tag, Err(error)),
        }
    }

    pub fn watch_lock(&mut self, tag: u64, grant: Arc<Grant>) {
        if let Err(error) = self.follow(&grant.session) {
            return self.complete(tag, Err(error));
        }
        self.lock_watches.add(tag, grant);
        self.poller.wake_by(Instant::now());
    }

    /// Makes sure that the queue uses `session`, in which a lock was taken.
    fn follow(&mut self, session: &Arc<Session>) -> Result<()> {
        if !session.connection.is_open() {
            // Receiving first puts `Event::Lost` ahead of the error that the loss causes.
            self.send_and_receive();
            return Err(Error::NotLocked);
        }
        if self.session.as_ref().is_none_or(|own| !Arc::ptr_eq(own, session)) {
            // A blocking call has reconnected, and this queue has yet to switch sessions.
            self.send_and_receive();
            self.switch_to(session.clone())?;
        }
        Ok(())
    }

    /// Like [`Self::start`], for an operation of several steps.
    pub fn start_task(&mut self, tag: u64, mut task: Task) {
        if let Some(session) = &self.session
            && let Some(result) = session.bypass_steps(&mut task, 0)
        {
            return report_task(&mut self.events, tag, session, task, result);
        }
        self.submit(tag, task);
    }

    /// Carries an operation out by the bypass, or else submits it to the daemon.
    pub fn start(&mut self, tag: u64, args: &CallArgs<'_>) {
        let mut record = Record::default();
        if let Some(session) = self.session.as_ref().filter(|it| it.connection.is_open())
            && let Ok(result) = session.bypass(args, &mut record)
        {
            return report(&mut self.events, tag, session, args, result, record);
        }
        self.submit(tag, Task::new(args, Instant::now()));
    }

    /// Cancels the operations whose tags are `chosen`.
    pub fn cancel(&mut self, chosen: impl Fn(u64) -> bool) {
        if let Some(session) = &self.session {
            let jobs = self.in_flight.values_mut().filter(|job| chosen(job.tag));
            jobs.filter_map(|job| job.task.cancel(Instant::now()))
                .for_each(|message| session.connection.submit_one_way(&message));
        }
        self.lock_watches.cancel(&mut self.events, &chosen);
        for job in self.awaiting_session.extract_if(.., |job| chosen(job.tag)) {
            self.events.push_back(Event::Completed(job.tag, Err(Error::Cancelled)));
        }
    }

    /// Sends what was submitted, handles the answers that have arrived, and acts on the timer.
    pub fn drive(&mut self) {
        let timer_expired = self.poller.take_expired(Instant::now());
        self.send_and_receive();
        if timer_expired {
            self.time_out_requests(Instant::now());
            if let Some(delay) = self.lock_watches.check(&mut self.events) {
                self.poller.wake_by(Instant::now() + delay);
            }
            self.reconnect(Instant::now());
        }
        if let Some(session) = &self.session {
            self.poller.watch_writable(session.connection.socket(), !session.connection.flush());
        }
    }

    /// Makes the queue's descriptor readable if there are events to take.
    pub fn wake_if_ready(&self) {
        if !self.events.is_empty() {
            self.mailbox.wake();
        }
    }

    fn send_and_receive(&mut self) {
        let mut answers = std::mem::take(&mut self.answers);
        let Some(session) = self.session.clone() else { return self.mailbox.take(&mut answers) };
        self.mailbox.suppress_wakeups();
        session.connection.flush();
        let open = session.connection.receive();
        self.mailbox.take(&mut answers);
        for (reqid, body) in answers.drain(..) {
            let Some(Job { tag, mut task, .. }) = self.in_flight.remove(&reqid) else { continue };
            let result = session.handle_answer(&mut task, body);
            match result.or_else(|| session.bypass_steps(&mut task, 0)) {
                Some(result) => report_task(&mut self.events, tag, &session, task, result),
                None => self.submit(tag, task),
            }
        }
        self.answers = answers;
        if !open {
            self.session = None;
            self.poller.unwatch(session.connection.socket());
            self.poller.wake_by(Instant::now());
            self.events.push_back(Event::Lost);
            for (reqid, Job { tag, task, .. }) in std::mem::take(&mut self.in_flight) {
                self.retry_or_fail(&session, tag, task, session.connection.why_unanswered(reqid));
            }
        }
    }

    pub fn submit(&mut self, tag: u64, mut task: Task) {
        let Some(session) = &self.session else { return self.await_session(tag, task) };
        match session.submit(&mut task, Recipient::Queue(self.mailbox.clone())) {
            Ok(patience) => {
                self.poller.wake_by(patience.look_at);
                self.in_flight.insert(task.ticket, Job { tag, task, patience });
            }
            Err(why) => self.retry_or_fail(&session.clone(), tag, task, why),
        }
    }

    #[inline(always)]
    fn complete(&mut self, tag: u64, result: Result<Outcome>) {
        self.events.push_back(Event::Completed(tag, result));
    }

    fn retry_or_fail(&mut self, session: &Session, tag: u64, mut task: Task, why: NoAnswer) {
        match session.handle_no_answer(&mut task, why) {
            Ok(()) => self.await_session(tag, task),
            Err(error) => self.complete(tag, Err(error)),
        }
    }

    fn await_session(&mut self, tag: u64, task: Task) {
        let timeout = self.client.settings.reconnect_timeout;
        let patience = Patience::for_connecting(Instant::now(), timeout, RECONNECT_INTERVAL);
        self.awaiting_session.push(Job { tag, task, patience });
    }

    /// Ends the session if the daemon has been silent on any request for too long.
    fn time_out_requests(&mut self, now: Instant) {
        let Some(session) = self.session.clone() else { return };
        let is_late = |&reqid: &u32, Job { patience, .. }: &mut Job| {
            now >= patience.look_at && patience.is_over(now, session.connection.progress(reqid))
        };
        let late: Vec<_> = self.in_flight.extract_if(is_late).collect();
        if !late.is_empty() {
            // Receiving first puts `Event::Lost` ahead of the errors that the loss causes.
            session.connection.close();
            self.send_and_receive();
        }
        for (_, Job { tag, task, .. }) in late {
            self.retry_or_fail(&session, tag, task, NoAnswer::TimedOut);
        }
        if let Some(next) = self.in_flight.values().map(|job| job.patience.look_at).min() {
            self.poller.wake_by(next.max(now + TIMEOUT_PASS_INTERVAL));
        }
    }

    /// Tries once to get a session. Without one, the operations that have waited too long fail.
    fn reconnect(&mut self, now: Instant) {
        if self.session.is_some() {
            return;
        }
        let attempt = self.client.try_reconnect(Duration::ZERO);
        let is_final = matches!(attempt, Err(Final(Error::Invalid(_))));
        let attempt = attempt.map_err(|(Transient(error) | Final(error))| error);
        if let Err(error) = attempt.and_then(|session| self.switch_to(session)) {
            let is_late =
                |job: &mut Job| is_final || job.patience.is_over(now, Progress::default());
            for job in self.awaiting_session.extract_if(.., is_late) {
                self.events.push_back(Event::Completed(job.tag, Err(error.clone())));
            }
            self.poller.wake_by(now + RECONNECT_INTERVAL);
        }
    }

    /// Starts to use a new session, and submits the operations that waited for one.
    fn switch_to(&mut self, session: Arc<Session>) -> Result<()> {
        let watched = self.poller.watch(session.connection.socket());
        watched.map_err(|cause| Error::system("watch the daemon's socket", cause))?;
        self.session = Some(session);
        // Messages must be published in the order of their submission.
        self.awaiting_session.sort_by_key(|job| job.task.made);
        for Job { tag, task, .. } in std::mem::take(&mut self.awaiting_session) {
            self.submit(tag, task);
        }
        Ok(())
    }
}

fn report_task(
    events: &mut Unread,
    tag: u64,
    session: &Arc<Session>,
    mut task: Task,
    result: Result<()>,
) {
    let outcome = match &task.lock {
        None => {
            let record = std::mem::take(&mut task.record);
            return report(events, tag, session, &task.args(), result, record);
        }
        Some(lock) if lock.acquires() => {
            result.map(|()| Outcome::Held(Lock::new(session.clone(), &task, false)))
        }
        Some(_) => result.map(|()| Outcome::Done),
    };
    events.push_back(Event::Completed(tag, outcome));
}

/// Adds the event of an operation that has run in `session`.
#[inline(always)]
fn report(
    events: &mut Unread,
    tag: u64,
    session: &Arc<Session>,
    args: &CallArgs<'_>,
    result: Result<()>,
    record: Record,
) {
    if args.op.is_update() {
        let outcome = result.and_then(|()| match Update::of(&args.op) {
            Some(Update::Add(_)) => task::sum(&record).map(Outcome::Sum),
            _ => Ok(Outcome::Done),
        });
        return events.push_back(Event::Completed(tag, outcome));
    }
    let succeeded = result.is_ok();
    events.push_back(Event::Completed(tag, result.map(|()| outcome(session, args, record))));
    if succeeded {
        events.note_success(session.client_id, args);
    }
}

/// What a successful operation gives to the queue's user.
fn outcome(session: &Arc<Session>, args: &CallArgs<'_>, record: Record) -> Outcome {
    match args.op {
        Op::Fetch { .. } => Outcome::Record(record),
        Op::FetchLocked { .. } => {
            let session = Guard::from_inner(session.clone());
            let mut locked = LockedRecord::new(session, args.key, args.ticket, record);
            locked.set_on_drop(OnDrop::UnlockWithoutWaiting);
            Outcome::Locked(locked)
        }
        _ => Outcome::Done,
    }
}
