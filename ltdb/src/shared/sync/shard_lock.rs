//! A shard's reader-writer lock, which lies in shared memory.
//!
//! A client locks the shard *shared* by taking one of its reader slots. No record moves while a
//! slot is taken, so the client may read a record or change it in place. The daemon, or a client
//! that needs an LMDB commit, locks the shard *exclusively*: it sets the owner word, and then sees
//! that the other slots are empty. A reader takes its slot and then loads the owner word, and the
//! owner does the reverse. Both use `SeqCst`, so at least one of them sees the other.

use std::hint;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use ctdb_protocol::ClientId;

use super::primitives::{AtomicU32, AtomicU64, Backoff, DAEMON_SPINS, fence, now};

/// How many clients can be inside one shard at once.
pub const READER_SLOTS: usize = 8;
/// How long clients stay out for a daemon that wanted the lock, if it does not come back for it.
const DAEMON_PRIORITY_TIMEOUT: Duration = Duration::from_millis(200);

// Values of the owner word.
const NOBODY: u32 = 0;
const DAEMON: u32 = 1;
/// The shard has moved to other files, or is moving. The lock is never free again.
const RETIRED: u32 = 2;
/// The client in reader slot 0 is the owner. The other slots follow.
const FIRST_CLIENT: u32 = 3;

/// Why a client's attempt at an operation had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Somebody else holds a lock or a latch, probably not for long.
    Busy,
    /// The shard has moved to other files, which the client has to open.
    Retired,
    /// The bypass cannot do the operation, so it must be sent to the daemon.
    NeedsDaemon,
}

/// The lock. All zeroes is a free one.
#[repr(C)]
#[cfg_attr(all(loom, test), derive(Default))]
pub struct ShardLock {
    owner: AtomicU32,
    /// Until this time the daemon is waiting for the lock, and clients stay out. Zero if it is not.
    wanted_until: AtomicU64,
    /// One more than the id that [`Self::agree_on_last_commit`] has agreed on, or zero.
    last_commit: AtomicU64,
    pub slots: [ReaderSlot; READER_SLOTS],
}

