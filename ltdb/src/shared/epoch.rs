//! An *epoch* is a shard's pair of files, from their creation until they are retired for a copy.
//! This module has what the daemon and the clients both do with one.

#![allow(unsafe_code)]

use std::fs;
use std::mem::offset_of;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use ctdb_protocol::ClientId;
use nix::sys::stat::fstat;

use super::entry::{self, LmdbKey};
use super::env::{Env, EnvStats, ReadTxn, Region};
use super::error::Error;
use super::files::{self, Directory, Mapped, Shareable};
use super::offset_index::{self, Hint, IndexControl, OffsetIndex};
use super::sync::latch;
use super::sync::shard_lock::{READER_SLOTS, ReaderSlot, ShardLock};
use super::sync::undo::UndoLog;
use super::tree;
use crate::clock::now;
use crate::record::Key;

/// A file grows in steps of this size, to spread the cost of the system call.
const GROWTH: usize = 32 << 10;

/// The contents of a shard's control file.
#[repr(C)]
pub struct ShardControl {
    pub lock: ShardLock,
    /// How much of the LMDB file is backed by memory.
    allocated: AtomicU64,
    /// The size of all LMDB keys and entries. A client that is killed may leave it a little off.
    live: AtomicU64,
    /// The most that `live` has been.
    peak: AtomicU64,
    /// How many entries were added with no transaction, and so are missing from LMDB's count.
    pub uncounted: AtomicUsize,
    pub index: IndexControl,
    /// One log for each reader slot. They come last, so that all that a read needs is on one page.
    pub undo_logs: [UndoLog; READER_SLOTS],
}

// Released clients map this struct, so its layout can change only together with `LAYOUT`.
const _: () = assert!(
    offset_of!(ShardControl, lock.slots) == 128
        && offset_of!(ShardControl, allocated) == 1152
        && offset_of!(ShardControl, undo_logs) == 1408
        && size_of::<ShardControl>() == 66_944
);

// SAFETY: the struct is `repr(C)`, and made of atomic integers and `UnsafeCell`s of bytes.
unsafe impl Shareable for ShardControl {}

/// What room is wanted for. Each value is the number of pages that must stay in reserve, so that in
/// a full shard the daemon can still finish what it has begun, and can delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To delete a record, or make it smaller.
    Shrink = 0,
    /// For a change that the daemon has already agreed to make.
    Finish = 16,
    /// For new data, which may still be refused.
    Admit = 20,
}

/// One process's mappings of an epoch's files.
pub struct Epoch {
    /// No other files on this machine have had this number since it booted.
    pub number: u64,
    pub control: Mapped<ShardControl>,
    pub env: Arc<Env>,
}

/// The paths of an epoch's control file and LMDB file.
fn paths(directory: &Path, shard: usize, number: u64) -> [PathBuf; 2] {
    ["control", "mdb"].map(|kind| directory.join(format!("shard{shard}-{number:x}.{kind}")))
}

impl Epoch {
    /// Creates an empty shard of at most `size` bytes, which the daemon has locked.
    pub fn create(directory: &Directory, shard: usize, size: usize) -> Result<Self, Error> {
        let number = now().0;
        let [control, data] = paths(directory.path(), shard, number);
        let create = || {
            let control = Mapped::<ShardControl>::create(directory, &control)?;
            let env = Env::open(&directory.create_file(&data)?, &data, size)?;
            let index = offset_index::FIRST_SIZE;
            files::allocate(env.file(), env.size - index, index)
                .map_err(Error::io("find room for", &data))?;
            // This cannot fail, since no client knows of the files yet.
            control.lock.try_lock_for_daemon();
            control.allocated.store(env.stats().end as u64, Relaxed);
            Ok(Self { number, control, env })
        };
        create().inspect_err(|_| Self::unlink(directory, shard, number))
    }

    pub fn open(directory: &Path, shard: usize, number: u64, size: usize) -> Result<Self, Error> {
        let [control, data] = paths(directory, shard, number);
        let control = Mapped::open(&control)?;
        Ok(Self { number, control, env: Env::open(&files::open(&data)?, &data, size)? })
    }

    pub fn unlink(directory: &Directory, shard: usize, number: u64) {
        for path in paths(directory.path(), shard, number) {
            // What cannot be removed now goes with the directory.
            let _ = fs::remove_file(path);
        }
    }

