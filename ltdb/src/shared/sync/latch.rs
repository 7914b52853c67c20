//! The record latch, and the steps by which a client changes a latched record in place.
//!
//! A latch is the byte before a record's cell. It is zero, or one more than the index of the reader
//! slot whose client has the record to itself. Other clients go on working on other records.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::primitives::{AtomicU8, fence};
use super::shard_lock::{Miss, READER_SLOTS, ShardLock, SharedGuard};
use super::undo::UndoLog;

/// A client's hold on one record. Dropping it, in a panic too, clears the latch.
pub struct LatchGuard<'a> {
    shared: &'a SharedGuard<'a>,
    /// The latch to clear at the end, if any.
    latch: Option<&'a AtomicU8>,
}

impl<'a> LatchGuard<'a> {
    /// Sets `latch`, which lies at `offset` in the shard's file, unless somebody else has it.
    #[inline(always)]
    pub fn try_acquire(
        shared: &'a SharedGuard,
        latch: &'a AtomicU8,
        offset: usize,
    ) -> Result<Self, Miss> {
        let mut guard = Self { shared, latch: None };
        // The offset is stored first, so that the daemon finds the latch if this process dies.
        shared.slot.latch_offset.store(offset as u64, Relaxed);
        fence(Release);
        latch
            .compare_exchange(0, held_by(shared.index()), Acquire, Relaxed)
            .map_err(|_| Miss::Busy)?;
        guard.latch = Some(latch);
        Ok(guard)
    }

    /// Lets `write` change `cell`, which lies at `offset`, so that the change counts wholly or not
    /// at all. It fails if the client was expelled first.
    ///
    /// `cell` is a pointer because a `&mut` argument would tell the compiler that no other process
    /// can see the bytes, and let it move their stores across the atomic steps here.
    ///
    /// # Safety
    ///
    /// `cell` must be the latched record's, and `logs` the shard's. The only bytes in use that
    /// `write` may overwrite are those that the undo log saves: the cell's header, the bytes at its
    /// end where a guard goes, and the range `overwritten`.
    #[inline(always)]
    pub unsafe fn modify(
        mut self,
        logs: &[UndoLog; READER_SLOTS],
        (offset, cell): (usize, *mut [u8]),
        overwritten: Range<usize>,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), Miss> {
        let (slot, undo) = (self.shared.slot, &logs[self.shared.index()]);
        // SAFETY: we hold the log's reader slot, and the latch keeps other clients off the cell.
        unsafe {
            undo.arm(offset, &*cell, overwritten);
            write(&mut *cell);
        }
        if !slot.finish() {
            // The client has been expelled. The log stays armed, so that the daemon can undo the
            // change in its copy of the shard. The latch stays set, or the next client would build
            // on a change that does not count.
            self.latch = None;
            return Err(Miss::NeedsDaemon);
        }
        undo.disarm();
        slot.writes.increment();
        Ok(())
    }
}

impl Drop for LatchGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(latch) = self.latch {
            latch.store(0, Release);
        }
        self.shared.slot.latch_offset.store(0, Release);
    }
}

/// Undoes the unfinished change of the dead client in reader slot `index`, and frees all it held.
///
/// `latch_at` gives the latch at an offset. `roll_back` is called with the offset and the length of
/// a cell that has to be [restored](UndoLog::restore) from `undo`, while its latch is still set.
/// Other clients may be at work meanwhile.
pub fn clean_up_dead<'a>(
    lock: &ShardLock,
    index: usize,
    undo: &UndoLog,
    latch_at: impl FnOnce(usize) -> &'a AtomicU8,
    roll_back: impl FnOnce(usize, usize),
) {
    let slot = &lock.slots[index];
    let latch_offset = slot.latch_offset.load(Relaxed) as usize;
    if latch_offset != 0 {
        let latch = latch_at(latch_offset);
        if let Some((offset, len)) = undo.armed_cell().filter(|_| slot.expel()) {
            roll_back(offset, len);
        }
        undo.disarm();
        // The latch is cleared only if the dead client holds it. The client may have died just
        // before it got the latch or just after it let go, and another may hold it now.
        let _ = latch.compare_exchange(held_by(index), 0, Release, Relaxed);
        slot.latch_offset.store(0, Relaxed);
    }
    lock.release_dead(index);
}

/// The value of a latch that the client in reader slot `index` holds.
#[inline]
const fn held_by(index: usize) -> u8 {
    index as u8 + 1
}
