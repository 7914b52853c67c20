//! Long jobs on the store, done in slices that are short enough not to delay anything else.

use std::ops::ControlFlow;
use std::time::Duration;

use ctdb_protocol::Time;
use ctdb_protocol::message::Entry;
use ltdb::{Cursor, Key, Record, Store};

use crate::context::Context;

/// How soon to try again for a shard that a client is in.
pub const SHARD_RETRY: Duration = Duration::from_micros(50);
/// A slice ends once its caller has copied this many bytes out of the records.
const SLICE_BYTES: usize = 64 << 10;

/// How far a pass over the whole store has come.
#[derive(Clone, Default)]
pub struct Scan {
    shard: usize,
    cursor: Cursor,
}

/// When a job wants its next slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resume {
    /// At once.
    Now,
    /// Shortly, because a client is in the shard or a link is full.
    Soon,
    /// After the next message or tick.
    Later,
}

impl Scan {
    /// The shard that the pass is about to start on, if it is between two.
    pub fn next_shard(&self) -> Option<usize> {
        self.cursor.is_start().then_some(self.shard)
    }

    pub fn skip_shard(&mut self) {
        *self = Self { shard: self.shard + 1, cursor: Cursor::default() };
    }

    pub fn is_over(&self, store: &impl Store) -> bool {
        self.shard >= store.shards()
    }

    /// Visits at most `limit` more records, and stays in their shard. Returns false if a client is
    /// in that shard.
    ///
    /// `visit` returns how many bytes of the record it has copied.
    pub fn step(
        &mut self,
        store: &mut impl Store,
        now: Time,
        limit: usize,
        mut visit: impl FnMut(Key<'_>, &mut Record<'_>) -> usize,
    ) -> bool {
        if !store.try_enter(self.shard, now) {
            return false;
        }
        let (mut records, mut bytes) = (0, 0);
        let finished = store.scan(&mut self.cursor, |key, record| {
            records += 1;
            // Walking a list of pieces is about eight times quicker than copying it out.
            bytes += visit(key, record) + record.pieces.len() / 8;
            let full = records >= limit || bytes >= SLICE_BYTES;
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if finished {
            self.skip_shard();
        }
        true
    }
}

/// Visits the records of `batch` in order, each inside its shard, and takes them off the batch.
/// It stops at a shard that a client is in, and returns whether the batch is now empty.
pub fn drain<S: Store, T>(
    cx: &mut Context<S>,
    batch: &mut Vec<Entry<T>>,
    mut visit: impl FnMut(&mut Context<S>, &Key, &T),
) -> bool {
    let visited = batch.iter().take_while(|entry| {
        let key = Key::new(entry.db, &entry.key);
        cx.enter(&key).then(|| visit(cx, &key, &entry.about)).is_some()
    });
    batch.drain(..visited.count());
    batch.is_empty()
}
