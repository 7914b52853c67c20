//! Leaving a shard's files for a copy, which both expels stopped clients and gives memory back.
//!
//! A stopped client cannot be made to let go, and may write to its mapping whenever it runs again.
//! So it keeps the old files, where nothing that it does counts any more.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;

use ctdb_protocol::ClientId;
use nix::fcntl::{FallocateFlags, fallocate};

use super::contents::Contents;
use super::entry::LATCH;
use super::epoch::Epoch;
use super::gate::{LANES, Lane};
use super::pages::{Place, Reader};

/// How much is copied in one slice of a millisecond or two. A record counts for 128 bytes more.
const COPY_SLICE: usize = 1 << 20;
/// How much memory is given back in one slice.
const FREE_SLICE: usize = 8 << 20;

/// A retired epoch, while its records are copied out.
pub struct Retirement {
    pub epoch: Epoch,
    snapshot: Reader,
    next: Option<(Place, Place)>,
    /// The lanes whose holders' changes must be left out.
    expelled: Vec<usize>,
}

impl Retirement {
    /// Shuts the epoch for good, and settles what counts of all that is under way in it.
    pub fn begin(epoch: Epoch) -> Self {
        let control = &*epoch.control;
        control.gate.retire();
        let expelled = (0..LANES).filter(|&lane| control.lanes[lane].expel()).collect();
        // SAFETY: only a client that already had the gate can still write, and only once.
        let mut snapshot = unsafe { Reader::new(&epoch.pages) };
        if !control.gate.settle(snapshot.id()) {
            // That client has just committed, and has been told that it counts.
            snapshot.refresh();
        }
        Self { next: snapshot.after(&[]), epoch, snapshot, expelled }
    }

    /// Copies some more, and says whether that was all.
    pub fn proceed(&mut self, heir: &mut Contents) -> bool {
        let (mut entry, mut copied) = (Vec::new(), 0);
        while let Some((name, place)) = self.next.filter(|_| copied < COPY_SLICE) {
            self.epoch.pages.snatch(place, &mut entry);
            // An expelled client may be running again. It writes its note before its change, and
            // we read them the other way round, so we never see the change without the note.
            fence(Acquire);
            for undo in self.expelled.iter().map(|&lane| &self.epoch.control.notes[lane]) {
                if let Some((_, len)) = undo.slot().filter(|slot| slot.0 == place.offset + LATCH) {
                    // SAFETY: the lane's holder is expelled, and its note names a slot.
                    unsafe { undo.restore(&mut entry[LATCH..][..len]) };
                }
            }
            entry[..LATCH].fill(0);
            heir.inherit(self.snapshot.name(name), &entry);
            copied += entry.len() + 128;
            self.next = self.snapshot.advance();
        }
        heir.commit();
        self.next.is_none()
    }
}

/// A retired epoch that has been copied.
///
/// Its files have no names any more, but idle clients still map them. So its memory is given back
/// by punching it out of the file, as soon as nobody is inside.
pub struct Remains {
    epoch: Epoch,
    freed: usize,
}

impl Remains {
    pub fn new(epoch: Epoch) -> Self {
        // The two meta pages stay, for a client that is just opening the file.
        Self { freed: 2 * epoch.pages.page_size, epoch }
    }

    /// How much memory is still to be given back.
    pub fn bytes(&self) -> usize {
        self.epoch.allocated().saturating_sub(self.freed)
    }

    pub fn epoch(&self) -> &Epoch {
        &self.epoch
    }

    /// Gives some memory back, unless somebody is inside.
    pub fn shrink(&mut self) -> bool {
        if !self.epoch.control.lanes.iter().all(Lane::is_empty) {
            return false;
        }
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        // Where holes cannot be punched, the memory comes back when the last mapping goes.
        let _ = fallocate(self.epoch.pages.file(), punch, self.freed as _, FREE_SLICE as _);
        self.freed += FREE_SLICE;
        true
    }
}

/// Frees the lanes of a dead client in a retired epoch. Its notes stay, since a copy may need them.
pub fn release_lanes(retired: &Epoch, dead: ClientId) {
    retired.control.lanes.iter().filter(|lane| lane.is_held_by(dead)).for_each(Lane::release);
}
