//! Who is inside a shard.
//!
//! Every client inside holds a lane, and several can be there at once. Whoever needs the shard
//! alone shuts the gate, and waits for the other lanes to empty. A client takes its lane and then
//! looks at the gate, and the other side does the reverse, so at least one of them sees the other.
//!
//! No word here is ever waited on without a bound, and each says who set it. That is what lets the
//! daemon clear up after a client that is killed or stopped at any instruction.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::Duration;

use ctdb_protocol::ClientId;

use super::now;
use super::slot::{GUARD, HEAD};

/// How many clients can be inside one shard.
pub const LANES: usize = 8;
/// The most bytes of a record's contents that a change in place may overwrite.
pub const UNDO_BYTES: usize = 8000;
/// How long clients give way to a daemon that does not come back.
const RIGHT_OF_WAY: Duration = Duration::from_millis(200);

/// Who has shut the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keeper(u32);

impl Keeper {
    pub const NOBODY: Self = Self(0);
    pub const DAEMON: Self = Self(1);
    /// The shard has moved to other files, or is moving. This gate never opens again.
    pub const RETIRED: Self = Self(2);

    pub const fn lane(lane: usize) -> Self {
        Self(3 + lane as u32)
    }
}

#[repr(C, align(128))]
pub struct Gate {
    keeper: AtomicU32,
    /// Until this time the daemon is waiting to get in, and clients stay out.
    wanted: AtomicU64,
    /// One more than the id of the last commit that counts, once that is settled.
    last_commit: AtomicU64,
}

impl Gate {
    #[inline]
    pub fn keeper(&self) -> Keeper {
        Keeper(self.keeper.load(SeqCst))
    }

    /// Hands the gate from one keeper to another, if `from` still has it.
    #[inline]
    pub fn pass(&self, from: Keeper, to: Keeper) -> bool {
        self.keeper.compare_exchange(from.0, to.0, SeqCst, SeqCst).is_ok()
    }

    /// Opens the gate for the daemon, from which nobody can take it.
    #[inline]
    pub fn open(&self) {
        self.keeper.store(Keeper::NOBODY.0, Release);
    }

    pub fn retire(&self) {
        self.keeper.swap(Keeper::RETIRED.0, SeqCst);
    }

    pub fn set_wanted(&self, wanted: bool) {
        self.wanted.store(if wanted { (now() + RIGHT_OF_WAY).0 } else { 0 }, Relaxed);
    }

    #[inline]
    pub fn is_wanted(&self) -> bool {
        let until = self.wanted.load(Relaxed);
        until != 0
            && (now().0 < until
                || self.wanted.compare_exchange(until, 0, Relaxed, Relaxed).is_err())
    }

    /// Proposes `id` as the last commit that counts in a retired shard, and says whether it is.
    ///
    /// The daemon proposes the commit that it is about to copy, and an expelled client the one that
    /// it has just made. The first proposal stands, so they agree without waiting for each other.
    pub fn settle(&self, id: u64) -> bool {
        let earlier = self.last_commit.compare_exchange(0, id + 1, SeqCst, SeqCst).err();
        earlier.is_none_or(|settled| settled == id + 1)
    }
}

// A lane's state lies in the two bits that no client's id uses.
const STATE: u64 = 3 << 62;
const INSIDE: u64 = 1 << 62;
/// The client's change counts, whatever becomes of the client.
const DONE: u64 = 2 << 62;
/// The client's change will never count.
const EXPELLED: u64 = 3 << 62;

/// A place for one client. Each keeps to the same lane if it can, so clients share no cache line.
#[repr(C, align(128))]
pub struct Lane {
    holder: AtomicU64,
    /// The offset of the entry whose latch the holder has or is about to take, or zero.
    pub latch: AtomicU64,
    stays: Tally,
    pub reads: Tally,
    pub writes: Tally,
}

/// Identifies one operation of one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stay {
    pub client: ClientId,
    number: u64,
}

impl Lane {
    #[inline]
    pub fn take(&self, client: ClientId) -> bool {
        self.holder.compare_exchange(0, client.0 & !STATE | INSIDE, SeqCst, Relaxed).is_ok()
    }

