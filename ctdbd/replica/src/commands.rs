//! Sorts the clients' requests, and carries out those that are about this node's copy alone.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::limits::{MAX_DB_NAME, MAX_KEY, MAX_RECORD};
use ctdb_protocol::message::{Body, Failure, Status};
use ctdb_protocol::persistent::{
    Answer, Ask, Change, MAX_STEPS, MAX_TRANSACTION, Rights, Step, Wire,
};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, NodeSet};

use super::audit::{Audit, Sweep};
use super::disk::{Files, Tables};
use super::format::{Item, Origin};
use super::member::Phase;
use super::volume::Purpose;
use super::{Replica, ReplyTo, report};

/// The most backups, and the most sweeps, under way on one node.
const MAX_JOBS: usize = 8;

fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(Status::INVALID, why)
}

fn busy() -> Failure {
    Failure::new(Status::OVERFLOW, format!("{MAX_JOBS} of these run already; ask again later"))
}

/// Refuses what its asker may not ask for, or what passes a limit.
pub fn check_request(asker: ReplyTo, ask: &Ask) -> Result<(), Failure> {
    let too_large = |what: &str, len: usize, limit: usize| {
        let why = || format!("a {what} of {len} bytes is above the limit of {limit}");
        if len > limit { Err(Failure::new(Status::TOO_LARGE, why())) } else { Ok(()) }
    };
    match ask {
        Ask::Commit { change: Change::Create { .. } | Change::Verify }
        | Ask::Checkpoint
        | Ask::Force
        | Ask::Discard
            if !asker.user.is_admin =>
        {
            let why = "this command is for root, the daemon's user and members of `admin_group`";
            Err(Failure::new(Status::DENIED, why))
        }
        Ask::Commit { change: Change::Create { name } }
            if !(1..=MAX_DB_NAME).contains(&name.len())
                || name.contains(char::is_control)
                || DbId::of(name) != asker.db =>
        {
            Err(invalid(format!(
                "{} is no database name, which has 1 to {MAX_DB_NAME} bytes and no control characters",
                Quoted(name)
            )))
        }
        Ask::Commit { change: change @ Change::Write { steps } } => {
            if steps.len() > MAX_STEPS {
                let why = format!("a transaction has up to {MAX_STEPS} steps; split it");
                return Err(Failure::new(Status::TOO_LARGE, why));
            }
            for step in steps {
                too_large("key", step.key().len(), MAX_KEY)?;
                if let Step::Set { value: Some(value), .. } = step {
                    too_large("record", value.len(), MAX_RECORD)?;
                }
            }
            too_large("transaction", change.to_bytes().len(), MAX_TRANSACTION)
        }
        Ask::Fetch { key, .. } => too_large("key", key.len(), MAX_KEY),
        _ => Ok(()),
    }
}

impl<F: Files, T: Tables> Replica<F, T> {
    /// Returns the answer, unless that comes later.
    pub(super) fn ask(&mut self, asker: ReplyTo, ask: Ask) -> Result<Option<Body>, Failure> {
        check_request(asker, &ask)?;
        let now = self.post.now;
        match ask {
            Ask::Fetch { key, after, wait_ms } => {
                let until = now + Duration::from_millis(wait_ms.into());
                self.reads
                    .add(now, asker, Some(key), after.map(|seen| (seen, until)))
                    .map(|()| None)
            }
            Ask::Locate => self.reads.add(now, asker, None, None).map(|()| None),
            Ask::Commit { change: Change::Verify } => self.verify(asker).map(|()| None),
            Ask::Commit { change } => self.write(asker, change).map(|_| None),
            Ask::Status => Ok(Some(report::body(&self.status(asker.user)))),
            Ask::Export { first } => self.export(asker, first).map(Some),
            Ask::Checkpoint => {
                self.insist()?;
                self.volume.wants_checkpoint = true;
                Ok(Some(Answer::Done.body()))
            }
            Ask::Force if matches!(self.member.phase, Phase::Waiting { .. }) => {
                tracing::warn!("{} ends the wait for other nodes' persistent copies", asker.client);
                self.member.force(&mut self.post);
                Ok(Some(Answer::Done.body()))
            }
            Ask::Force => {
                Err(invalid("this node waits for no other, so there is nothing to force"))
            }
            Ask::Discard if self.limbo().0.is_some() => {
                tracing::warn!(
                    "{} confirms that the copy in limbo is to be replaced",
                    asker.client
                );
                match &mut self.mirror {
                    Some(mirror) => mirror.discards = true,
                    None => self.member.discard(&mut self.post),
                }
                Ok(Some(Answer::Done.body()))
            }
            Ask::Discard => Err(invalid("this node is not in limbo, so its copy stays")),
        }
    }

