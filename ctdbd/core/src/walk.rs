//! A pass over the whole store, in slices that are short enough not to delay anything else.

use std::ops::ControlFlow;

use ctdb_protocol::Time;
use ltdb::{Cursor, Key, Record, Store};

/// A slice ends after this many bytes of the records that its visitor took.
const SLICE_BYTES: usize = 64 << 10;

/// How far a pass has come.
#[derive(Default)]
pub struct Walk {
    shard: usize,
    cursor: Cursor,
}

/// What background work wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// To go on at once.
    Now,
    /// To try again shortly: a client is in the shard, or a link is full.
    Soon,
    /// Nothing, until a message or the next tick.
    Idle,
}

impl Walk {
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

    /// Visits at most `limit` more records, and stays in their shard. False if it cannot enter.
    ///
    /// `visit` returns how many bytes of the record it took.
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
            bytes += visit(key, record);
            let full = records >= limit || bytes >= SLICE_BYTES;
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if finished {
            self.skip_shard();
        }
        true
    }
}
