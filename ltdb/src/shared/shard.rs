//! A shard from the daemon's side: locking it, expelling stalled clients, and compacting it.

use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use ctdb_protocol::{ClientId, Time};

use super::epoch::{Epoch, ShardControl};
use super::error::Error;
use super::files::{Directory, Mapped};
use super::limits::STALL_TIMEOUT;
use super::node::NodeControl;
use super::report::{Cause, Incidents, Usage};
use super::retirement::{FREE_SLICE, RetiredEpoch, Retirement};
use super::shard_file::ShardFile;
use super::shard_records::ShardRecords;
use super::sync::shard_lock::{Occupant, READER_SLOTS};
use crate::mapping::punch_hole;

/// How long a shard must stay wasteful to be compacted, so that a burst of deletes leads to one copy.
const COMPACTION_DELAY: Duration = Duration::from_secs(1);
/// When to try again for background work that found a client inside.
const RETRY_DELAY: Duration = Duration::from_millis(1);
/// How often a file is checked for memory that was never allocated.
const SURPLUS_INTERVAL: Duration = Duration::from_secs(1);
/// How soon the offset index may grow again, or try to on a full ramdisk.
const GROWTH_INTERVAL: Duration = Duration::from_millis(100);
/// How many entries move from the heap to the file in one slice.
const DRAIN_SLICE: usize = 512;

/// What every shard needs to create and publish its epochs.
pub struct ShardConfig {
    pub node: Mapped<NodeControl>,
    pub directory: Directory,
    pub shard_bytes: usize,
}

/// One shard, through all its epochs.
pub struct Shard {
    index: usize,
    pub records: ShardRecords,
    /// Whether the daemon has the shard locked. It keeps the lock after it leaves, for as long as
    /// the file lacks some records.
    locked: bool,
    /// The client that was in each reader slot when the daemon last failed to lock the shard, and
    /// since when it has been there.
    blockers: Option<[Option<(Occupant, Time)>; READER_SLOTS]>,
    retirement: Option<Retirement>,
    retired: Vec<RetiredEpoch>,
    wasteful_since: Option<Time>,
    next_surplus_check: Time,
    next_growth: Time,
    /// How far the file's surplus memory has been given back, while that is under way.
    trimmed_to: Option<usize>,
    /// Whether the last request for room was refused.
    refused: bool,
    /// The bypass's reads and writes in epochs that are gone.
    past_traffic: (u64, u64),
}

impl Shard {
    pub fn create(index: usize, config: &ShardConfig) -> Result<Self, Error> {
        let mut shard = Self {
            index,
            records: ShardRecords::default(),
            locked: true,
            blockers: None,
            retirement: None,
            retired: Vec::new(),
            wasteful_since: None,
            next_surplus_check: Time::ZERO,
            next_growth: Time::ZERO,
            trimmed_to: None,
            refused: false,
            past_traffic: (0, 0),
        };
        shard.create_epoch(config)?;
        shard.leave();
        Ok(shard)
    }

    /// Clients can find the new epoch at once, but it stays locked until the daemon leaves.
    fn create_epoch(&mut self, config: &ShardConfig) -> Result<(), Error> {
        let epoch = Epoch::create(&config.directory, self.index, config.shard_bytes)?;
        config.node.shards[self.index].epoch.store(epoch.number, Release);
        self.records.file = Some(ShardFile::new(epoch));
        Ok(())
    }

    fn epoch(&self) -> Option<&Epoch> {
        self.records.file.as_ref().map(|file| &file.epoch)
    }

    pub fn try_enter(
        &mut self,
        now: Time,
        config: &ShardConfig,
        incidents: &mut Incidents,
    ) -> bool {
        if let Some(ShardFile { epoch, .. }) = self.records.file.as_ref().filter(|_| !self.locked) {
            self.locked = epoch.control.lock.try_lock_for_daemon();
            if !self.locked {
                epoch.control.lock.set_wanted(true);
                self.check_for_stalls(now, config, incidents);
            } else if self.blockers.take().is_some() {
                epoch.control.lock.set_wanted(false);
            }
        }
        self.locked && self.continue_copy()
    }

