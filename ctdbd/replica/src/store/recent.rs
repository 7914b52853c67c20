//! The keys that have changed lately, for the watchers of a prefix.
//!
//! A watcher keeps its own *position*: how many changes this copy had noted when it last asked.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::DbId;

/// The most bytes of changes that are kept. Each counts for its key and `CHANGE_COST` more.
const MAX_BYTES: usize = 16 << 20;
const CHANGE_COST: usize = 64;
/// One read looks at about this many bytes of changes.
const READ_BYTES: usize = 128 << 10;

#[derive(Default)]
pub struct RecentChanges {
    /// A change with no key has replaced all records of its database.
    changes: VecDeque<(DbId, Option<Bytes>)>,
    bytes: usize,
    /// The position before the first of the `changes`.
    first: u64,
    /// Nothing is noted until somebody has watched.
    is_started: bool,
}

impl RecentChanges {
    /// Notes all changes from now on, and returns the present position.
    pub fn start(&mut self) -> u64 {
        self.is_started = true;
        self.first + self.changes.len() as u64
    }

    pub fn note(&mut self, db: DbId, key: Option<&[u8]>) {
        if !self.is_started {
            return;
        }
        let key = key.map(Bytes::copy_from_slice);
        self.bytes += cost(&key);
        self.changes.push_back((db, key));
        while self.bytes > MAX_BYTES
            && let Some((_, oldest)) = self.changes.pop_front()
        {
            self.bytes -= cost(&oldest);
            self.first += 1;
        }
    }

    /// Makes every watcher read its records anew.
    pub fn clear(&mut self) {
        self.first += self.changes.len() as u64 + 1;
        (self.changes, self.bytes) = Default::default();
    }

    /// Some of the keys with `prefix` that have changed since `position`, and the position after
    /// them. `None` means that those keys are not known.
    pub fn read(&self, position: u64, db: DbId, prefix: &[u8]) -> Option<(Vec<Bytes>, u64)> {
        let skipped =
            position.checked_sub(self.first).filter(|&it| it <= self.changes.len() as u64)?;
        let (mut keys, mut reached, mut bytes) = (Vec::new(), position, 0);
        for (changed_db, key) in self.changes.range(skipped as usize..) {
            if *changed_db == db {
                keys.extend(Some(key.as_ref()?).filter(|key| key.starts_with(prefix)).cloned());
            }
            (reached, bytes) = (reached + 1, bytes + cost(key));
            if bytes >= READ_BYTES {
                break;
            }
        }
        Some((keys, reached))
    }
}

fn cost(key: &Option<Bytes>) -> usize {
    CHANGE_COST + key.as_ref().map_or(0, Bytes::len)
}
