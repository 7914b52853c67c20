//! The event loop's view of this node's caches, and of who waits for one to be current.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, NodeId, Time};
use ctdb_replica::Follow;
use mio::Waker;

use super::cache::{Limits, Trouble};
use super::writer::{Report, Writer};
use crate::persistent::ReplicaHandle;

/// How long an attach waits for a new cache to be filled.
const FILL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long an attach waits for a cache that is in use. That one has every commit that Samba was
/// told of, and a hung disk on some node must not keep all users from logging in.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(5);

/// A request that waits for a cache.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiter {
    Attach(u32),
    /// A commit through this node or another one.
    Commit(NodeId, u32),
}

pub enum Event {
    /// For a commit, this may also mean that nobody reads the cache.
    Current(Waiter),
    /// This attach has failed, for this reason.
    Refused(u32, String),
    Stalled {
        holder: u32,
        name: String,
    },
    /// Samba's processes must end, because they would read old data.
    Outdated(String),
}

pub struct Caches {
    waker: Arc<Waker>,
    pub limits: Limits,
    /// The thread starts with the first cache.
    writer: Option<Writer>,
    caches: BTreeMap<DbId, Cache>,
    last_barrier: u64,
    events: VecDeque<Event>,
}

struct Cache {
    name: String,
    path: PathBuf,
    /// Whether some process may have the file open. Forked ones do so without attaching.
    is_in_use: bool,
    /// The waiters, each with its barrier and its deadline.
    waiters: BTreeMap<Waiter, (u64, Time)>,
}

impl Cache {
    /// Ends all waits, now that nobody will read the file as it is.
    fn give_up(&mut self, why: &str, events: &mut VecDeque<Event>) {
        self.is_in_use = false;
        events.extend(std::mem::take(&mut self.waiters).into_keys().map(|waiter| match waiter {
            Waiter::Attach(id) => Event::Refused(id, why.into()),
            Waiter::Commit(..) => Event::Current(waiter),
        }));
    }
}

impl Caches {
    pub fn new(waker: Arc<Waker>, limits: Limits) -> Self {
        let (writer, caches, last_barrier, events) = Default::default();
        Self { waker, limits, writer, caches, last_barrier, events }
    }

    /// The names and files of the caches that have been attached.
    pub fn in_use(&self) -> impl Iterator<Item = (&str, &Path)> {
        self.caches.values().filter(|it| it.is_in_use).map(|it| (&*it.name, &*it.path))
    }

    /// Makes a cache in `directory`, unless there is one, and has the attach `id` wait for it.
    pub fn attach(
        &mut self,
        now: Time,
        replica: &ReplicaHandle,
        directory: &Path,
        name: &str,
        id: u32,
    ) -> std::io::Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(Writer::spawn(replica, self.waker.clone(), self.limits)?),
        };
        let db = DbId::of(name);
        let cache = self.caches.entry(db).or_insert_with(|| {
            // A database's name need not be fit for a file.
            let path = directory.join(format!("persistent-{:016x}.tdb", db.0));
            writer.add(replica, db, path.clone());
            Cache { name: name.into(), path, is_in_use: false, waiters: BTreeMap::new() }
        });
        let timeout = if cache.is_in_use { REFRESH_TIMEOUT } else { FILL_TIMEOUT };
        self.wait(replica, db, Waiter::Attach(id), now + timeout);
        Ok(())
    }

    /// Has a commit that some node has applied wait until nobody here can miss it.
    pub fn confirm(&mut self, now: Time, replica: &ReplicaHandle, db: DbId, commit: Waiter) {
        // A later attach sets a barrier of its own, but one that waits already may be too early.
        if self.caches.get(&db).is_some_and(|it| it.is_in_use || !it.waiters.is_empty()) {
            self.wait(replica, db, commit, now + self.limits.lag());
        } else {
            self.events.push_back(Event::Current(commit));
        }
    }

    fn wait(&mut self, replica: &ReplicaHandle, db: DbId, waiter: Waiter, deadline: Time) {
        self.last_barrier += 1;
        replica.ask_for_follower(Follow::Barrier(self.last_barrier));
        let cache = self.caches.get_mut(&db).expect("the caller has found the cache");
        // A node asks again after a recovery. Its number may also be a new incarnation's.
        let (barrier, _) = cache.waiters.entry(waiter).or_insert((0, deadline));
        *barrier = self.last_barrier;
    }

    /// Takes the thread's reports, until one causes an event.
    #[inline]
    pub fn has_event(&mut self) -> bool {
        while self.events.is_empty() {
            let Some(report) = self.writer.as_ref().and_then(Writer::poll) else { return false };
            match report {
                Report::Passed(barrier, dbs) => {
                    dbs.into_iter().for_each(|db| self.release(db, |needed, _| needed <= barrier));
                }
                Report::Trouble(db, Trouble::Stalled { holder }) => {
                    let name = self.caches[&db].name.clone();
                    self.events.push_back(Event::Stalled { holder, name });
                }
                Report::Trouble(db, Trouble::Failed(why)) => {
                    self.give_up(db, &format!("cannot be written: {why}"));
                    self.caches.remove(&db);
                }
            }
        }
        true
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Ends the waits that `is_over` picks by their barrier and deadline.
    fn release(&mut self, db: DbId, is_over: impl Fn(u64, Time) -> bool) {
        let Some(cache) = self.caches.get_mut(&db) else { return };
        cache.waiters.retain(|&waiter, &mut (barrier, deadline)| {
            let is_over = is_over(barrier, deadline);
            cache.is_in_use |= is_over && matches!(waiter, Waiter::Attach(_));
            self.events.extend(is_over.then_some(Event::Current(waiter)));
            !is_over
        });
    }

    pub fn expire(&mut self, now: Time) {
        let mut late = Vec::new();
        for (&db, cache) in &self.caches {
            let mut due = cache.waiters.iter().filter(|(_, (_, at))| now >= *at).peekable();
            if due.peek().is_some() {
                let are_attaches = due.all(|(waiter, _)| matches!(waiter, Waiter::Attach(_)));
                late.push((db, cache.is_in_use && are_attaches));
            }
        }
        for (db, is_harmless) in late {
            if is_harmless {
                self.release(db, |_, deadline| now >= deadline);
            } else {
                self.give_up(db, "has not become current in time; see `ctdb persistent status`");
            }
        }
    }

    fn give_up(&mut self, db: DbId, problem: &str) {
        let cache = self.caches.get_mut(&db).expect("a cache is removed only after its failure");
        let why = format!("this node's cache of {} {problem}", Quoted(&cache.name));
        if cache.is_in_use {
            self.events.push_back(Event::Outdated(why.clone()));
            self.caches.values_mut().for_each(|cache| cache.give_up(&why, &mut self.events));
        } else {
            cache.give_up(&why, &mut self.events);
        }
    }
}
