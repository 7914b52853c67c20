//! A shard's LMDB file, for a daemon that has the shard locked: look-ups, and batched writes.

#![allow(unsafe_code)]

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::uio::pwrite;

use super::entry::{self, LmdbKey};
use super::env::{EnvStats, ReadTxn, Region, WriteTxn};
use super::epoch::{Epoch, Purpose};
use super::tree;
use crate::lmdb_page::LeafGap;
use crate::record::Key;

/// A transaction is committed once it may have taken this many bytes. That bounds the memory that
/// has to be allocated ahead of it.
pub const BATCH_BYTES: usize = 256 << 10;

/// An epoch, as the daemon has it open. Call its methods only with the shard locked exclusively.
pub struct ShardFile {
    pub epoch: Epoch,
    read_txn: ReadTxn,
    batch: Option<Batch>,
    /// The result of the last search, which was for `last_key`. It is kept because the core reads a
    /// record and then changes it.
    last_found: Option<Option<Region>>,
    last_key: Vec<u8>,
    /// The leaf and the gap in which that entry belongs, if it was missing. The offset index does not
    /// know of an entry that was just put there, so it may still change its size.
    last_gap: Option<(Region, LeafGap)>,
}

/// The changes since the last commit.
struct Batch {
    txn: WriteTxn,
    before: EnvStats,
    /// The most bytes of new pages that the changes can have taken.
    cost: usize,
}

impl ShardFile {
    pub fn new(epoch: Epoch) -> Self {
        // SAFETY: the transaction is used only inside the shard, and is refreshed before each use.
        let read_txn = unsafe { ReadTxn::new(&epoch.env) };
        Self {
            epoch,
            read_txn,
            batch: None,
            last_found: None,
            last_key: Vec::new(),
            last_gap: None,
        }
    }

    pub fn find(&mut self, key: &Key) -> Option<Region> {
        if let Some(found) = self.last_found.filter(|_| entry::is_plain_key(&self.last_key, key)) {
            return found;
        }
        let found = match &mut self.batch {
            Some(batch) => batch.txn.find(&LmdbKey::of(key)).ok_or(None),
            // SAFETY: we are inside, with no transaction open.
            None => match unsafe { self.epoch.follow(self.epoch.hint(key), key) } {
                // SAFETY: the same holds here.
                None => unsafe { self.epoch.search(key) },
                cached => return cached,
            },
        };
        // SAFETY: we are alone in the shard.
        let gap =
            |(leaf, index)| (leaf, LeafGap::new(unsafe { self.epoch.env.bytes(leaf) }, index));
        let (gap, found) = (found.err().flatten().map(gap), found.ok());
        self.last_key.clear();
        self.last_key.extend_from_slice(&key.db.0.to_be_bytes());
        self.last_key.extend_from_slice(key.bytes);
        (self.last_found, self.last_gap) = (Some(found), gap);
        found
    }

    pub fn entry(&mut self, key: &Key) -> Option<&mut [u8]> {
        let region = self.find(key)?;
        // SAFETY: we are alone in the shard, and the borrow of `self` rules out a transaction.
        Some(unsafe { self.epoch.env.bytes_mut(region) })
    }

    fn stats(&self) -> EnvStats {
        self.batch.as_ref().map_or_else(|| self.epoch.env.stats(), |batch| batch.before)
    }

    /// Makes sure that one more change, of `bytes`, can be committed. Returns false if it cannot.
    pub fn make_room(&mut self, bytes: usize, purpose: Purpose) -> bool {
        if let Some(Batch { before, cost, .. }) = &self.batch {
            let all = bytes.saturating_add(cost + before.change_cost);
            if *cost < BATCH_BYTES && self.epoch.make_room(before, all, purpose) {
                return true;
            }
            // The cost is an upper bound, and far too high as a rule. A commit shows the true size.
            self.commit();
        }
        let stats = self.stats();
        self.epoch.make_room(&stats, bytes.saturating_add(stats.change_cost), purpose)
    }

    /// Adds `cost` to the open transaction, or to a new one, for a store of `lmdb_key` or else for
    /// any change. The caller has made room for it.
    fn write_txn(&mut self, lmdb_key: Option<&[u8]>, cost: usize) -> &mut WriteTxn {
        self.last_found = None;
        // SAFETY: we are alone in the shard.
        unsafe { self.epoch.void_hints(lmdb_key) };
        let batch = self.batch.get_or_insert_with(|| {
            let before = self.epoch.env.stats();
            // SAFETY: we are alone until `commit`, and borrows of the map are borrows of `self`.
            Batch { txn: unsafe { WriteTxn::new(&self.epoch.env) }, before, cost: 0 }
        });
        batch.cost += cost;
        &mut batch.txn
    }

