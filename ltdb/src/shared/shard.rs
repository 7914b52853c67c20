//! A shard from the daemon's side: getting in, and moving it from one epoch to the next.

use std::collections::VecDeque;
use std::hint;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use ctdb_protocol::{ClientId, Time};

use super::contents::{Contents, Tree};
use super::epoch::{Control, Epoch};
use super::files::{Directory, Mapped};
use super::gate::{Keeper, LANES, Stay};
use super::node::Node;
use super::retirement::{Remains, Retirement, release_lanes};
use super::{Cause, Error, Incident, STALL_TIMEOUT, Usage};

/// How often the daemon looks again for a client to come out: a microsecond or two in all.
const SPINS: usize = 64;
/// How long a shard must stay wasteful to be compacted, so that a burst of deletes leads to one copy.
const SETTLING: Duration = Duration::from_secs(1);
/// When to try again for background work that found a client inside.
const RETRY: Duration = Duration::from_millis(1);
/// How many entries move from the heap to the file in one slice.
const DRAIN_SLICE: usize = 512;
/// How many incidents wait to be polled. Beyond that the oldest are dropped.
const MAX_INCIDENTS: usize = 1024;

/// What the shards have in common.
pub struct Site {
    pub node: Mapped<Node>,
    pub directory: Directory,
    pub shard_bytes: usize,
    pub incidents: VecDeque<Incident>,
}

pub struct Shard {
    index: usize,
    pub contents: Contents,
    /// Whether the daemon has it to itself. That lasts beyond a stay while the file lacks records.
    held: bool,
    /// Who was in each lane when the daemon last failed to get in, and since when.
    watched: Option<[Option<(Stay, Time)>; LANES]>,
    retirement: Option<Retirement>,
    remains: Vec<Remains>,
    wasteful_since: Option<Time>,
    /// Whether the last request for room was refused.
    refused: bool,
    /// The bypass's reads and writes in epochs that are gone.
    past_traffic: (u64, u64),
}

impl Shard {
    pub fn create(index: usize, site: &Site) -> Result<Self, Error> {
        let mut shard = Self {
            index,
            contents: Contents::default(),
            held: true,
            watched: None,
            retirement: None,
            remains: Vec::new(),
            wasteful_since: None,
            refused: false,
            past_traffic: (0, 0),
        };
        shard.create_epoch(site)?;
        shard.leave();
        Ok(shard)
    }

    /// Clients can find the new epoch at once, but its gate is shut until the daemon leaves.
    fn create_epoch(&mut self, site: &Site) -> Result<(), Error> {
        let epoch = Epoch::create(&site.directory, self.index, site.shard_bytes)?;
        site.node.shards[self.index].epoch.store(epoch.number, Release);
        self.contents.tree = Some(Tree::new(epoch));
        Ok(())
    }

    fn epoch(&self) -> Option<&Epoch> {
        self.contents.tree.as_ref().map(|tree| &tree.epoch)
    }

    pub fn try_enter(&mut self, now: Time, site: &mut Site) -> bool {
        if let Some(Tree { epoch, .. }) = self.contents.tree.as_ref().filter(|_| !self.held) {
            self.held = shut(&epoch.control);
            if !self.held {
                epoch.control.gate.set_wanted(true);
                self.watch(now, site);
            } else if self.watched.take().is_some() {
                epoch.control.gate.set_wanted(false);
            }
        }
        self.held && self.copy()
    }

    pub fn leave(&mut self) {
        self.contents.commit();
        if let Some(epoch) = self.epoch().filter(|_| self.contents.is_shareable()) {
            epoch.control.gate.open();
            self.held = false;
        }
    }

    /// Notes who is in the way, and expels everybody once one of them has outstayed our patience.
    fn watch(&mut self, now: Time, site: &mut Site) {
        let Some(Tree { epoch, .. }) = &self.contents.tree else { return };
        let mut overdue = false;
        for (watched, lane) in
            self.watched.get_or_insert_default().iter_mut().zip(&epoch.control.lanes)
        {
            *watched =
                lane.stay().map(|stay| watched.filter(|w| w.0 == stay).unwrap_or((stay, now)));
            if let Some((stay, _)) = watched.filter(|&(_, since)| now - since >= STALL_TIMEOUT) {
                site.report(stay.client, self.index, Cause::Stopped);
                overdue = true;
            }
        }
        if overdue {
            self.retire(site);
        }
    }

