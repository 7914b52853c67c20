//! Commits batches, one at a time.
//!
//! A merge is judged against this node's copy, so the coordinator takes it only if nothing was
//! committed since. While an entry is in flight, the merger first *reserves* the next one: the
//! coordinator then holds that back until the merge has come.

use std::time::Duration;

use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{Change, REQUEST_TIMEOUT};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, Generation, Rsn, Time};

use super::api::{Standing, Turn};
use crate::api::ReplyTo;
use crate::disk::{Fault, Files, Tables};
use crate::format::{DAEMON, Transaction};
use crate::linked::batch::{MERGE, Merge, Verdict};
use crate::linked::{Batch, SITES};
use crate::message::ReplicaMessage;
use crate::outbox::Outbox;
use crate::request::{MAX_JOBS, too_many_jobs};
use crate::store::Outcome;

/// How long merges rest after a disk was too full for an entry, which fails clients' commits too.
const DISK_FULL_DELAY: Duration = Duration::from_secs(2);

pub struct Job {
    pub db: DbId,
    pub batch: Batch,
    pub source: Source,
}

pub enum Source {
    /// The link to this peer.
    Peer(String),
    /// A client's restore, which fails at this time.
    Client(ReplyTo, Time),
    /// The collection of tombstones.
    Collector,
}

/// A peer whose batch was refused, the database, and the reason.
pub type Refused = (String, DbId, Failure);

#[derive(Default)]
pub struct Merger {
    /// The job that is being committed.
    current: Option<Job>,
    /// The jobs that do not come from peers. They go first.
    queue: Vec<Job>,
    /// The round and the last applied transaction when the coordinator was last sent anything.
    asked_at: Option<(Generation, u64, u64)>,
    /// The serial of the last merge that was sent for the current job.
    serial: Option<u64>,
    /// Whether the coordinator may be holding an entry back for this node.
    may_hold: bool,
    rests_until: Time,
}

impl Merger {
    /// Queues a part of a client's restore.
    pub fn add_load(
        &mut self,
        now: Time,
        to: ReplyTo,
        db: DbId,
        batch: Batch,
    ) -> Result<(), Failure> {
        if self.queue.iter().filter(|it| matches!(it.source, Source::Client(..))).count()
            >= MAX_JOBS
        {
            return Err(too_many_jobs());
        }
        self.queue.push(Job { db, batch, source: Source::Client(to, now + REQUEST_TIMEOUT) });
        Ok(())
    }

    pub fn add_collection(&mut self, db: DbId, batch: Batch) {
        self.queue.push(Job { db, batch, source: Source::Collector });
    }

    /// Whether the last collection of tombstones of `db` is still to be done.
    pub fn is_collecting(&self, db: DbId) -> bool {
        self.jobs().any(|it| it.db == db && matches!(it.source, Source::Collector))
    }

    fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.current.iter().chain(&self.queue)
    }

    pub fn is_idle(&self) -> bool {
        self.jobs().next().is_none()
    }

    pub fn rest(&mut self, now: Time) {
        self.rests_until = now + DISK_FULL_DELAY;
    }

    /// Gives up every job or, unless `all`, those of the clients that have waited too long.
    pub fn give_up(&mut self, outbox: &mut Outbox, all: bool) {
        let now = outbox.now;
        let is_due =
            |job: &mut Job| all || matches!(job.source, Source::Client(_, at) if at <= now);
        for job in self.queue.extract_if(.., is_due).chain(self.current.take_if(is_due)) {
            if let Source::Client(to, _) = job.source {
                let why = "the restore was held up; see `ctdb persistent status`, and repeat it";
                outbox.reply(to, Err(Failure::new(Status::OUTCOME_UNKNOWN, why)));
            }
        }
    }

    /// Sends the coordinator a merge or a reservation, if one is due. `peers` has the next job of
    /// the links, if `peers_wait`. It stops at a batch that it refuses, since the next may build on that.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        turn: &mut Turn<F, T>,
        peers_wait: bool,
        mut peers: impl FnMut() -> Option<Job>,
    ) -> Result<Option<Refused>, Fault> {
        let Standing::Active { round, has_old_member: false, .. } = turn.standing else {
            return Ok(None);
        };
        let Turn { outbox, store, .. } = turn;
        let (applied, has_work) = (store.databases.applied(), peers_wait || !self.is_idle());
        let moment = Some((outbox.generation, round, applied.number));
        if !(has_work || self.may_hold) || self.asked_at == moment || outbox.now < self.rests_until
        {
            return Ok(None);
        }
        let submit = |outbox: &mut Outbox, basis, db, change| {
            let origin = outbox.origin(MERGE + basis);
            let transaction = Transaction { origin, user: DAEMON, db, change };
            outbox.send_to_coordinator(round, ReplicaMessage::Submit { transaction });
        };
        let nothing = || Change::Write { steps: Vec::new() };
        if store.prepared_position().is_some() {
            if has_work {
                (self.asked_at, self.may_hold) = (moment, true);
                submit(outbox, 0, SITES, nothing());
            }
            return Ok(None);
        }
        let mut refused = None;
        while refused.is_none() {
            if self.current.is_none() {
                let queued = (!self.queue.is_empty()).then(|| self.queue.remove(0));
                (self.current, self.serial) = (queued.or_else(&mut peers), None);
            }
            let Some(Job { db, batch, .. }) = &mut self.current else { break };
            let (db, databases) = (*db, &store.databases);
            let Some(head) = databases.linked.get(db).map(|it| &it.head) else {
                let why = "the database is no longer linked";
                self.end(outbox, Err(Failure::new(Status::INVALID, why)));
                continue;
            };
            if !batch.drop_known(&head.seen) {
                self.end(outbox, Ok(applied.number));
                continue;
            }
            databases.tables.check(SITES)?;
            let verdicts = batch.judge(&head.seen, head.horizon, |key| databases.mark(db, key))?;
            let removed = verdicts.iter().filter(|&&it| it == Verdict::Removes).count();
            let merge = Merge { batch: batch.clone(), verdicts };
            let too_large = || Failure::new(Status::TOO_LARGE, "a commit is too large for the log");
            let change = (databases.check_room_for_marks(db, merge.keys()))
                .and_then(|()| merge.into_change(applied.checksum).ok_or_else(too_large));
            match change {
                Ok(change) => submit(outbox, applied.number, db, change),
                Err(failure) => {
                    refused = self.end(outbox, Err(failure));
                    continue;
                }
            }
            if removed > 0 {
                tracing::warn!(
                    "{removed} records of {} go, since another site has deleted them, and their \
                     tombstones did not wait for this site",
                    Quoted(&head.name)
                );
            }
            (self.asked_at, self.may_hold) = (moment, true);
            self.serial = Some(MERGE + applied.number);
            return Ok(None);
        }
        if std::mem::take(&mut self.may_hold) {
            submit(outbox, applied.number, SITES, nothing());
        }
        Ok(refused)
    }

    /// Takes the outcome of this node's transaction `serial`. That may refuse a peer's batch.
    pub fn finish(
        &mut self,
        outbox: &mut Outbox,
        serial: u64,
        outcome: Outcome,
    ) -> Option<Refused> {
        self.serial.take_if(|sent| *sent == serial)?;
        self.may_hold = false;
        self.end(outbox, outcome)
    }

    fn end(&mut self, outbox: &mut Outbox, outcome: Outcome) -> Option<Refused> {
        let Job { db, source, .. } = self.current.take()?;
        match source {
            Source::Peer(peer) => return outcome.err().map(|failure| (peer, db, failure)),
            Source::Client(to, _) => {
                outbox.reply(to, outcome.map(|number| Body::Reply(Reply::Stored(Rsn(number)))));
            }
            Source::Collector => {}
        }
        None
    }
}
