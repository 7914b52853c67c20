//! One connection between the agents of two sites. Both ends are alike: each offers its databases,
//! follows those that both have, and sends its commits as they happen, within a window.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::{DbId, Time};

use super::comparison;
use super::message::{SiteMessage, Summary};
use super::receiver::Receiver;
use crate::disk::{Fault, Tables};
use crate::linked::config::is_database_name;
use crate::linked::stamp::{MAX_TIME, is_possible, site_of};
use crate::linked::{Batch, Seen};
use crate::store::Databases;

/// No further commits are sent while this many bytes of them are not acknowledged.
const WINDOW: u64 = 4 << 20;
/// The most bytes that wait for the merger. A peer that keeps to its window stays far below.
const MAX_READY: usize = 256 << 20;
/// A message takes no further commit that would make it larger than this, in bytes.
const MAX_SENT: usize = 512 << 10;
/// The least time between two messages of commits, so that those of a busy site share merges.
const SEND_INTERVAL: Duration = Duration::from_millis(10);
/// The least time between two `State`s that offer the same databases.
const STATE_INTERVAL: Duration = Duration::from_millis(250);
/// A session that has sent nothing for this long sends a heartbeat.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// Why a session must end.
pub enum End {
    /// The peer has left, or has broken the protocol.
    Peer(String),
    /// The peer has sent something faulty about one database, which need not hold up the others.
    Database(DbId, String),
    /// This node's copy has failed.
    Fault(Fault),
}

impl From<Fault> for End {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub struct Session {
    pub connection: u64,
    /// Whether this site has made the call.
    pub dialed: bool,
    pub opened: Time,
    pub last_heard: Time,
    /// The peer's author, or zero until its first `State`.
    pub author: u64,
    /// What the peer offers.
    pub theirs: BTreeMap<DbId, Summary>,
    /// The messages that have yet to be sent.
    pub outbox: Vec<SiteMessage>,
    /// What this site last offered, and when. `None` until it has.
    ours: Option<(Vec<Summary>, Time)>,
    /// How many `State`s the peer has yet to note. They would pile up on a slow link.
    unnoted: u32,
    last_sent: Time,
    /// For each database that the peer follows, the commits that it has or has been sent.
    followers: BTreeMap<DbId, Follower>,
    unacknowledged: u64,
    /// The last applied transaction when there was last nothing that could be sent.
    idle_at: Option<u64>,
    next_send: Time,
    receivers: BTreeMap<DbId, Receiver>,
    /// The database that the merger last took a batch of.
    last_taken: DbId,
}

struct Follower {
    seen: Seen,
    /// Whether it must be told that there is no more, even if there was nothing.
    is_waiting: bool,
}

impl Session {
    pub fn new(connection: u64, dialed: bool, now: Time) -> Self {
        Self {
            connection,
            dialed,
            opened: now,
            last_heard: now,
            author: 0,
            theirs: BTreeMap::new(),
            outbox: Vec::new(),
            ours: None,
            unnoted: 0,
            last_sent: now,
            followers: BTreeMap::new(),
            unacknowledged: 0,
            idle_at: None,
            next_send: now,
            receivers: BTreeMap::new(),
            last_taken: DbId(0),
        }
    }

    pub fn is_catching_up(&self) -> bool {
        self.receivers.values().any(Receiver::is_catching_up)
    }

    fn is_offered(&self, db: DbId) -> bool {
        self.ours.iter().flat_map(|it| &it.0).any(|summary| DbId::of(&summary.name) == db)
    }