impl ShardLock {
    /// Takes the `usual` reader slot, or another, which then becomes the usual one.
    #[inline(always)]
    pub fn lock_shared(
        &self,
        client: ClientId,
        usual: &AtomicUsize,
    ) -> Result<SharedGuard<'_>, Miss> {
        self.check_unowned()?;
        if self.is_wanted() {
            return Err(Miss::Busy);
        }
        let mut index = usual.load(Relaxed) % READER_SLOTS;
        if !self.slots[index].take(client) {
            let mut others = (1..READER_SLOTS).map(|step| (index + step) % READER_SLOTS);
            index = others.find(|&other| self.slots[other].take(client)).ok_or(Miss::Busy)?;
            usual.store(index, Relaxed);
        }
        let guard = SharedGuard { lock: self, slot: &self.slots[index], index };
        // This check provides the exclusion. The first one only keeps clients out of an owner's way.
        self.check_unowned()?;
        Ok(guard)
    }

    /// Locks the shard exclusively for the daemon, or fails within microseconds and changes nothing.
    #[inline]
    pub fn try_lock_for_daemon(&self) -> bool {
        let mut spins = 0..DAEMON_SPINS;
        let mut spin_until = |ready: &dyn Fn() -> bool| {
            ready()
                || spins.any(|_| {
                    hint::spin_loop();
                    ready()
                })
        };
        if !spin_until(&|| self.change_owner(NOBODY, DAEMON)) {
            return false;
        }
        let empty = self.slots.iter().all(|slot| spin_until(&|| slot.is_empty()));
        if !empty {
            self.unlock_for_daemon();
        }
        empty
    }

    /// Releases the daemon's lock. A plain store will do, since nobody takes it from the daemon.
    #[inline]
    pub fn unlock_for_daemon(&self) {
        self.owner.store(NOBODY, Release);
    }

    /// Asks clients to stay out until the daemon has had the lock, or withdraws that request.
    pub fn set_wanted(&self, wanted: bool) {
        let until = if wanted { (now() + DAEMON_PRIORITY_TIMEOUT).0 } else { 0 };
        self.wanted_until.store(until, Relaxed);
    }

    /// Takes the lock for good, from whoever has it, and expels the clients that are inside.
    /// Returns their reader slots. Whatever they change in place does not count.
    pub fn retire(&self) -> Vec<usize> {
        self.owner.swap(RETIRED, SeqCst);
        (0..READER_SLOTS).filter(|&index| self.slots[index].expel()).collect()
    }

    /// Proposes `id` as the last commit that counts in a retired shard, and returns whether it is.
    ///
    /// The daemon proposes the commit that it is about to copy, and an expelled client the one that
    /// it has just made. The first proposal stands, so they agree without waiting for each other.
    pub fn agree_on_last_commit(&self, id: u64) -> bool {
        let earlier = self.last_commit.compare_exchange(0, id + 1, SeqCst, SeqCst).err();
        earlier.is_none_or(|agreed| agreed == id + 1)
    }

    /// The indexes of the reader slots that `client` holds. Its threads may hold one each.
    pub fn slots_of(&self, client: ClientId) -> impl Iterator<Item = usize> {
        let client = ClientId(client.0 & !STATE);
        let holder = |index: usize| self.slots[index].occupant().map(|found| found.client);
        (0..READER_SLOTS).filter(move |&index| holder(index) == Some(client))
    }

    /// Releases reader slot `index`, whose client is dead, and its exclusive lock if it had one.
    pub fn release_dead(&self, index: usize) {
        self.unlock_for_client(index);
        self.slots[index].release();
    }

    /// Releases the exclusive lock of the client in slot `index`. Returns whether it still had it.
    fn unlock_for_client(&self, index: usize) -> bool {
        self.change_owner(FIRST_CLIENT + index as u32, NOBODY)
    }

    #[inline]
    fn change_owner(&self, from: u32, to: u32) -> bool {
        self.owner.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    #[inline]
    fn check_unowned(&self) -> Result<(), Miss> {
        match self.owner.load(SeqCst) {
            NOBODY => Ok(()),
            RETIRED => Err(Miss::Retired),
            _ => Err(Miss::Busy),
        }
    }

    /// Whether the daemon is waiting for the lock. A request that has timed out is cleared, so that
    /// later calls need not read the clock.
    #[inline]
    fn is_wanted(&self) -> bool {
        let until = self.wanted_until.load(Relaxed);
        until != 0
            && (now().0 < until
                || self.wanted_until.compare_exchange(until, 0, Relaxed, Relaxed).is_err())
    }
}

/// A client's shared lock on a shard. Dropping it, in a panic too, frees the reader slot.
pub struct SharedGuard<'a> {
    lock: &'a ShardLock,
    pub(super) slot: &'a ReaderSlot,
    index: usize,
}

impl SharedGuard<'_> {
    /// The index of the reader slot.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// Locks the shard exclusively, and waits a bounded time for the other clients to leave.
    pub fn upgrade(&self) -> Result<ExclusiveGuard<'_>, Miss> {
        if !self.lock.change_owner(NOBODY, FIRST_CLIENT + self.index as u32) {
            return Err(Miss::Busy);
        }
        let guard = ExclusiveGuard(self);
        let mut backoff = Backoff::default();
        for other in (0..READER_SLOTS).filter(|&other| other != self.index) {
            while !self.lock.slots[other].is_empty() {
                if !backoff.wait() {
                    return Err(Miss::NeedsDaemon);
                }
            }
        }
        // A client that left a retired shard may have left a change there that does not count.
        self.check_not_retired()?;
        Ok(guard)
    }

    /// Ends an operation that changed nothing. It fails if the shard was retired meanwhile, since
    /// what was read may then be out of date.
    #[inline]
    pub fn finish_read(&self) -> Result<(), Miss> {
        self.check_not_retired().inspect(|()| self.slot.reads.increment())
    }

    #[inline]
    fn check_not_retired(&self) -> Result<(), Miss> {
        // The fence keeps the reads that came before from being made after the check.
        fence(Acquire);
        if self.lock.owner.load(SeqCst) == RETIRED { Err(Miss::NeedsDaemon) } else { Ok(()) }
    }
}