    pub fn leave(&mut self) {
        self.records.commit();
        if let Some(epoch) = self.epoch().filter(|_| self.records.is_shareable()) {
            epoch.control.lock.unlock_for_daemon();
            self.locked = false;
        }
    }

    /// Records which clients are in the daemon's way, and retires the epoch once one of them has
    /// spent [`STALL_TIMEOUT`] on one operation.
    fn check_for_stalls(&mut self, now: Time, config: &ShardConfig, incidents: &mut Incidents) {
        let Some(ShardFile { epoch, .. }) = &self.records.file else { return };
        let mut overdue = false;
        let blockers = self.blockers.get_or_insert_default();
        for (seen, slot) in blockers.iter_mut().zip(&epoch.control.lock.slots) {
            *seen = slot.occupant().map(|it| seen.filter(|old| old.0 == it).unwrap_or((it, now)));
            if let Some((occupant, _)) = seen.filter(|&(_, since)| now - since >= STALL_TIMEOUT) {
                incidents.record(occupant.client, self.index, Cause::Stopped);
                overdue = true;
            }
        }
        if overdue {
            self.retire(config);
        }
    }

    fn retire(&mut self, config: &ShardConfig) {
        self.records.commit();
        let Some(ShardFile { epoch, .. }) = self.records.file.take() else { return };
        config.node.shards[self.index].epoch.store(0, Release);
        Epoch::unlink(&config.directory, self.index, epoch.number);
        self.retirement = Some(Retirement::begin(epoch));
        (self.locked, self.blockers, self.wasteful_since) = (true, None, None);
        // On a full ramdisk the records go to the heap, and `maintain` tries again.
        let _ = self.create_epoch(config);
    }

    /// Does a slice of the copy that is under way, if one is. Returns whether all records are in
    /// the current epoch.
    fn continue_copy(&mut self) -> bool {
        if self.retirement.as_mut().is_some_and(|old| !old.copy_slice(&mut self.records)) {
            return false;
        }
        self.retired.extend(self.retirement.take().map(|old| RetiredEpoch::new(old.epoch)));
        true
    }

    pub fn has_room(&mut self, bytes: usize) -> bool {
        self.refused = !self.records.has_room(bytes);
        !self.refused
    }

    /// Whether the shard lacks room, which makes smaller savings worth a copy.
    pub fn lacks_room(&self) -> bool {
        self.refused || !self.records.is_shareable()
    }

    /// A high estimate of the file's size once it is compacted and has taken in the spill.
    pub fn size_when_compact(&self) -> usize {
        let file = self.epoch().map_or(0, |epoch| epoch.allocated().saturating_sub(epoch.waste()));
        file + self.records.spilled_bytes()
    }

    /// A low estimate of the memory that [`Self::maintain`] gives back while room is scarce.
    pub fn reclaimable(&self) -> usize {
        let copying = self.retirement.iter().map(|old| &old.epoch).filter(|it| it.is_deserted());
        let retired = self.retired.iter().filter(|old| old.epoch.is_deserted());
        let waste = self.epoch().into_iter().chain(copying).map(Epoch::waste);
        waste.chain(retired.map(RetiredEpoch::bytes)).sum()
    }

    pub fn clean_up_after(&mut self, client: ClientId, incidents: &mut Incidents) {
        if self.epoch().is_some_and(|epoch| epoch.clean_up_after(client)) {
            incidents.record(client, self.index, Cause::Killed);
        }
        // In a retired epoch the undo logs stay armed, since the copy may need them.
        for lock in self.old_epochs().map(|epoch| &epoch.control.lock) {
            lock.slots_of(client).for_each(|index| lock.release_dead(index));
        }
    }