    pub fn receive<T: Tables>(
        &mut self,
        now: Time,
        databases: &Databases<T>,
        message: SiteMessage,
    ) -> Result<(), End> {
        let broken = |what: &str| Err(End::Peer(format!("it has sent {what}")));
        let faulty = |db, what: &str| Err(End::Database(db, format!("the peer has sent {what}")));
        self.last_heard = now;
        match message {
            SiteMessage::Bye { why } => {
                return Err(End::Peer(why.escape_debug().take(200).collect()));
            }
            SiteMessage::State { author, changed, unchanged } => {
                if changed.len() + unchanged.len() > MAX_DATABASES
                    || !changed.iter().all(|it| is_database_name(&it.name))
                {
                    return broken("a faulty list of databases");
                }
                let config = databases.linked.config.as_ref();
                if config.is_some_and(|it| site_of(it.author) == site_of(author)) {
                    let why = "it has this site's id; unlink one of the two from all its peers, \
                               and link it under another name";
                    return Err(End::Peer(why.into()));
                }
                self.author = author;
                self.theirs.retain(|db, _| unchanged.contains(db));
                self.theirs.extend(changed.into_iter().map(|it| (DbId::of(&it.name), it)));
                self.outbox.push(SiteMessage::Noted);
                self.followers.retain(|db, follower| {
                    self.theirs.get(db).map(|it| follower.seen.join(&it.seen)).is_some()
                });
            }
            SiteMessage::Noted => self.unnoted = self.unnoted.saturating_sub(1),
            SiteMessage::Ack { cost } => {
                self.unacknowledged = self.unacknowledged.saturating_sub(cost);
                self.idle_at = None;
            }
            SiteMessage::Follow { db, seen } if self.is_offered(db) => {
                self.followers.insert(db, Follower { seen, is_waiting: true });
                self.idle_at = None;
            }
            SiteMessage::Compare { db, seen, probes } if self.is_offered(db) => {
                if let Some(ours) = databases.linked.get(db).map(|it| it.head.seen.clone()) {
                    let answers = comparison::answer(databases, db, &seen, probes)?;
                    self.outbox.push(SiteMessage::Compared { db, seen: ours, answers });
                }
            }
            SiteMessage::Follow { .. } | SiteMessage::Compare { .. } => {}
            SiteMessage::Updates { db, updates, cost, is_last } => {
                let batch = Batch { updates, ..Batch::default() };
                let receiver = self.receivers.get_mut(&db);
                if receiver.is_some() && !batch.is_sound() {
                    return faulty(db, "a commit that is beyond the limits");
                }
                let cost =
                    receiver.map_or(cost, |it| it.receive_updates(batch.updates, cost, is_last));
                self.acknowledge(cost);
                if self.receivers.values().map(Receiver::ready_bytes).sum::<usize>() > MAX_READY {
                    return broken("more than its window");
                }
            }
            SiteMessage::TooOld { db, seen, horizon }
                if horizon >= MAX_TIME || !seen.stamps().all(is_possible) =>
            {
                return faulty(db, "a time that is beyond the limits");
            }
            SiteMessage::TooOld { db, seen, horizon } => {
                self.followers.entry(db).and_modify(|follower| follower.seen.join(&seen));
                self.receivers.entry(db).and_modify(|receiver| receiver.catch_up(seen, horizon));
            }
            SiteMessage::Compared { db, seen, answers } => {
                if self.receivers.get_mut(&db).is_some_and(|it| !it.receive_answers(seen, answers))
                {
                    return faulty(db, "answers that do not fit the ranges or the limits");
                }
            }
        }
        Ok(())
    }

    fn acknowledge(&mut self, cost: u64) {
        if cost > 0 {
            self.outbox.push(SiteMessage::Ack { cost });
        }
    }

