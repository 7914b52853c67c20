//! A shard's pair of files, from their creation until they are retired for a copy.

#![allow(unsafe_code)]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use ctdb_protocol::ClientId;

use super::Error;
use super::entry::{self, Name};
use super::files::{self, Directory, Mapped, Shareable};
use super::gate::{Gate, Keeper, LANES, Lane, Undo};
use super::memo::Memo;
use super::pages::{Extent, Pages, Place, Reader, Writer};
use crate::Key;

/// A file grows in steps of this size, to spread the cost of the system call.
const GROWTH: usize = 32 << 10;

/// A shard's control file.
#[repr(C)]
pub struct Control {
    pub gate: Gate,
    pub lanes: [Lane; LANES],
    /// How much of the LMDB file is backed by memory.
    allocated: AtomicU64,
    /// The size of all names and entries. A client that is killed may leave it a little off.
    live: AtomicU64,
    /// The most that `live` has been.
    peak: AtomicU64,
    /// How many entries were added with no transaction, and so are missing from LMDB's count.
    pub uncounted: AtomicUsize,
    pub memo: Memo,
    /// One for each lane. They lie apart, so that all that a read needs is on one page.
    pub notes: [Undo; LANES],
}

// SAFETY: it is `repr(C)`, and made of atomic integers and cells of bytes.
unsafe impl Shareable for Control {}

/// What room is wanted for, and how many pages that must leave for the purposes before it. So in a
/// full shard the daemon can still finish what it has begun, and can delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Shrink = 0,
    Finish = 16,
    Admit = 20,
}

pub struct Epoch {
    /// No other files on this machine have had this number since it booted.
    pub number: u64,
    pub control: Mapped<Control>,
    pub pages: Arc<Pages>,
}

/// The paths of an epoch's control file and LMDB file.
fn paths(directory: &Path, shard: usize, number: u64) -> [PathBuf; 2] {
    ["control", "mdb"].map(|kind| directory.join(format!("shard{shard}-{number:x}.{kind}")))
}

impl Epoch {
    /// Makes an empty shard, with its gate in the daemon's hands.
    pub fn create(directory: &Directory, shard: usize, size: usize) -> Result<Self, Error> {
        let number = super::now().0;
        let [control, data] = paths(directory.path(), shard, number);
        let create = || {
            let control = Mapped::<Control>::create(directory, &control)?;
            let pages = Pages::open(&directory.create_file(&data)?, &data, size)?;
            control.gate.pass(Keeper::NOBODY, Keeper::DAEMON);
            control.allocated.store(pages.extent().end as u64, Relaxed);
            Ok(Self { number, control, pages })
        };
        create().inspect_err(|_| Self::unlink(directory, shard, number))
    }

    pub fn open(directory: &Path, shard: usize, number: u64, size: usize) -> Result<Self, Error> {
        let [control, data] = paths(directory, shard, number);
        let control = Mapped::open(&control)?;
        Ok(Self { number, control, pages: Pages::open(&files::open(&data)?, &data, size)? })
    }

    pub fn unlink(directory: &Directory, shard: usize, number: u64) {
        for path in paths(directory.path(), shard, number) {
            // What cannot be removed now goes with the directory.
            let _ = fs::remove_file(path);
        }
    }

    /// The entry for `key`, if the memo knows it.
    ///
    /// # Safety
    ///
    /// The caller is inside the shard, and has no write transaction open.
    #[inline(always)]
    pub unsafe fn recall(&self, key: &Key) -> Option<Place> {
        let node = self.control.memo.recall(key.hash).filter(|_| self.pages.is_located())?;
        self.pages.prefetch(node);
        // SAFETY: a transaction would have voided the hint, and none begins with the caller inside.
        let (name, entry) = unsafe { self.pages.node(node) };
        entry::spells(name, key).then_some(entry)
    }

    /// Looks `key` up in the tree, and tells the memo. The conditions of [`Self::recall`] apply.
    pub fn search(&self, reader: &mut Reader, key: &Key) -> Option<Place> {
        reader.refresh();
        let (entry, node) = reader.find(&Name::of(key))?;
        if let Some(node) = node {
            self.control.memo.remember(key.hash, node);
        }
        Some(entry)
    }

