//! The undo log, which lets the daemon take back a change that a client was making in place.
//!
//! Each reader slot has one. The client *arms* it with the bytes that it is about to overwrite, and
//! disarms it once the change counts.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::primitives::{
    AtomicU32, AtomicU64, GUARD_LEN, HEADER_LEN, UNDO_BYTES, UnsafeCell, fence,
};

/// What a cell held before the change that is being made to it.
#[repr(C, align(128))]
#[cfg_attr(all(loom, test), derive(Default))]
pub struct UndoLog {
    /// The cell's offset in the file. Zero while the log is not armed.
    cell_offset: AtomicU64,
    cell_len: AtomicU32,
    /// Where in the cell the saved contents belong.
    start: AtomicU32,
    len: AtomicU32,
    saved: UnsafeCell<Saved>,
}

#[repr(C)]
#[cfg_attr(all(loom, test), derive(Default))]
struct Saved {
    header: [u8; HEADER_LEN],
    guard: [u8; GUARD_LEN],
    contents: [u8; UNDO_BYTES],
}

// SAFETY: `saved` is written only by the reader slot's holder, before it sets `cell_offset`. It is
// read only after `cell_offset` is seen set, in the log of a dead or expelled client, which nobody
// writes to again.
unsafe impl Sync for UndoLog {}

impl UndoLog {
    /// Saves the header of `cell`, the bytes at its end where a guard goes, and the range
    /// `overwritten`. The cell lies at `offset` in the shard's file.
    ///
    /// # Safety
    ///
    /// The caller holds the reader slot that this log belongs to.
    #[inline(always)]
    pub(super) unsafe fn arm(&self, offset: usize, cell: &[u8], overwritten: Range<usize>) {
        self.cell_len.store(cell.len() as u32, Relaxed);
        self.start.store(overwritten.start as u32, Relaxed);
        self.len.store(overwritten.len() as u32, Relaxed);
        self.saved.with_mut(
            #[inline(always)]
            |saved| {
                // SAFETY: see `Sync` above.
                let Saved { header, guard, contents } = unsafe { &mut *saved };
                header.copy_from_slice(&cell[..HEADER_LEN]);
                guard.copy_from_slice(&cell[cell.len() - GUARD_LEN..]);
                if !overwritten.is_empty() {
                    contents[..overwritten.len()].copy_from_slice(&cell[overwritten]);
                }
            },
        );
        self.cell_offset.store(offset as u64, Release);
        // Whoever sees a byte of the change also sees the log armed: see `roll_back_copy`.
        fence(Release);
    }

    #[inline]
    pub(super) fn disarm(&self) {
        self.cell_offset.store(0, Release);
    }

    /// The offset and the length of the cell that the log is armed for, if it is armed.
    pub(super) fn armed_cell(&self) -> Option<(usize, usize)> {
        let offset = self.cell_offset.load(Acquire) as usize;
        (offset != 0).then(|| (offset, self.cell_len.load(Relaxed) as usize))
    }

    /// Puts the saved bytes back, in the cell or in a copy of it.
    ///
    /// # Safety
    ///
    /// The log's client is dead or expelled, and the log has been seen armed.
    pub unsafe fn restore(&self, cell: &mut [u8]) {
        let (start, len) = (self.start.load(Relaxed) as usize, self.len.load(Relaxed) as usize);
        let guard_start = cell.len() - GUARD_LEN;
        self.saved.with(|saved| {
            // SAFETY: see `Sync` above.
            let Saved { header, guard, contents } = unsafe { &*saved };
            cell[..HEADER_LEN].copy_from_slice(header);
            cell[guard_start..].copy_from_slice(guard);
            cell[start..][..len].copy_from_slice(&contents[..len]);
        });
    }
}

/// Takes expelled clients' changes out of `copy`, which was just copied from the cell at `offset`.
///
/// # Safety
///
/// The `expelled` logs belong to the reader slots that `ShardLock::retire` returned.
pub unsafe fn roll_back_copy<'a>(
    expelled: impl Iterator<Item = &'a UndoLog>,
    offset: usize,
    copy: &mut [u8],
) {
    // An expelled client may be running again. It arms its log before it changes the cell, and we
    // have copied the cell before we read the log. So if the copy has any of the change, we see the
    // log armed.
    fence(Acquire);
    for undo in expelled {
        if let Some((_, len)) = undo.armed_cell().filter(|&(armed, _)| armed == offset) {
            // SAFETY: the log is armed, and the caller guarantees that its client is expelled.
            unsafe { undo.restore(&mut copy[..len]) };
        }
    }
}