    fn retire(&mut self, site: &Site) {
        self.contents.commit();
        let Some(Tree { epoch, .. }) = self.contents.tree.take() else { return };
        site.node.shards[self.index].epoch.store(0, Release);
        Epoch::unlink(&site.directory, self.index, epoch.number);
        self.retirement = Some(Retirement::begin(epoch));
        (self.held, self.watched, self.wasteful_since) = (true, None, None);
        // On a full ramdisk the records go to the heap, and `maintain` tries again.
        let _ = self.create_epoch(site);
    }

    /// Does a slice of the copy that is under way, if one is, and says whether all is in place.
    fn copy(&mut self) -> bool {
        if self.retirement.as_mut().is_some_and(|old| !old.proceed(&mut self.contents)) {
            return false;
        }
        self.remains.extend(self.retirement.take().map(|old| Remains::new(old.epoch)));
        true
    }

    pub fn has_room(&mut self, bytes: usize) -> bool {
        self.refused = !self.contents.has_room(bytes);
        !self.refused
    }

    /// Whether it has lacked room, which makes smaller savings worth a copy.
    pub fn is_cramped(&self) -> bool {
        self.refused || !self.contents.is_shareable()
    }

    pub fn died(&mut self, client: ClientId, site: &mut Site) {
        if self.epoch().is_some_and(|epoch| epoch.repair(client)) {
            site.report(client, self.index, Cause::Killed);
        }
        self.retired().for_each(|epoch| release_lanes(epoch, client));
    }

    fn retired(&self) -> impl Iterator<Item = &Epoch> {
        self.retirement.iter().map(|old| &old.epoch).chain(self.remains.iter().map(Remains::epoch))
    }

    /// Does at most one slice of background work, and returns `now` if it did.
    pub fn maintain(&mut self, now: Time, scarce: bool, site: &mut Site) -> Option<Time> {
        if self.retirement.is_some() {
            if self.copy() {
                self.leave();
            }
            return Some(now);
        }
        if self.free_remains() {
            return Some(now);
        }
        if self.held && (self.contents.tree.is_some() || self.create_epoch(site).is_ok()) {
            let more = self.contents.drain(DRAIN_SLICE);
            self.leave();
            if more {
                return Some(now);
            }
        }
        if !self.epoch().is_some_and(|epoch| epoch.is_wasteful(scarce)) {
            self.wasteful_since = None;
            return None;
        }
        let due = *self.wasteful_since.get_or_insert(now) + SETTLING;
        if now < due && !scarce {
            return Some(due);
        }
        if !self.try_enter(now, site) {
            return Some(now + RETRY);
        }
        self.retire(site);
        Some(now)
    }

    fn free_remains(&mut self) -> bool {
        let Some(at) = self.remains.iter_mut().position(Remains::shrink) else { return false };
        if self.remains[at].bytes() == 0 {
            let (reads, writes) = self.remains.swap_remove(at).epoch().traffic();
            self.past_traffic = (self.past_traffic.0 + reads, self.past_traffic.1 + writes);
        }
        true
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        let copying = self.retirement.as_ref().map(|old| &old.epoch);
        let records =
            copying.map_or(self.contents.records(), |old| old.entries(&old.pages.extent()));
        usage.records += records as u64;
        let whole = self.epoch().into_iter().chain(copying);
        let sizes = whole.map(|epoch| epoch.allocated() + size_of::<Control>());
        usage.bytes += sizes.chain(self.remains.iter().map(Remains::bytes)).sum::<usize>() as u64;
        let traffic = self.epoch().into_iter().chain(self.retired()).map(Epoch::traffic);
        for (reads, writes) in traffic.chain([self.past_traffic]) {
            usage.bypass_reads += reads;
            usage.bypass_writes += writes;
        }
    }
}

/// Shuts the gate and sees the lanes empty, or leaves all as it was.
#[inline]
fn shut(control: &Control) -> bool {
    let mut spins = 0..SPINS;
    let mut soon = |ready: &dyn Fn() -> bool| {
        ready()
            || spins.any(|_| {
                hint::spin_loop();
                ready()
            })
    };
    if !soon(&|| control.gate.pass(Keeper::NOBODY, Keeper::DAEMON)) {
        return false;
    }
    let empty = control.lanes.iter().all(|lane| soon(&|| lane.is_empty()));
    if !empty {
        control.gate.open();
    }
    empty
}

impl Site {
    fn report(&mut self, client: ClientId, shard: usize, cause: Cause) {
        if self.incidents.len() == MAX_INCIDENTS {
            self.incidents.pop_front();
        }
        self.incidents.push_back(Incident { client, shard, cause });
    }
}
