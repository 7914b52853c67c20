//! Moves a queue's operations along, and never blocks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::Guard;
use ctdb_protocol::FastMap;
use ctdb_protocol::message::{Body, Op};

use super::signal::Signal;
use super::{Event, Outcome};
use crate::link::{Ask, Link};
use crate::locked::OnDrop;
use crate::session::{Delay, RETRY_EVERY, Session};
use crate::task::Task;
use crate::transport::{Mailbox, NoAnswer, Recipient};
use crate::{Error, LockedRecord, Record, Result};

pub struct Engine {
    pub session: Arc<Session>,
    pub signal: Signal,
    pub events: VecDeque<Event>,
    mailbox: Arc<Mailbox>,
    /// `None` from a loss until the client has reconnected.
    link: Option<Arc<Link>>,
    /// The operations that the daemon has, by REQID.
    flying: FastMap<u32, Job>,
    /// The operations that wait for a link.
    stranded: Vec<Job>,
    /// Kept only for its capacity.
    answers: Vec<(u32, Body)>,
}

struct Job {
    tag: u64,
    task: Task,
    /// When to give up on the answer, or on the link.
    deadline: Instant,
}

impl Engine {
    pub fn new(session: Arc<Session>) -> Result<Self> {
        let failed = |cause| Error::system("create a queue's descriptors", cause);
        let mailbox = Arc::new(Mailbox::new().map_err(failed)?);
        let mut signal = Signal::new(&*mailbox).map_err(failed)?;
        let link = Guard::into_inner(session.ready_link()?);
        signal.watch(&link.connection).map_err(failed)?;
        Ok(Self {
            session,
            signal,
            events: VecDeque::new(),
            mailbox,
            link: Some(link),
            flying: FastMap::default(),
            stranded: Vec::new(),
            answers: Vec::new(),
        })
    }

    /// Starts to release a lock that was taken on `link`.
    pub fn release(&mut self, tag: u64, link: &Arc<Link>, ask: &Ask<'_>) {
        if !link.connection.is_open() {
            self.exchange();
            return self.events.push_back(Event::Completed(tag, Err(Error::NotLocked)));
        }
        if self.link.as_ref().is_none_or(|own| !Arc::ptr_eq(own, link)) {
            // A blocking call has reconnected, and this queue has yet to catch up.
            self.exchange();
            if let Err(error) = self.adopt(link.clone()) {
                return self.events.push_back(Event::Completed(tag, Err(error)));
            }
        }
        self.start(tag, ask);
    }

    pub fn start(&mut self, tag: u64, ask: &Ask<'_>) {
        let mut record = Record::default();
        if let Some(link) = self.link.as_ref().filter(|link| link.connection.is_open())
            && let Ok(result) = link.bypass(ask, &mut record)
        {
            let result = result.map(|()| outcome(link, ask, record));
            return self.events.push_back(Event::Completed(tag, result));
        }
        self.send(tag, Task::new(ask));
    }

    pub fn cancel(&mut self, chosen: impl Fn(u64) -> bool) {
        if let Some(link) = &self.link {
            let jobs = self.flying.values_mut().filter(|job| chosen(job.tag));
            jobs.for_each(|job| job.task.cancel(link));
        }
        for job in self.stranded.extract_if(.., |job| chosen(job.tag)) {
            self.events.push_back(Event::Completed(job.tag, Err(Error::Cancelled)));
        }
    }

    /// Sends what was submitted, takes in what was answered, and acts on the timer.
    pub fn turn(&mut self) {
        let now = Instant::now();
        let due = self.signal.take_due(now);
        self.exchange();
        if due {
            self.expire(now);
            self.reconnect(now);
        }
        if let Some(link) = &self.link {
            self.signal.want_room(&link.connection, !link.connection.flush());
        }
    }

    /// Makes the descriptor readable if there are events.
    pub fn announce(&self) {
        if !self.events.is_empty() {
            self.mailbox.ring();
        }
    }