    fn old_epochs(&self) -> impl Iterator<Item = &Epoch> {
        let copying = self.retirement.iter().map(|old| &old.epoch);
        copying.chain(self.retired.iter().map(|old| &old.epoch))
    }

    /// Does at most one slice of background work, and returns when it wants to be called again:
    /// `now` if it did some. `scarce` says whether any shard lacks room.
    pub fn maintain(
        &mut self,
        now: Time,
        scarce: bool,
        config: &ShardConfig,
        incidents: &mut Incidents,
    ) -> Option<Time> {
        if self.retirement.is_some() {
            if self.continue_copy() {
                self.leave();
            }
            return Some(now);
        }
        if self.free_retired() {
            return Some(now);
        }
        if self.locked && (self.records.file.is_some() || self.create_epoch(config).is_ok()) {
            let more = self.records.drain_spill(DRAIN_SLICE);
            self.leave();
            if more {
                return Some(now);
            }
        }
        if now >= self.next_surplus_check && self.trimmed_to.is_none() {
            self.next_surplus_check = now + SURPLUS_INTERVAL;
            self.trimmed_to = self.epoch().is_some_and(Epoch::has_surplus).then_some(0);
        }
        if let Some(from) = self.trimmed_to {
            if !self.try_enter(now, config, incidents) {
                return Some(now + RETRY_DELAY);
            }
            self.trimmed_to = self.trim(from);
            self.leave();
            return Some(now);
        }
        if now >= self.next_growth
            && !scarce
            && self.epoch().and_then(Epoch::wanted_index_size).is_some()
        {
            if !self.try_enter(now, config, incidents) {
                return Some(now + RETRY_DELAY);
            }
            self.next_growth = now + GROWTH_INTERVAL;
            self.records.file.iter_mut().for_each(ShardFile::grow_index);
            self.leave();
            return Some(now);
        }
        if !self.epoch().is_some_and(|epoch| epoch.is_wasteful(scarce)) {
            self.wasteful_since = None;
            return None;
        }
        let due = *self.wasteful_since.get_or_insert(now) + COMPACTION_DELAY;
        if now < due && !scarce {
            return Some(due);
        }
        if !self.try_enter(now, config, incidents) {
            return Some(now + RETRY_DELAY);
        }
        self.retire(config);
        Some(now)
    }

    /// Gives back a slice of the memory beyond what is allocated, and returns where the next one
    /// starts. The shard must be locked, so that no client allocates more meanwhile.
    fn trim(&self, from: usize) -> Option<usize> {
        let epoch = self.epoch()?;
        let from = from.max(epoch.allocated());
        punch_hole(epoch.env.file(), from, FREE_SLICE.min(epoch.capacity().checked_sub(from)?));
        Some(from + FREE_SLICE)
    }

    /// Gives back a slice of a retired epoch's memory. Returns whether it did.
    fn free_retired(&mut self) -> bool {
        let Some(at) = self.retired.iter_mut().position(RetiredEpoch::free_slice) else {
            return false;
        };
        if self.retired[at].bytes() == 0 {
            let (reads, writes) = self.retired.swap_remove(at).epoch.traffic();
            self.past_traffic = (self.past_traffic.0 + reads, self.past_traffic.1 + writes);
        }
        true
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        let copying = self.retirement.as_ref().map(|old| &old.epoch);
        let records = copying.map_or(self.records.count(), |old| old.entries(&old.env.stats()));
        usage.records += records as u64;
        let whole = self.epoch().into_iter().chain(copying);
        let sizes = whole.map(|epoch| {
            epoch.allocated() + epoch.control.index.size() + size_of::<ShardControl>()
        });
        usage.bytes +=
            sizes.chain(self.retired.iter().map(RetiredEpoch::bytes)).sum::<usize>() as u64;
        let traffic = self.epoch().into_iter().chain(self.old_epochs()).map(Epoch::traffic);
        for (reads, writes) in traffic.chain([self.past_traffic]) {
            usage.bypass_reads += reads;
            usage.bypass_writes += writes;
        }
    }
}