    /// Stores the entry that was last searched for with no transaction, if it is new and its leaf
    /// has room.
    fn insert_in_leaf(&mut self, lmdb_key: &[u8], entry: &[u8]) -> Option<()> {
        let old = self.last_found.filter(|_| self.batch.is_none() && self.last_key == lmdb_key)?;
        let (env, (leaf, gap)) = (&self.epoch.env, self.last_gap?);
        // SAFETY: we are alone in the shard, with no transaction open, and the borrow of `self`
        // rules out any other borrow of the map.
        let offset = gap.fill(unsafe { env.bytes_mut(leaf) }, lmdb_key, entry)?;
        let region = Region { offset: leaf.offset + offset, len: entry.len() };
        self.last_found = Some(Some(region));
        self.epoch.control.uncounted.fetch_add(old.is_none().into(), Relaxed);
        self.epoch.account(lmdb_key, old.map(|old| old.len), Some(entry.len()));
        Some(())
    }

    /// Replaces or removes the entry under `lmdb_key`, which has `old` bytes now. Returns false if
    /// there is no room.
    pub fn store(&mut self, lmdb_key: &[u8], old: Option<usize>, entry: Option<&[u8]>) -> bool {
        if entry.and_then(|entry| self.insert_in_leaf(lmdb_key, entry)).is_some() {
            return true;
        }
        let new = entry.map(<[u8]>::len);
        let purpose = if new < old { Purpose::Shrink } else { Purpose::Finish };
        if !self.make_room(new.unwrap_or(0), purpose) {
            return false;
        }
        let txn =
            self.write_txn(entry.map(|_| lmdb_key), self.stats().change_cost + new.unwrap_or(0));
        match entry {
            Some(entry) => txn.put(lmdb_key, entry, false),
            None => txn.delete(lmdb_key),
        }
        self.epoch.account(lmdb_key, old, new);
        true
    }

    /// Gives a stored record a new cell of `size`, which starts with `kept` bytes of the old one.
    /// Returns false if there is no room.
    pub fn move_cell(&mut self, key: &Key, kept: usize, size: usize) -> bool {
        self.commit();
        let old = self.find(key).expect("only a stored record has a cell");
        let (cell, lmdb_key) = (entry::cell_range(key, old.len), LmdbKey::of(key));
        let len = old.len - cell.len() + size;
        if !self.make_room(len, if len < old.len { Purpose::Shrink } else { Purpose::Finish }) {
            return false;
        }
        let new =
            self.write_txn(Some(&lmdb_key), self.stats().change_cost + len).reserve(&lmdb_key, len);
        let env = &self.epoch.env;
        // SAFETY: we are alone in the shard. The old entry belongs to the state that the transaction
        // started from, which it does not touch, so the two do not overlap.
        let (from, to) = unsafe { (env.bytes(old), env.bytes_mut(new)) };
        let (head, tail) = (&from[..cell.start + kept], &from[cell.end..]);
        // Writing to the file saves a fault for each page, which takes longer than the copy.
        let written = pwrite(env.file(), head, new.offset as _).unwrap_or(0);
        to[written..head.len()].copy_from_slice(&head[written..]);
        to[cell.start + size..].copy_from_slice(tail);
        self.epoch.account(&lmdb_key, Some(old.len), Some(len));
        true
    }

    /// Adds an entry whose key comes after all others. Returns false if there is no room.
    pub fn append(&mut self, lmdb_key: &[u8], entry: &[u8]) -> bool {
        // Such entries all go down one path of the tree, so a batch pays for that path once. Each
        // fills at least half of what it takes of a leaf, or has pages to itself.
        let change_cost = self.stats().change_cost;
        let cost = (3 * (lmdb_key.len() + entry.len() + 16)).min(entry.len() + change_cost);
        if !self.make_room(cost, Purpose::Finish) {
            return false;
        }
        let first = if self.batch.is_none() { change_cost } else { 0 };
        self.write_txn(None, first + cost).put(lmdb_key, entry, true);
        self.epoch.account(lmdb_key, None, Some(entry.len()));
        true
    }

    pub fn len_of(&mut self, lmdb_key: &[u8]) -> Option<usize> {
        let entry = match &mut self.batch {
            Some(batch) => batch.txn.find(lmdb_key),
            // SAFETY: we are alone in the shard, with no transaction open.
            None => unsafe {
                let (leaf, index) = tree::search(&self.epoch.env, lmdb_key)?;
                Some(self.epoch.env.entry(leaf.node(index.ok()?)))
            },
        };
        entry.map(|entry| entry.len)
    }

    /// Visits the entries whose keys come after `start`, in order, until `visit` breaks.
    pub fn walk<B>(
        &mut self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &mut [u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.commit();
        self.read_txn.refresh();
        let mut next = self.read_txn.first_after(start);
        while let Some((key, entry)) = next {
            // SAFETY: we are alone in the shard, and no transaction runs during the walk.
            visit(self.read_txn.key(key), unsafe { self.epoch.env.bytes_mut(entry) })?;
            next = self.read_txn.next_entry();
        }
        ControlFlow::Continue(())
    }

    /// Enlarges the offset index, if that is due.
    pub fn grow_index(&mut self) {
        self.commit();
        if let Some(size) = self.epoch.wanted_index_size() {
            // SAFETY: we are alone in the shard, and the size was worked out for what is allocated.
            unsafe { self.epoch.grow_index(size) }
        }
    }

    /// Commits the open transaction, if there is one, and forgets the last look-up.
    pub fn commit(&mut self) {
        self.last_found = None;
        if let Some(batch) = self.batch.take() {
            batch.txn.commit();
        }
    }
}
