//! Lets a *follower* on this node keep databases in a form of its own, as Samba's caches do.
//!
//! The follower takes each [`Update`] when it is ready for one, so the replica never waits for it.
//! To learn that it has every commit so far, it sets a *barrier*, and waits for an update that has
//! passed it. A barrier waits as a read does: only for the entry that was in doubt when it came.

use ctdb_protocol::DbId;

use crate::disk::{Files, Tables};
use crate::format::Position;
use crate::store::{Delta, Journal, ReplicaStore};

/// What the follower asks of the replica. A new incarnation follows nothing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Follow {
    /// Follow this database, starting with all its records.
    Database(DbId),
    /// Set a barrier. Its number must be higher than that of the last one.
    Barrier(u64),
    /// Forget all databases and barriers.
    Nothing,
}

/// What has happened to the followed databases since the last update.
#[derive(Debug)]
#[non_exhaustive]
pub struct Update {
    /// The databases that have changed.
    pub deltas: Vec<(DbId, Delta)>,
    /// The last barrier that is passed. With this update, each database that is whole has all that
    /// any node had committed when that barrier was set.
    pub barrier: u64,
}

#[derive(Default)]
pub struct Following {
    last_set: u64,
    last_passed: u64,
    /// A barrier, and the entry in doubt that it waits for.
    waiting: Option<(u64, Position)>,
}

impl Following {
    pub fn handle(&mut self, journal: &mut Journal, request: Follow) {
        match request {
            Follow::Database(db) => journal.follow(db),
            Follow::Barrier(number) => self.last_set = number,
            Follow::Nothing => (*self, *journal) = Default::default(),
        }
    }

    /// The next update, if there is any news. There is none unless the copy `serves`.
    pub fn poll<F: Files, T: Tables>(
        &mut self,
        store: &mut ReplicaStore<F, T>,
        serves: bool,
    ) -> Option<Update> {
        let waiting = self.waiting.take();
        if !serves {
            return None;
        }
        let deltas = store.databases.take_deltas();
        let deltas = store.ok_or_repair(deltas)?;
        let passed_before = self.last_passed;
        match store.prepared_position() {
            None => self.last_passed = self.last_set,
            Some(in_doubt) => {
                if let Some((barrier, _)) = waiting.filter(|&(_, entry)| entry != in_doubt) {
                    self.last_passed = barrier;
                }
                self.waiting = Some((self.last_set, in_doubt));
            }
        }
        let is_news = !deltas.is_empty() || self.last_passed != passed_before;
        is_news.then_some(Update { deltas, barrier: self.last_passed })
    }
}