    /// Begins a write transaction on the state that `extent` describes.
    ///
    /// # Safety
    ///
    /// As for [`Writer::new`].
    pub unsafe fn write(&self, extent: &Extent) -> Writer {
        self.control.memo.forget(self.entries(extent));
        // SAFETY: the caller vouches for it.
        unsafe { Writer::new(&self.pages) }
    }

    /// Makes sure that a transaction can take `bytes` of new pages after `extent`, and commit.
    pub fn make_room(&self, extent: &Extent, bytes: usize, purpose: Purpose) -> bool {
        // A commit changes LMDB's tree of free pages, and at worst lists every page, in 8 bytes.
        let commit = 12 * self.pages.page_size + extent.end / 256;
        let reserve = purpose as usize * self.pages.page_size;
        let needed = bytes.saturating_add(extent.end + commit + reserve);
        let allocated = self.allocated();
        let grow = |end: usize| {
            let grown = files::allocate(self.pages.file(), allocated, end - allocated).is_ok();
            grown.then(|| self.control.allocated.store(end as u64, Relaxed)).is_some()
        };
        needed <= allocated
            || needed <= self.pages.size
                && grow(needed.next_multiple_of(GROWTH).min(self.pages.size))
    }

    /// How many entries there are in the state that `extent` describes.
    pub fn entries(&self, extent: &Extent) -> usize {
        extent.counted.wrapping_add(self.control.uncounted.load(Relaxed))
    }

    pub fn allocated(&self) -> usize {
        self.control.allocated.load(Relaxed) as usize
    }

    /// Notes that the entry called `name` has gone from one length to another.
    pub fn account(&self, name: &[u8], old: Option<usize>, new: Option<usize>) {
        let size = |entry: Option<usize>| entry.map_or(0, |len| (name.len() + len) as u64);
        let Control { live, peak, .. } = &*self.control;
        let now = (live.load(Relaxed) + size(new)).saturating_sub(size(old));
        live.store(now, Relaxed);
        peak.store(peak.load(Relaxed).max(now), Relaxed);
    }

    /// Whether a copy would be much smaller or, if room is `scarce`, smaller at all.
    pub fn is_wasteful(&self, scarce: bool) -> bool {
        const TRIFLE: usize = 512 << 10;
        let live = self.control.live.load(Relaxed) as usize;
        let peak = self.control.peak.load(Relaxed) as usize;
        let Extent { end, tree, .. } = self.pages.extent();
        end > 4 * live + TRIFLE
            || scarce && (live < peak - peak / 16 || end > tree + end / 8 + TRIFLE)
    }

    /// Undoes what a dead client had not finished, frees what it held, and says if it was inside.
    ///
    /// Other clients may be at work meanwhile: the dead one's lane and latch keep them away.
    pub fn repair(&self, dead: ClientId) -> bool {
        let mut inside = false;
        for (index, lane) in self.control.lanes.iter().enumerate() {
            if !lane.is_held_by(dead) {
                continue;
            }
            inside = true;
            let (latch, undo) = (lane.latch.load(Relaxed) as usize, &self.control.notes[index]);
            if latch != 0 {
                // SAFETY: the dead client was let in, so no transaction begins until it is out.
                unsafe { Reader::new(&self.pages) }.after(&[]).expect("it had found a record");
                if let Some((offset, len)) = undo.slot().filter(|_| lane.expel()) {
                    // SAFETY: the client is dead, and its latch is still on the slot.
                    unsafe { undo.restore(self.pages.bytes_mut(Place { offset, len })) };
                }
                undo.disarm();
                // It may have died just before it got the latch, or just after it let go.
                let _ = self.pages.latch(latch).compare_exchange(mark(index), 0, Release, Relaxed);
                lane.latch.store(0, Relaxed);
            }
            self.control.gate.pass(Keeper::lane(index), Keeper::NOBODY);
            lane.release();
        }
        inside
    }

    /// How many bypass operations have read, and how many have written.
    pub fn traffic(&self) -> (u64, u64) {
        let lanes = &self.control.lanes;
        (lanes.iter().map(|l| l.reads.get()).sum(), lanes.iter().map(|l| l.writes.get()).sum())
    }
}

/// What the holder of a lane puts in a latch.
#[inline]
pub const fn mark(lane: usize) -> u8 {
    lane as u8 + 1
}