    fn insist(&self) -> Result<(), Failure> {
        self.hindrance().map_or(Ok(()), |it| Err(Failure::new(Status::UNAVAILABLE, it.why)))
    }

    fn write(&mut self, asker: ReplyTo, change: Change) -> Result<u64, Failure> {
        if self.mirror.is_some() {
            let why = "this node is a read-only mirror; write to a member of the cluster";
            return Err(Failure::new(Status::DENIED, why));
        }
        if !asker.user.is_admin && self.serves() && !self.volume.is_in_doubt(asker.db, None) {
            self.screen(asker, &change)?;
        }
        self.desk.write(&self.post, asker, change)
    }

    /// Keeps what is sure to be denied out of the log. Rights are judged again when it is applied.
    fn screen(&self, ReplyTo { db, user, .. }: ReplyTo, change: &Change) -> Result<(), Failure> {
        let may = |db, needed| self.volume.state.authorize(db, user, needed).map(drop);
        match change {
            Change::Write { steps } if steps.is_empty() => may(db, Rights::READ),
            Change::Write { steps } => steps.iter().try_for_each(|step| match step {
                Step::Set { value: Some(_), .. } => {
                    may(db, Rights::CREATE).or_else(|_| may(db, Rights::CHANGE))
                }
                Step::Set { value: None, .. } => may(db, Rights::DELETE),
                Step::Expect { .. } | Step::ExpectVersion { .. } => may(db, Rights::READ),
            }),
            Change::Draft { target } => may(*target, Rights::ADMINISTER),
            _ => may(db, Rights::ADMINISTER),
        }
    }

    fn verify(&mut self, asker: ReplyTo) -> Result<(), Failure> {
        if self.sweeps.len() == MAX_JOBS {
            return Err(busy());
        }
        let (serial, committed) = if self.mirror.is_some() {
            self.insist()?;
            let (me, serial) = (self.post.me, self.random.u64(..));
            let origin = Origin { node: me.node, life: me.incarnation, serial };
            self.audit = Some(Audit::start(&mut self.volume, self.audit.take(), origin));
            (serial, Some((asker, NodeSet::only(me.node))))
        } else {
            (self.write(asker, Change::Verify)?, None)
        };
        self.sweeps.push(Sweep { serial, committed, findings: Default::default() });
        Ok(())
    }

    fn export(&mut self, asker: ReplyTo, first: bool) -> Result<Body, Failure> {
        let purpose = Purpose::Backup(asker.client);
        if first {
            if self.limbo().0.is_some() && self.volume.is_ready() {
                // An administrator of the node may save a database that the last entry creates.
                if !asker.user.is_admin {
                    self.volume.state.authorize(asker.db, asker.user, Rights::ADMINISTER)?;
                }
                // The last entry may be what sets this copy apart, and so what is to be saved.
                self.volume.commit();
            } else {
                self.insist()?;
            }
            self.volume.state.authorize(asker.db, asker.user, Rights::ADMINISTER)?;
            if self.volume.state.snapshots.len() >= MAX_JOBS {
                return Err(busy());
            }
            self.volume.state.snapshot(purpose, Some(asker.db));
        }
        let item = self.volume.state.next_item(purpose);
        let Some(item) = self.volume.heed(item).flatten() else {
            let why = "the database was replaced, repaired or changed too much meanwhile; back it \
                       up again";
            return Err(Failure::new(Status::UNAVAILABLE, why));
        };
        let bytes = Bytes::clone(item.frame().bytes());
        Ok(Answer::Part { bytes, last: matches!(item, Item::End { .. }) }.body())
    }
}