    #[inline]
    pub fn release(&self) {
        self.stays.add();
        self.holder.store(0, Release);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.holder.load(SeqCst) == 0
    }

    pub fn stay(&self) -> Option<Stay> {
        let holder = self.holder.load(SeqCst);
        (holder != 0).then(|| Stay { client: ClientId(holder & !STATE), number: self.stays.get() })
    }

    pub fn is_held_by(&self, client: ClientId) -> bool {
        self.stay().is_some_and(|stay| stay.client.0 == client.0 & !STATE)
    }

    /// Makes the holder's change count, unless it has been expelled.
    #[inline]
    pub fn finish(&self) -> bool {
        self.decide(DONE)
    }

    /// Keeps the holder's change from counting, unless it does already or there is no holder.
    pub fn expel(&self) -> bool {
        self.decide(EXPELLED)
    }

    #[inline]
    fn decide(&self, state: u64) -> bool {
        let decided = |holder| (holder & STATE == INSIDE).then_some(holder & !STATE | state);
        self.holder.fetch_update(SeqCst, SeqCst, decided).is_ok()
    }
}

/// A counter that only the lane's holder adds to, and that needs no locked instruction.
#[repr(C)]
pub struct Tally(AtomicU64);

impl Tally {
    #[inline]
    pub fn add(&self) {
        self.0.store(self.get().wrapping_add(1), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What a slot held before the change that is being made to it.
#[repr(C, align(128))]
pub struct Undo {
    /// The slot's offset. Zero while there is nothing to undo.
    slot: AtomicU64,
    slot_len: AtomicU32,
    start: AtomicU32,
    len: AtomicU32,
    saved: UnsafeCell<Saved>,
}

#[repr(C)]
struct Saved {
    head: [u8; HEAD],
    tail: [u8; GUARD],
    contents: [u8; UNDO_BYTES],
}

// SAFETY: the cell is written only by the lane's holder, before it sets `slot`. It is read
// only after `slot` is seen set, in the lane of a dead or expelled client, which nobody writes to.
unsafe impl Sync for Undo {}

impl Undo {
    /// Saves both ends and the `overwritten` bytes of `slot`, which lies at `offset`.
    ///
    /// # Safety
    ///
    /// The caller holds the lane.
    #[inline(always)]
    pub unsafe fn arm(&self, offset: usize, slot: &[u8], overwritten: Range<usize>) {
        // SAFETY: see `Sync` above.
        let Saved { head, tail, contents } = unsafe { &mut *self.saved.get() };
        head.copy_from_slice(&slot[..HEAD]);
        tail.copy_from_slice(&slot[slot.len() - GUARD..]);
        self.slot_len.store(slot.len() as u32, Relaxed);
        self.start.store(overwritten.start as u32, Relaxed);
        self.len.store(overwritten.len() as u32, Relaxed);
        if !overwritten.is_empty() {
            contents[..overwritten.len()].copy_from_slice(&slot[overwritten]);
        }
        self.slot.store(offset as u64, Release);
        // Whoever sees a byte of the change also sees the note.
        fence(Release);
    }

    #[inline]
    pub fn disarm(&self) {
        self.slot.store(0, Release);
    }

    /// The offset and the length of the slot that needs the note, if any does.
    pub fn slot(&self) -> Option<(usize, usize)> {
        let offset = self.slot.load(Acquire) as usize;
        (offset != 0).then(|| (offset, self.slot_len.load(Relaxed) as usize))
    }

    /// Puts the saved bytes back, in the slot or in a copy of it.
    ///
    /// # Safety
    ///
    /// The lane's holder is dead or expelled, and [`Self::slot`] has named a slot.
    pub unsafe fn restore(&self, slot: &mut [u8]) {
        // SAFETY: see `Sync` above.
        let Saved { head, tail, contents } = unsafe { &*self.saved.get() };
        let (start, len) = (self.start.load(Relaxed) as usize, self.len.load(Relaxed) as usize);
        let guard = slot.len() - GUARD;
        slot[..HEAD].copy_from_slice(head);
        slot[guard..].copy_from_slice(tail);
        slot[start..][..len].copy_from_slice(&contents[..len]);
    }
}
