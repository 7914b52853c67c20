//! Counts the work that a core does in its store. The core's own count is what is being checked.

use std::ops::{ControlFlow, Deref, DerefMut, Range};

use ctdb_protocol::data::PrefixFilter;
use ctdb_protocol::{ClientId, Time};
use ltdb::{Change, Cursor, Edit, Header, Key, MemoryStore, PieceIndex, Record, Store, View};

/// Writing this many bytes counts as much as one access to a record.
const BYTES_PER_ACCESS: usize = 512;
/// One write counts as at most this many accesses, since no budget can split it.
const MAX_WRITE: usize = 64;

/// A store in plain memory, which it dereferences to. What clients do there is not counted.
pub struct MeteredStore {
    store: MemoryStore,
    /// How many accesses the core has made since this was last taken.
    pub(super) accesses: usize,
}

impl MeteredStore {
    pub(super) fn new(shards: usize) -> Self {
        Self { store: MemoryStore::new(shards), accesses: 0 }
    }
}

impl Deref for MeteredStore {
    type Target = MemoryStore;

    fn deref(&self) -> &MemoryStore {
        &self.store
    }
}

impl DerefMut for MeteredStore {
    fn deref_mut(&mut self) -> &mut MemoryStore {
        &mut self.store
    }
}

impl Store for MeteredStore {
    fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        self.accesses += 1;
        self.store.get(key)
    }

    fn get_indexed(&mut self, key: &Key) -> (Option<Record<'_>>, Option<&mut PieceIndex>) {
        self.accesses += 1;
        self.store.get_indexed(key)
    }

    fn apply(&mut self, key: &Key, change: Change<'_>) {
        let written = match &change {
            Change::Edit(_, Edit::Replace { value, pieces }) => {
                value.unwrap_or_default().len() + pieces.len()
            }
            Change::Edit(_, Edit::Pieces(pieces)) => pieces.len(),
            _ => 0,
        };
        self.accesses += (1 + written / BYTES_PER_ACCESS).min(MAX_WRITE);
        self.store.apply(key, change);
    }

    fn cut(&mut self, key: &Key, header: Header, places: &[Range<usize>]) {
        let bytes: usize = places.iter().map(Range::len).sum();
        self.accesses += (1 + bytes / BYTES_PER_ACCESS).min(MAX_WRITE);
        self.store.cut(key, header, places);
    }

    fn scan(
        &mut self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        self.store.scan(cursor, |key, record| {
            self.accesses += 1;
            visit(key, record)
        })
    }

    fn shards(&self) -> usize {
        self.store.shards()
    }

    fn try_enter(&mut self, shard: usize, now: Time) -> bool {
        self.store.try_enter(shard, now)
    }

    fn leave(&mut self) {
        self.store.leave();
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        self.store.has_room(bytes)
    }

    fn take_garbage(&mut self, shard: usize) -> bool {
        self.store.take_garbage(shard)
    }

    fn show(&mut self, view: View) {
        self.store.show(view);
    }

    fn show_watched(&mut self, filter: &PrefixFilter) {
        self.store.show_watched(filter);
    }

    fn dismiss(&mut self, client: ClientId) -> i64 {
        self.store.dismiss(client)
    }
}