    /// Offers these databases as this `author`, and follows those that the peer offers too. One
    /// that `is_paused` is not followed, but stays on offer, so that tombstones wait for this site.
    pub fn tick<T>(
        &mut self,
        now: Time,
        databases: &Databases<T>,
        author: u64,
        ours: Vec<Summary>,
        is_paused: impl Fn(DbId) -> bool,
    ) {
        let is_due = self.ours.as_ref().is_none_or(|(sent, at)| {
            let same_names = sent.iter().map(|it| &it.name).eq(ours.iter().map(|it| &it.name));
            !same_names || self.unnoted == 0 && now >= *at + STATE_INTERVAL && *sent != ours
        });
        let offered = Vec::from_iter(ours.iter().map(|it| DbId::of(&it.name)));
        if is_due {
            let sent = self.ours.as_ref().map_or(&[][..], |it| &it.0);
            let (same, changed): (Vec<_>, _) =
                ours.iter().cloned().partition(|it| sent.contains(it));
            let unchanged = same.iter().map(|it| DbId::of(&it.name)).collect();
            self.outbox.push(SiteMessage::State { author, changed, unchanged });
            self.unnoted += 1;
            self.ours = Some((ours, now));
        }
        self.followers.retain(|db, _| offered.contains(db));
        let mut receivers = std::mem::take(&mut self.receivers);
        for db in offered.into_iter().filter(|&db| !is_paused(db)) {
            let Some((ours, theirs)) = databases.linked.get(db).zip(self.theirs.get(&db)) else {
                continue;
            };
            let mut receiver = receivers.remove(&db).unwrap_or_else(|| {
                self.outbox.push(SiteMessage::Follow { db, seen: ours.head.seen.clone() });
                Receiver::new(db, now)
            });
            receiver.tick(now, ours, theirs);
            self.receivers.insert(db, receiver);
        }
        for mut dropped in receivers.into_values() {
            self.acknowledge(
                std::iter::from_fn(|| dropped.take()).fold(0, |sum, it| it.1.saturating_add(sum)),
            );
        }
        if self.outbox.is_empty() && now >= self.last_sent + HEARTBEAT {
            self.outbox.push(SiteMessage::Ack { cost: 0 });
        }
    }

    /// Sends the commits and probes that are due.
    pub fn work<T: Tables>(&mut self, now: Time, databases: &Databases<T>) -> Result<(), Fault> {
        for receiver in self.receivers.values_mut() {
            self.outbox.extend(receiver.work(databases)?);
        }
        let applied = databases.applied().number;
        if self.send_at(applied).is_some_and(|at| at <= now) {
            self.idle_at = Some(applied);
            self.send_commits(now, databases);
        }
        if !self.outbox.is_empty() {
            self.last_sent = now;
        }
        Ok(())
    }

    /// When to look for commits to send, if there may be any after the transaction `applied`.
    pub fn send_at(&self, applied: u64) -> Option<Time> {
        (self.idle_at != Some(applied) && self.unacknowledged < WINDOW).then_some(self.next_send)
    }

    /// Sends each follower one message. So a full window is passed by at most one for each.
    fn send_commits<T>(&mut self, now: Time, databases: &Databases<T>) {
        let (mut has_sent, mut has_more) = (false, false);
        self.followers.retain(|&db, Follower { seen, is_waiting }| {
            let Some(database) = databases.linked.get(db) else { return false };
            if !database.backlog.reaches(seen) {
                let (seen, horizon) = (database.head.seen.clone(), database.head.horizon);
                self.outbox.push(SiteMessage::TooOld { db, seen, horizon });
                return false;
            }
            let (mut updates, mut size, mut is_last) = (Vec::new(), 0, true);
            for (update, via) in database.backlog.after(seen) {
                if ![*via, update.stamp.author].contains(&self.author) {
                    if size > 0 && size + update.size() > MAX_SENT {
                        is_last = false;
                        break;
                    }
                    size += update.size();
                    updates.push(update.clone());
                }
                seen.add(update.stamp);
            }
            if std::mem::take(is_waiting) || size > 0 {
                self.outbox.push(SiteMessage::Updates { db, updates, cost: size as u64, is_last });
                self.unacknowledged += size as u64;
                (has_sent, has_more, *is_waiting) =
                    (has_sent || size > 0, has_more || !is_last, !is_last);
            }
            true
        });
        if has_more {
            self.idle_at = None;
        } else if has_sent {
            self.next_send = now + SEND_INTERVAL;
        }
    }

    pub fn has_batch(&self) -> bool {
        self.receivers.values().any(Receiver::is_ready)
    }

    /// The next batch to merge. The databases take turns.
    pub fn take_batch(&mut self) -> Option<(DbId, Batch)> {
        let ready = self.receivers.iter_mut().filter(|it| it.1.is_ready());
        let (&db, receiver) = ready.min_by_key(|&(&db, _)| (db <= self.last_taken, db))?;
        let (batch, cost) = receiver.take()?;
        self.last_taken = db;
        self.acknowledge(cost);
        Some((db, Batch { via: self.author, ..batch }))
    }
}