    #[inline(always)]
    pub fn index(&self) -> Option<OffsetIndex<'_>> {
        OffsetIndex::open(&self.control.index, &self.env)
    }

    #[inline(always)]
    pub fn hint(&self, key: &Key) -> Option<Hint<'_>> {
        Some(self.index()?.get(key.hash, &self.env))
    }

    /// The entry for `key`, if `hint` leads to it.
    ///
    /// # Safety
    ///
    /// The caller has been inside the shard since it took the hint, with no write transaction open.
    #[inline(always)]
    pub unsafe fn follow(&self, hint: Option<Hint>, key: &Key) -> Option<Region> {
        let node = hint?.node()?;
        // SAFETY: moving the node would have voided the hint, and nobody moves it while we are inside.
        unsafe { entry::is_plain_key(self.env.key(node), key).then(|| self.env.entry(node)) }
    }

    /// Looks `key` up in the B-tree, and adds it to the offset index. An error has the leaf in which
    /// the key belongs, if there is one, and its index there.
    ///
    /// # Safety
    ///
    /// The caller is inside the shard, and has no write transaction open.
    pub unsafe fn search(&self, key: &Key) -> Result<Region, Option<(Region, usize)>> {
        // SAFETY: nobody commits while we are inside.
        let (leaf, found) = unsafe { tree::search(&self.env, &LmdbKey::of(key)) }.ok_or(None)?;
        let node = leaf.node(found.map_err(|index| (leaf.region(), index))?);
        let index = self.index().expect("a search has found where the map starts");
        index.count_miss();
        // A large index would take a search for each record to fill, so the neighbours come along.
        if index.insert(key.hash, node) && index.is_grown() && !entry::is_long(key) {
            let hints =
                leaf.keys().filter_map(|(node, key)| Some((entry::plain_key(key)?.hash, node)));
            hints.clone().for_each(|(hash, _)| index.prefetch(hash));
            hints.for_each(|(hash, node)| _ = index.insert(hash, node));
        }
        // SAFETY: the node is in a leaf of the last commit.
        Ok(unsafe { self.env.entry(node) })
    }

    /// Voids the hints that a transaction spoils by storing `lmdb_key`, or with `None` by deleting.
    ///
    /// # Safety
    ///
    /// The caller has the shard locked exclusively.
    pub unsafe fn void_hints(&self, lmdb_key: Option<&[u8]>) {
        if let (None, Some(index)) = (lmdb_key, self.index()) {
            return index.void(None);
        }
        // SAFETY: only the caller can commit. In an empty tree every hint is void already.
        let found = unsafe { tree::search(&self.env, lmdb_key.unwrap_or_default()) };
        if let Some(((leaf, _), index)) = found.zip(self.index()) {
            index.void(lmdb_key.map(|_| leaf.offset));
        }
    }

    /// The size that the offset index should have, if it is smaller and the records leave the room.
    pub fn wanted_index_size(&self) -> Option<usize> {
        let (index, size) = (&self.control.index, self.env.size);
        let wanted = index.wanted_size(self.entries(&self.env.stats()), size);
        (wanted > index.size() && self.allocated() + 2 * wanted <= size).then_some(wanted)
    }

    /// Gives the offset index `size` bytes, if the ramdisk has them.
    ///
    /// # Safety
    ///
    /// The caller has the shard locked exclusively, and `size` leaves the allocated part alone.
    pub unsafe fn grow_index(&self, size: usize) {
        // SAFETY: only the caller can commit. The search finds where the map starts.
        if let Some(index) = unsafe { tree::search(&self.env, &[]) }.and_then(|_| self.index())
            && files::allocate(self.env.file(), self.env.size - size, size).is_ok()
        {
            index.grow(size);
        }
    }

    /// How much of the file the records may take. The offset index has the rest.
    pub fn capacity(&self) -> usize {
        self.env.size - self.control.index.size()
    }

    /// Makes sure that a transaction on the state that `stats` describes can take `bytes` of new
    /// pages, and commit. Returns false if the shard or the ramdisk is too full.
    pub fn make_room(&self, stats: &EnvStats, bytes: usize, purpose: Purpose) -> bool {
        // A commit changes LMDB's tree of free pages, and at worst lists every page, in 8 bytes.
        let commit = 12 * self.env.page_size + stats.end / 256;
        let reserve = purpose as usize * self.env.page_size;
        let needed = bytes.saturating_add(stats.end + commit + reserve);
        let allocated = self.allocated();
        let grow = |end: usize| {
            let grown = files::allocate(self.env.file(), allocated, end - allocated).is_ok();
            grown.then(|| self.control.allocated.store(end as u64, Relaxed)).is_some()
        };
        needed <= allocated
            || needed <= self.capacity()
                && grow(needed.next_multiple_of(GROWTH).min(self.capacity()))
    }

    /// How many entries there are in the state that `stats` describes.
    pub fn entries(&self, stats: &EnvStats) -> usize {
        stats.entries.wrapping_add(self.control.uncounted.load(Relaxed))
    }

    pub fn allocated(&self) -> usize {
        self.control.allocated.load(Relaxed) as usize
    }

    /// Whether far more of the file is backed by memory than was allocated. A client that calls
    /// `mlockall` causes that, as the kernel then fills its whole mapping.
    pub fn has_surplus(&self) -> bool {
        // On a ramdisk with huge pages, memory is taken in steps of 2 MiB.
        const ROUNDING: usize = 2 << 20;
        let backed = fstat(self.env.file()).map_or(0, |stat| stat.st_blocks as usize * 512);
        backed > self.allocated() + self.control.index.size() + 2 * ROUNDING
    }

    /// Updates the live size for an entry that has gone from one length to another. `None` means
    /// that the entry does not exist.
    pub fn account(&self, lmdb_key: &[u8], old: Option<usize>, new: Option<usize>) {
        let size = |entry: Option<usize>| entry.map_or(0, |len| (lmdb_key.len() + len) as u64);
        let ShardControl { live, peak, .. } = &*self.control;
        let total = (live.load(Relaxed) + size(new)).saturating_sub(size(old));
        live.store(total, Relaxed);
        peak.store(peak.load(Relaxed).max(total), Relaxed);
    }

    /// Whether a copy would be much smaller or, if room is `scarce`, smaller at all.
    pub fn is_wasteful(&self, scarce: bool) -> bool {
        const NEGLIGIBLE: usize = 512 << 10;
        let live = self.control.live.load(Relaxed) as usize;
        let peak = self.control.peak.load(Relaxed) as usize;
        let EnvStats { end, tree_bytes, .. } = self.env.stats();
        end > 4 * live + NEGLIGIBLE
            || scarce && (live < peak - peak / 16 || end > tree_bytes + end / 8 + NEGLIGIBLE)
    }

    /// A low estimate of the memory that compacting gives back while room is scarce.
    pub fn waste(&self) -> usize {
        if !self.is_wasteful(true) {
            return 0;
        }
        let ShardControl { live, peak, .. } = &*self.control;
        let deleted = peak.load(Relaxed).saturating_sub(live.load(Relaxed)) as usize;
        let EnvStats { end, tree_bytes, .. } = self.env.stats();
        deleted.max(end.saturating_sub(tree_bytes)) / 4 * 3
    }

    /// Whether no client is inside.
    pub fn is_deserted(&self) -> bool {
        self.control.lock.slots.iter().all(ReaderSlot::is_empty)
    }

    /// Undoes what a dead client had not finished, and frees what it held. Returns whether it was
    /// inside the shard.
    pub fn clean_up_after(&self, dead: ClientId) -> bool {
        let ShardControl { lock, undo_logs, .. } = &*self.control;
        let mut inside = false;
        for index in lock.slots_of(dead) {
            inside = true;
            let undo = &undo_logs[index];
            let latch_at = |offset| {
                // This look-up tells the daemon where its map starts, if it has made none before.
                // SAFETY: the dead client was let in, so no transaction begins until it is out.
                let first = unsafe { ReadTxn::new(&self.env) }.first_after(&[]);
                first.expect("a shard in which a client latched a record is not empty");
                self.env.latch(offset)
            };
            latch::clean_up_dead(lock, index, undo, latch_at, |offset, len| {
                // SAFETY: the client is dead, its log is armed, and its latch is still on the cell.
                unsafe { undo.restore(self.env.bytes_mut(Region { offset, len })) }
            });
        }
        inside
    }

    /// How many bypass operations have read, and how many have written.
    pub fn traffic(&self) -> (u64, u64) {
        let slots = &self.control.lock.slots;
        (slots.iter().map(|s| s.reads.get()).sum(), slots.iter().map(|s| s.writes.get()).sum())
    }
}
