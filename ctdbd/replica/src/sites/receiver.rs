//! What a session takes in for one database, until the merger is ready for it.
//!
//! Usually that is the peer's commits. If the peer's backlog is too short, the receiver *catches
//! up* by a comparison, and follows again from where the peer stood when that began. It holds back
//! what it finds until it has those later commits too, so that no commit shows in part. A *sweep*
//! is a comparison beside the flow of commits, which mends what that flow never will.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_protocol::{DbId, Time};

use super::comparison::Comparison;
use super::message::{Answer, SiteMessage, Summary};
use crate::disk::{Fault, Tables};
use crate::linked::state::LinkedDatabase;
use crate::linked::{Batch, Seen, Update};
use crate::store::Databases;

/// Commits that arrive one after the other share a merge of up to this many bytes.
const MAX_MERGED: usize = 1 << 20;
/// The most bytes that a comparison holds back. Beyond that, it is merged in several steps.
const MAX_HELD: usize = 4 << 20;
/// A catch-up that must start again this often keeps what it has found, so that it gets somewhere.
const MAX_RESTARTS: u32 = 8;
/// The time between sweeps.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// The same while the sites have seen the same commits, and their checksums differ.
const MENDING_INTERVAL: Duration = Duration::from_secs(2);

pub struct Receiver {
    db: DbId,
    /// What is ready to be merged, oldest first.
    inbox: VecDeque<Ready>,
    comparison: Option<Comparison>,
    /// How many answers to an abandoned comparison are still to come.
    stale_answers: usize,
    /// Whether the comparison, or the wait for the commits after it, is a catch-up.
    is_catching_up: bool,
    restarts: u32,
    /// What is held back, and its size.
    held: (Batch, usize),
    /// What the peer had seen when the catch-up began, and its horizon then.
    goal: (Seen, u64),
    /// What the peer had seen when it last answered a probe.
    their_seen: Seen,
    last_compared: Time,
}

struct Ready {
    batch: Batch,
    size: usize,
    /// What to acknowledge when the merger takes it.
    cost: u64,
}

impl Receiver {
    pub fn new(db: DbId, now: Time) -> Self {
        let (inbox, restarts, held, goal, their_seen) = Default::default();
        let (comparison, stale_answers, is_catching_up) = (None, 0, false);
        let last_compared = now;
        Self {
            db,
            inbox,
            comparison,
            stale_answers,
            is_catching_up,
            restarts,
            held,
            goal,
            their_seen,
            last_compared,
        }
    }

    pub fn is_catching_up(&self) -> bool {
        self.is_catching_up
    }

    /// The bytes that wait for the merger.
    pub fn ready_bytes(&self) -> usize {
        self.inbox.iter().map(|it| it.size).sum()
    }

    pub fn is_ready(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// The next batch to merge, and the cost to acknowledge for it.
    pub fn take(&mut self) -> Option<(Batch, u64)> {
        let Ready { batch, cost, .. } = self.inbox.pop_front()?;
        Some((Batch { their_seen: self.their_seen.clone(), ..batch }, cost))
    }

    /// Takes the peer's next commits, and returns the cost that can be acknowledged at once.
    pub fn receive_updates(&mut self, updates: Vec<Update>, cost: u64, is_last: bool) -> u64 {
        let size = updates.iter().map(Update::size).sum();
        if self.is_catching_up && self.comparison.is_none() {
            let fits = self.held.1 + size <= MAX_HELD;
            if fits {
                self.held.0.updates.extend(updates);
                self.held.1 += size;
                if is_last {
                    self.finish();
                }
                return cost;
            }
            self.finish();
        }
        match self.inbox.back_mut().filter(|it| it.size + size <= MAX_MERGED) {
            Some(last) => {
                last.batch.updates.extend(updates);
                (last.size, last.cost) = (last.size + size, last.cost.saturating_add(cost));
            }
            None if updates.is_empty() => return cost,
            None => {
                self.inbox.push_back(Ready {
                    batch: Batch { updates, ..Batch::default() },
                    size,
                    cost,
                });
            }
        }
        0
    }

    /// Starts a catch-up with a peer that has `seen` these commits.
    pub fn catch_up(&mut self, seen: Seen, horizon: u64) {
        // What an overtaken catch-up has found may show commits in part, and will be found again.
        self.restarts = if self.is_catching_up { self.restarts + 1 } else { 0 };
        if self.restarts < MAX_RESTARTS {
            self.held = Default::default();
        }
        self.release();
        let abandoned = self.comparison.replace(Comparison::new());
        self.stale_answers += usize::from(abandoned.is_some_and(|it| it.is_waiting()));
        (self.is_catching_up, self.goal) = (true, (seen, horizon));
    }

    /// Starts a sweep if one is due.
    pub fn tick(&mut self, now: Time, ours: &LinkedDatabase, theirs: &Summary) {
        let differ = ours.head.seen == theirs.seen && ours.sums.live.checksum != theirs.checksum;
        let interval = if differ { MENDING_INTERVAL } else { SWEEP_INTERVAL };
        if self.comparison.is_some() || self.is_catching_up {
            self.last_compared = now;
        } else if now >= self.last_compared + interval && !self.is_ready() {
            self.comparison = Some(Comparison::new());
        }
    }

    /// Returns false if the answers do not fit the probes.
    pub fn receive_answers(&mut self, seen: Seen, answers: Vec<Answer>) -> bool {
        if self.stale_answers > 0 {
            self.stale_answers -= 1;
            return true;
        }
        let found = self.comparison.as_mut().and_then(|it| it.receive(seen, answers));
        let Some(mut found) = found.filter(Batch::is_sound) else { return false };
        if !self.is_catching_up {
            // The peer sends the commits that it has seen anyway, and sends them whole.
            found.records.retain(|it| !found.their_seen.covers(it.stamp));
        }
        self.their_seen = found.their_seen;
        let gone = found.gone.into_iter().map(|it| (it, true));
        for (update, is_gone) in gone.chain(found.records.into_iter().map(|it| (it, false))) {
            if self.held.1 + update.size() > MAX_HELD {
                self.release();
            }
            let (batch, size) = &mut self.held;
            *size += update.size();
            if is_gone { &mut batch.gone } else { &mut batch.records }.push(update);
        }
        true
    }

    /// The comparison's next message to the peer, if one is due.
    pub fn work<T: Tables>(
        &mut self,
        databases: &Databases<T>,
    ) -> Result<Option<SiteMessage>, Fault> {
        let (db, has_room) = (self.db, self.inbox.len() < 2);
        let Some(comparison) = self.comparison.as_mut().filter(|it| !it.is_waiting() && has_room)
        else {
            return Ok(None);
        };
        let mut seen = databases.linked.get(db).map(|it| it.head.seen.clone()).unwrap_or_default();
        if !comparison.is_done() {
            return Ok(Some(SiteMessage::Compare {
                db,
                seen,
                probes: comparison.ask(databases, db)?,
            }));
        }
        self.comparison = None;
        if !self.is_catching_up {
            self.release();
            return Ok(None);
        }
        (self.held.0.covers, self.held.0.horizon) = std::mem::take(&mut self.goal);
        seen.join(&self.held.0.covers);
        Ok(Some(SiteMessage::Follow { db, seen }))
    }

    fn finish(&mut self) {
        self.release();
        self.is_catching_up = false;
    }

    /// Lets the merger have what is held back.
    fn release(&mut self) {
        let (batch, size) = std::mem::take(&mut self.held);
        if batch != Batch::default() {
            self.inbox.push_back(Ready { batch, size, cost: 0 });
        }
    }
}
