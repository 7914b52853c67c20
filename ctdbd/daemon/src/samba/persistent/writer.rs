//! The thread that writes the caches, since a large database takes seconds to fill or replace.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::Duration;
use std::{io, thread};

use ctdb_protocol::DbId;
use ctdb_replica::Follow;
use ltdb::shared::now;
use mio::Waker;

use super::cache::{Cache, Limits, Trouble};
use crate::persistent::{ReplicaHandle, Updates};

/// How many reports may wait for the event loop, before the thread waits too.
const MAX_REPORTS: usize = 256;

pub enum Report {
    /// These caches have all that was committed before this barrier was set.
    Passed(u64, Vec<DbId>),
    /// After [`Trouble::Failed`], the cache and its file are gone.
    Trouble(DbId, Trouble),
}

/// The event loop's side of the thread, which ends with the incarnation.
pub struct Writer {
    new_caches: Sender<(DbId, PathBuf)>,
    reports: Receiver<Report>,
}

impl Writer {
    pub fn spawn(replica: &ReplicaHandle, waker: Arc<Waker>, limits: Limits) -> io::Result<Self> {
        let (new_caches, inbox) = mpsc::channel();
        let (outbox, reports) = mpsc::sync_channel(MAX_REPORTS);
        let updates = replica.start_follower();
        thread::Builder::new().name("caches".into()).spawn(move || {
            Thread { caches: BTreeMap::new(), limits, outbox, waker }.run(&inbox, &updates);
        })?;
        Ok(Self { new_caches, reports })
    }

    /// Makes a cache of `db` at `path`.
    pub fn add(&self, replica: &ReplicaHandle, db: DbId, path: PathBuf) {
        // The thread looks for new caches after each update, so it knows this one in time.
        self.new_caches.send((db, path)).expect("the thread lives as long as the incarnation");
        replica.ask_for_follower(Follow::Database(db));
    }

    pub fn poll(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }
}

struct Thread {
    /// Each cache, and the last barrier that it was reported to have passed.
    caches: BTreeMap<DbId, (Cache, u64)>,
    limits: Limits,
    outbox: SyncSender<Report>,
    waker: Arc<Waker>,
}

impl Thread {
    fn run(mut self, new_caches: &Receiver<(DbId, PathBuf)>, updates: &Updates) {
        let mut barrier = 0;
        loop {
            let retry_at = self.caches.values().filter_map(|(cache, _)| cache.retry_at()).min();
            match updates.receive(retry_at.map_or(Duration::MAX, |at| at - now())) {
                Ok(update) => {
                    new_caches.try_iter().for_each(|(db, path)| match Cache::create(&path) {
                        Ok(cache) => drop(self.caches.insert(db, (cache, 0))),
                        Err(error) => {
                            self.report(Report::Trouble(db, Trouble::Failed(error.to_string())));
                        }
                    });
                    for (db, delta) in update.deltas {
                        self.caches.entry(db).and_modify(|(cache, _)| cache.add(delta));
                    }
                    barrier = update.barrier;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.write(barrier);
        }
    }

    fn write(&mut self, barrier: u64) {
        let (mut passed, mut troubles) = (Vec::new(), Vec::new());
        self.caches.retain(|&db, (cache, reported)| {
            let trouble = cache.write(now(), self.limits).err();
            if cache.is_current() && *reported < barrier {
                *reported = barrier;
                passed.push(db);
            }
            let stays = !matches!(trouble, Some(Trouble::Failed(_)));
            troubles.extend(trouble.map(|trouble| Report::Trouble(db, trouble)));
            stays
        });
        let passed = (!passed.is_empty()).then_some(Report::Passed(barrier, passed));
        troubles.into_iter().chain(passed).for_each(|report| self.report(report));
    }

    fn report(&self, report: Report) {
        if self.outbox.send(report).is_ok() {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }
}