    fn exchange(&mut self) {
        let mut answers = std::mem::take(&mut self.answers);
        let Some(link) = self.link.clone() else { return self.mailbox.take(&mut answers) };
        self.mailbox.attend();
        link.connection.flush();
        let open = link.connection.receive();
        self.mailbox.take(&mut answers);
        for (reqid, body) in answers.drain(..) {
            let Some(Job { tag, mut task, .. }) = self.flying.remove(&reqid) else { continue };
            match task.answered(&link, body).or_else(|| task.bypass(&link, 0)) {
                Some(result) => self.finish(&link, tag, task, result),
                None => self.send(tag, task),
            }
        }
        self.answers = answers;
        if !open {
            self.link = None;
            self.signal.unwatch(&link.connection);
            self.signal.wake_by(Instant::now());
            self.events.push_back(Event::Lost);
            for (reqid, Job { tag, task, .. }) in std::mem::take(&mut self.flying) {
                self.interrupt(&link, tag, task, link.connection.fate(reqid));
            }
        }
    }

    fn send(&mut self, tag: u64, mut task: Task) {
        let Some(link) = &self.link else { return self.strand(tag, task) };
        match task.submit(link, Recipient::Queue(self.mailbox.clone())) {
            Ok(deadline) => {
                self.signal.wake_by(deadline);
                self.flying.insert(task.ticket, Job { tag, task, deadline });
            }
            Err(why) => self.interrupt(&link.clone(), tag, task, why),
        }
    }

    fn finish(&mut self, link: &Arc<Link>, tag: u64, mut task: Task, result: Result<()>) {
        let record = std::mem::take(&mut task.record);
        let result = result.map(|()| outcome(link, &task.whole(), record));
        self.events.push_back(Event::Completed(tag, result));
    }

    fn interrupt(&mut self, link: &Link, tag: u64, mut task: Task, why: NoAnswer) {
        match task.unanswered(link, why) {
            Some(error) => self.events.push_back(Event::Completed(tag, Err(error))),
            None => self.strand(tag, task),
        }
    }

    fn strand(&mut self, tag: u64, task: Task) {
        let deadline = Instant::now() + self.session.settings.reconnect_timeout;
        self.stranded.push(Job { tag, task, deadline });
    }

    /// Gives up on a daemon that has let a deadline pass.
    fn expire(&mut self, now: Instant) {
        let Some(link) = self.link.clone() else { return };
        let late: Vec<_> = self.flying.extract_if(|_, job| job.deadline <= now).collect();
        if !late.is_empty() {
            // The loss is reported ahead of the errors that it causes.
            link.connection.close();
            self.exchange();
        }
        for (_, Job { tag, task, .. }) in late {
            self.interrupt(&link, tag, task, NoAnswer::Silent);
        }
        if let Some(next) = self.flying.values().map(|job| job.deadline).min() {
            self.signal.wake_by(next);
        }
    }

    fn reconnect(&mut self, now: Instant) {
        if self.link.is_some() {
            return;
        }
        let attempt = self.session.try_reconnect(Duration::ZERO);
        let attempt = attempt.map_err(|(Delay::Retry(error) | Delay::Final(error))| error);
        if let Err(error) = attempt.and_then(|link| self.adopt(link)) {
            for job in self.stranded.extract_if(.., |job| job.deadline <= now) {
                self.events.push_back(Event::Completed(job.tag, Err(error.clone())));
            }
            self.signal.wake_by(now + RETRY_EVERY);
        }
    }

    fn adopt(&mut self, link: Arc<Link>) -> Result<()> {
        let watched = self.signal.watch(&link.connection);
        watched.map_err(|cause| Error::system("watch the daemon's socket", cause))?;
        self.link = Some(link);
        for Job { tag, task, .. } in std::mem::take(&mut self.stranded) {
            self.send(tag, task);
        }
        Ok(())
    }
}

fn outcome(link: &Arc<Link>, ask: &Ask<'_>, record: Record) -> Outcome {
    match ask.op {
        Op::Fetch { .. } => Outcome::Record(record),
        Op::FetchLocked { .. } => {
            let link = Guard::from_inner(link.clone());
            let mut locked = LockedRecord::new(link, ask.key, ask.ticket, record);
            locked.set_on_drop(OnDrop::UnlockAndGo);
            Outcome::Locked(locked)
        }
        _ => Outcome::Done,
    }
}