impl Drop for SharedGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.release();
    }
}

/// A client's exclusive lock on a shard, for one LMDB commit.
pub struct ExclusiveGuard<'a>(&'a SharedGuard<'a>);

impl ExclusiveGuard<'_> {
    /// Unlocks after the commit `id`. It fails if the shard was retired and copied without it.
    pub fn finish_commit(self, id: u64) -> Result<(), Miss> {
        let SharedGuard { lock, slot, index } = self.0;
        let counts = lock.unlock_for_client(*index) || lock.agree_on_last_commit(id);
        counts.then(|| slot.writes.increment()).ok_or(Miss::NeedsDaemon)
    }
}

impl Drop for ExclusiveGuard<'_> {
    fn drop(&mut self) {
        self.0.lock.unlock_for_client(self.0.index);
    }
}

/// A reader slot's state lies in the two bits that no client's id uses.
const STATE: u64 = 3 << 62;
/// The client is at work, and it is still open whether its change in place will count.
const INSIDE: u64 = 1 << 62;
/// The client's change counts, whatever becomes of the client.
const DONE: u64 = 2 << 62;
/// The client's change will never count.
const EXPELLED: u64 = 3 << 62;

/// A place for one client inside a shard. Each client keeps to the same slot if it can, so that
/// clients write to no common cache line.
#[repr(C, align(128))]
#[cfg_attr(all(loom, test), derive(Default))]
pub struct ReaderSlot {
    /// The client's id and its state, or zero while the slot is empty.
    holder: AtomicU64,
    /// The offset of the entry whose latch the holder has or is about to take, or zero.
    pub(super) latch_offset: AtomicU64,
    releases: Counter,
    pub reads: Counter,
    pub writes: Counter,
}

/// Identifies one operation of one client, so that the daemon can tell stalled clients from busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupant {
    pub client: ClientId,
    operation: u64,
}

impl ReaderSlot {
    #[inline]
    fn take(&self, client: ClientId) -> bool {
        self.holder.compare_exchange(0, client.0 & !STATE | INSIDE, SeqCst, Relaxed).is_ok()
    }

    #[inline]
    fn release(&self) {
        self.releases.increment();
        self.holder.store(0, Release);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.holder.load(SeqCst) == 0
    }

    pub fn occupant(&self) -> Option<Occupant> {
        let holder = self.holder.load(SeqCst);
        let client = ClientId(holder & !STATE);
        (holder != 0).then(|| Occupant { client, operation: self.releases.get() })
    }

    /// Makes the holder's change count. Returns false if the holder has been expelled.
    #[inline]
    pub(super) fn finish(&self) -> bool {
        self.decide(DONE)
    }

    /// Keeps the holder's change from counting. Returns false if that is decided already, or if
    /// there is no holder.
    pub(super) fn expel(&self) -> bool {
        self.decide(EXPELLED)
    }

    #[inline]
    fn decide(&self, state: u64) -> bool {
        let decided = |holder| (holder & STATE == INSIDE).then_some(holder & !STATE | state);
        self.holder.fetch_update(SeqCst, SeqCst, decided).is_ok()
    }
}

/// A counter that only the slot's holder increments, so that it needs no locked instruction.
#[repr(C)]
#[cfg_attr(all(loom, test), derive(Default))]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(super) fn increment(&self) {
        self.0.store(self.get().wrapping_add(1), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
