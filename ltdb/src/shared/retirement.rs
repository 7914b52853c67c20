//! Retiring an epoch: the daemon abandons a shard's files for a copy. That both expels stopped
//! clients and gives memory back.
//!
//! A stopped client cannot be made to let go, and may write to its mapping whenever it runs again.
//! So it keeps the old files, where nothing that it does counts any more.

#![allow(unsafe_code)]

use super::entry::LATCH_LEN;
use super::env::{ReadTxn, Region};
use super::epoch::Epoch;
use super::shard_records::ShardRecords;
use super::sync::undo::roll_back_copy;
use crate::lmdb_page::META_PAGES;
use crate::mapping::punch_hole;

/// How much is copied in one slice of a millisecond or two. A record counts for 128 bytes more.
const COPY_SLICE: usize = 1 << 20;
/// How much memory is given back in one slice.
pub const FREE_SLICE: usize = 8 << 20;

/// A retired epoch, while its records are copied out.
pub struct Retirement {
    pub epoch: Epoch,
    snapshot: ReadTxn,
    next: Option<(Region, Region)>,
    /// The reader slots whose clients' changes must be left out of the copy.
    expelled: Vec<usize>,
}

impl Retirement {
    /// Locks the epoch for good, and decides which of the changes under way in it count.
    pub fn begin(epoch: Epoch) -> Self {
        let control = &*epoch.control;
        let expelled = control.lock.retire();
        // SAFETY: only a client that already had the exclusive lock can still commit, and only
        // once.
        let mut snapshot = unsafe { ReadTxn::new(&epoch.env) };
        if !control.lock.agree_on_last_commit(snapshot.id()) {
            // That client has just committed, and has been told that it counts.
            snapshot.refresh();
        }
        Self { next: snapshot.first_after(&[]), epoch, snapshot, expelled }
    }

    /// Copies some more records to `target`, and returns whether all are copied.
    pub fn copy_slice(&mut self, target: &mut ShardRecords) -> bool {
        let (mut entry, mut copied) = (Vec::new(), 0);
        while let Some((key, region)) = self.next.filter(|_| copied < COPY_SLICE) {
            self.epoch.env.copy_racy(region, &mut entry);
            let logs = self.expelled.iter().map(|&slot| &self.epoch.control.undo_logs[slot]);
            // SAFETY: these are the logs of the slots that `retire` returned.
            unsafe { roll_back_copy(logs, region.offset + LATCH_LEN, &mut entry[LATCH_LEN..]) };
            entry[..LATCH_LEN].fill(0);
            target.copy_in(self.snapshot.key(key), &entry);
            copied += entry.len() + 128;
            self.next = self.snapshot.next_entry();
        }
        target.commit();
        self.next.is_none()
    }
}

/// A retired epoch that has been copied.
///
/// Its files have no names any more, but idle clients still map them. So its memory is given back
/// by punching it out of the file, as soon as nobody is inside.
pub struct RetiredEpoch {
    pub epoch: Epoch,
    freed: usize,
}

impl RetiredEpoch {
    pub fn new(epoch: Epoch) -> Self {
        // The meta pages stay, for a client that is just opening the file.
        Self { freed: META_PAGES * epoch.env.page_size, epoch }
    }

    /// How much memory is still to be given back.
    pub fn bytes(&self) -> usize {
        self.epoch.allocated().saturating_sub(self.freed)
    }

    /// Gives some memory back. Returns false, and does nothing, while a client is inside.
    pub fn free_slice(&mut self) -> bool {
        if !self.epoch.is_deserted() {
            return false;
        }
        punch_hole(self.epoch.env.file(), self.freed, FREE_SLICE);
        self.freed += FREE_SLICE;
        if self.bytes() == 0 {
            let index = self.epoch.control.index.size();
            punch_hole(self.epoch.env.file(), self.epoch.capacity(), index);
        }
        true
    }
}
