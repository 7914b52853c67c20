//! A shard from a client's side: mapping it, and finding and changing a record under its locks.

#![allow(unsafe_code)]

use std::path::{Path, PathBuf};
use std::process;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, Weak};

use ctdb_protocol::ClientId;

use super::cell::{self, Rewrite};
use super::entry::{self, LmdbKey};
use super::env::{Region, WriteTxn};
use super::epoch::{Epoch, Purpose};
use super::offset_index::Hint;
use super::sync::latch::LatchGuard;
use super::sync::primitives::{Backoff, UNDO_BYTES};
use super::sync::shard_lock::{ExclusiveGuard, Miss, SharedGuard};
use crate::mapping::new_mappings_are_filled;
use crate::record::{Key, Record};

/// One epoch of a shard, as the clients in a process have it open.
pub struct MappedShard {
    epoch: Epoch,
}

impl MappedShard {
    /// Opens epoch `number` of `shard`. The clients in a process share one mapping and descriptor.
    pub fn open(directory: &Path, shard: usize, number: u64, size: usize) -> Option<Arc<Self>> {
        type Identity = (u32, PathBuf, usize, u64);
        static OPEN: Mutex<Vec<(Identity, Weak<MappedShard>)>> = Mutex::new(Vec::new());

        // The wait is bounded because a fork may have copied the mutex while it was locked.
        let (mut list, mut backoff) = (OPEN.try_lock().ok(), Backoff::default());
        while list.is_none() && backoff.wait() {
            list = OPEN.try_lock().ok();
        }
        // The pid keeps a child from using LMDB's state as a thread of its parent left it.
        let identity = (process::id(), directory.to_owned(), shard, number);
        if let Some(list) = &mut list {
            list.retain(|(_, mapped)| mapped.strong_count() > 0);
            let mut known = list.iter().filter(|(other, _)| *other == identity);
            if let Some(mapped) = known.find_map(|(_, mapped)| mapped.upgrade()) {
                return Some(mapped);
            }
        }
        // The file is sparse, so filling its mapping would take the shard's whole capacity.
        if new_mappings_are_filled() {
            return None;
        }
        let epoch = Epoch::open(directory, shard, number, size).ok()?;
        let mapped = Arc::new(Self { epoch });
        if let Some(list) = &mut list {
            list.push((identity, Arc::downgrade(&mapped)));
        }
        Some(mapped)
    }

    /// Locks the shard shared, for one operation on `key`.
    #[inline(always)]
    pub fn enter(
        &self,
        key: &Key,
        client: ClientId,
        usual_slot: &AtomicUsize,
    ) -> Result<EnteredShard<'_>, Miss> {
        let control = &*self.epoch.control;
        self.epoch.index().inspect(|index| index.prefetch(key.hash));
        let guard = control.lock.lock_shared(client, usual_slot)?;
        Ok(EnteredShard { shard: self, guard, hint: self.epoch.hint(key) })
    }
}

/// A shard that a client has locked shared. No record moves while this lasts.
pub struct EnteredShard<'a> {
    shard: &'a MappedShard,
    pub guard: SharedGuard<'a>,
    /// The hint for the operation's key.
    hint: Option<Hint<'a>>,
}

impl EnteredShard<'_> {
    /// Finds the record for `key`, if there is one, and sets its latch.
    #[inline(always)]
    pub fn latch(&self, key: &Key) -> Result<Option<LatchedRecord<'_>>, Miss> {
        let Some(entry) = self.find(key) else { return Ok(None) };
        let (epoch, cell) = (&self.shard.epoch, cell_of(key, entry));
        let guard =
            LatchGuard::try_acquire(&self.guard, epoch.env.latch(entry.offset), entry.offset)?;
        Ok(Some(LatchedRecord { epoch, guard, cell }))
    }

    /// Locks the shard exclusively, and finds the record for `key`.
    pub fn lock_exclusive<'a>(&'a self, key: &'a Key) -> Result<ExclusiveRecord<'a>, Miss> {
        let guard = self.guard.upgrade()?;
        Ok(ExclusiveRecord { epoch: &self.shard.epoch, guard, key, entry: self.find(key) })
    }

    #[inline(always)]
    fn find(&self, key: &Key) -> Option<Region> {
        // SAFETY: we are inside, and `ExclusiveRecord::commit` ends the only transaction we begin.
        unsafe {
            self.shard.epoch.follow(self.hint, key).or_else(|| self.shard.epoch.search(key).ok())
        }
    }
}

#[inline]
fn cell_of(key: &Key, entry: Region) -> Region {
    let cell = entry::cell_range(key, entry.len);
    Region { offset: entry.offset + cell.start, len: cell.len() }
}

/// A record whose latch the client holds, so that nobody else can see or change it.
pub struct LatchedRecord<'a> {
    epoch: &'a Epoch,
    guard: LatchGuard<'a>,
    cell: Region,
}

impl LatchedRecord<'_> {
    #[inline(always)]
    pub fn get(&self) -> Record<'_> {
        // SAFETY: we have the latch, and `rewrite` cannot be called while this borrow lasts.
        cell::read(unsafe { self.epoch.env.bytes(self.cell) })
    }

    /// Whether `rewrite` fits the record's cell, and what it overwrites fits an undo log.
    #[inline(always)]
    pub fn can_rewrite(&self, rewrite: &Rewrite) -> bool {
        rewrite.fits(self.cell.len) && rewrite.overwritten().len() <= UNDO_BYTES
    }

    /// Makes a change in place that [`Self::can_rewrite`] allows. Fails if the client was expelled.
    #[inline(always)]
    pub fn rewrite(self, rewrite: &Rewrite) -> Result<(), Miss> {
        let Self { epoch, guard, cell } = self;
        // SAFETY: the cell is the latched record's, and `overwritten` describes what `apply` does.
        unsafe {
            guard.modify(
                &epoch.control.undo_logs,
                (cell.offset, epoch.env.bytes_mut(cell)),
                rewrite.overwritten(),
                #[inline(always)]
                |cell| rewrite.apply(cell),
            )
        }
    }
}

/// A record, or its absence, in a shard that the client has locked exclusively for one commit.
pub struct ExclusiveRecord<'a> {
    epoch: &'a Epoch,
    guard: ExclusiveGuard<'a>,
    key: &'a Key<'a>,
    entry: Option<Region>,
}

impl ExclusiveRecord<'_> {
    pub fn get(&self) -> Option<Record<'_>> {
        let cell = cell_of(self.key, self.entry?);
        // SAFETY: we have the shard alone, and `commit` cannot be called while this borrow lasts.
        Some(cell::read(unsafe { self.epoch.env.bytes(cell) }))
    }

    /// Stores `new` as the record's entry. It fails if there is no room, or if the shard was
    /// retired and copied before the commit.
    pub fn commit(self, new: &[u8]) -> Result<(), Miss> {
        let Self { epoch, guard, key, entry } = self;
        let (lmdb_key, stats) = (LmdbKey::of(key), epoch.env.stats());
        if !epoch.make_room(&stats, stats.change_cost + new.len(), Purpose::Admit) {
            return Err(Miss::NeedsDaemon);
        }
        // SAFETY: we have the shard alone. If we are expelled, the daemon only reads the last commit.
        let mut txn = unsafe {
            epoch.void_hints(Some(&lmdb_key));
            WriteTxn::new(&epoch.env)
        };
        txn.put(&lmdb_key, new, false);
        let id = txn.commit();
        epoch.account(&lmdb_key, entry.map(|old| old.len), Some(new.len()));
        guard.finish_commit(id)
    }
}
