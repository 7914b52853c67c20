//! One stay of a client in a shard. However it ends, a panic included, it gives back what it took.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize, fence};
use std::sync::{Mutex, PoisonError};
use std::{hint, thread};

use ctdb_protocol::ClientId;

use super::entry::{self, Name};
use super::epoch::{Epoch, Purpose, mark};
use super::gate::{Keeper, LANES, Lane, UNDO_BYTES};
use super::pages::{Place, Reader};
use super::slot::{self, Rewrite};
use crate::{Key, Record};

/// Why an attempt had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Somebody is in the way, probably not for long.
    Busy,
    /// The shard has moved to other files.
    Retired,
    /// It takes the daemon.
    Socket,
}

/// A bounded wait: some microseconds of spinning, then a few turns given to other threads.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 8;
    const YIELDS: u32 = 24;

    /// Waits a little, unless it is time to give up.
    #[cold]
    pub fn wait(&mut self) -> bool {
        if self.0 < Self::SPINS {
            (0..1 << self.0).for_each(|_| hint::spin_loop());
        } else {
            thread::yield_now();
        }
        self.0 += 1;
        self.0 < Self::SPINS + Self::YIELDS
    }
}

/// An epoch, as clients have it open.
pub struct Venue {
    pub epoch: Epoch,
    /// One for each lane, so none is ever contended.
    readers: [Mutex<Option<Reader>>; LANES],
}

impl Venue {
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, readers: Default::default() }
    }

    #[inline]
    fn admission(&self) -> Result<(), Miss> {
        match self.epoch.control.gate.keeper() {
            Keeper::NOBODY => Ok(()),
            Keeper::RETIRED => Err(Miss::Retired),
            _ => Err(Miss::Busy),
        }
    }
}

/// A lane in a shard. While it lasts, no record moves.
pub struct Visit<'a> {
    venue: &'a Venue,
    lane: &'a Lane,
    index: usize,
}

impl<'a> Visit<'a> {
    /// Enters by the `usual` lane, or by another which then becomes the usual one.
    #[inline(always)]
    pub fn begin(venue: &'a Venue, client: ClientId, usual: &AtomicUsize) -> Result<Self, Miss> {
        let control = &*venue.epoch.control;
        venue.admission()?;
        if control.gate.is_wanted() {
            return Err(Miss::Busy);
        }
        let mut index = usual.load(Relaxed) % LANES;
        if !control.lanes[index].take(client) {
            let mut others = (1..LANES).map(|step| (index + step) % LANES);
            index = others.find(|&other| control.lanes[other].take(client)).ok_or(Miss::Busy)?;
            usual.store(index, Relaxed);
        }
        let visit = Self { venue, lane: &control.lanes[index], index };
        venue.admission()?;
        Ok(visit)
    }

    /// Takes hold of the record for `key`, or of its absence.
    #[inline(always)]
    pub fn latch(&self, key: &Key) -> Result<Latched<'_>, Miss> {
        let mut latched = Latched { visit: self, held: None };
        let Some(entry) = self.find(key) else { return Ok(latched) };
        let (latch, slot) = (self.venue.epoch.pages.latch(entry.offset), slot_in(key, entry));
        self.lane.latch.store(entry.offset as u64, Relaxed);
        fence(Release);
        latch.compare_exchange(0, mark(self.index), Acquire, Relaxed).map_err(|_| Miss::Busy)?;
        latched.held = Some((latch, slot));
        Ok(latched)
    }

    /// Gets the shard to itself, and finds the record for `key`.
    pub fn seclude(&self, key: &Key) -> Result<Secluded<'_>, Miss> {
        let control = &*self.venue.epoch.control;
        if !control.gate.pass(Keeper::NOBODY, Keeper::lane(self.index)) {
            return Err(Miss::Busy);
        }
        let mut secluded = Secluded { visit: self, entry: None };
        let mut backoff = Backoff::default();
        for (_, other) in control.lanes.iter().enumerate().filter(|(at, _)| *at != self.index) {
            while !other.is_empty() {
                if !backoff.wait() {
                    return Err(Miss::Socket);
                }
            }
        }
        // A client that left a retired shard may have left a change there that does not count.
        self.confirm()?;
        secluded.entry = self.find(key);
        Ok(secluded)
    }

    #[inline(always)]
    fn find(&self, key: &Key) -> Option<Place> {
        // SAFETY: we are inside, and `Secluded::commit` ends the only transaction that we begin.
        unsafe { self.venue.epoch.recall(key) }.or_else(|| self.search(key))
    }

    fn search(&self, key: &Key) -> Option<Place> {
        let Venue { epoch, readers } = self.venue;
        let mut reader = readers[self.index].lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: it is used only from inside, and `search` refreshes it first.
        epoch.search(reader.get_or_insert_with(|| unsafe { Reader::new(&epoch.pages) }), key)
    }

    /// Checks that all that was read so far was read from the current files.
    #[inline]
    fn confirm(&self) -> Result<(), Miss> {
        fence(Acquire);
        let retired = self.venue.epoch.control.gate.keeper() == Keeper::RETIRED;
        if retired { Err(Miss::Socket) } else { Ok(()) }
    }

    /// Makes an operation that changed nothing count, unless the client has been expelled.
    #[inline]
    pub fn finish_read(&self) -> Result<(), Miss> {
        self.confirm().inspect(|()| self.lane.reads.add())
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.lane.release();
    }
}

#[inline]
fn slot_in(key: &Key, entry: Place) -> Place {
    let slot = entry::slot_range(key, entry.len);
    Place { offset: entry.offset + slot.start, len: slot.len() }
}

/// A record that nobody else can see or change. Others go on working on other records.
pub struct Latched<'a> {
    visit: &'a Visit<'a>,
    held: Option<(&'a AtomicU8, Place)>,
}

impl Latched<'_> {
    #[inline(always)]
    pub fn record(&self) -> Option<Record<'_>> {
        // SAFETY: we have the latch, and `rewrite` needs the borrow to be over.
        self.held.map(|(_, slot)| slot::read(unsafe { self.visit.venue.epoch.pages.bytes(slot) }))
    }

    /// Whether `rewrite` can be made where the record lies.
    #[inline(always)]
    pub fn takes(&self, rewrite: &Rewrite) -> bool {
        self.held.is_some_and(|(_, slot)| rewrite.suits(slot.len))
            && rewrite.overwritten().len() <= UNDO_BYTES
    }

    /// Makes a change that the slot [takes](Self::takes). It fails if the client was expelled.
    #[inline(always)]
    pub fn rewrite(mut self, rewrite: &Rewrite) -> Result<(), Miss> {
        let (Visit { venue, lane, index }, Some((_, place))) = (self.visit, self.held) else {
            return Err(Miss::Socket);
        };
        // SAFETY: we have the latch.
        let slot = unsafe { venue.epoch.pages.bytes_mut(place) };
        let undo = &venue.epoch.control.notes[*index];
        // SAFETY: we hold the note's lane.
        unsafe { undo.arm(place.offset, slot, rewrite.overwritten()) };
        rewrite.apply(slot);
        if !lane.finish() {
            // The note stays, for the daemon to patch its copy with. So does the latch, or the next
            // client would build on a change that does not count.
            self.held = None;
            return Err(Miss::Socket);
        }
        undo.disarm();
        lane.writes.add();
        Ok(())
    }
}

impl Drop for Latched<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some((latch, _)) = self.held {
            latch.store(0, Release);
        }
        self.visit.lane.latch.store(0, Release);
    }
}

/// A whole shard that nobody else is in, for one commit.
pub struct Secluded<'a> {
    visit: &'a Visit<'a>,
    entry: Option<Place>,
}

impl Secluded<'_> {
    /// The record for the key that was given to [`Visit::seclude`].
    pub fn record(&self, key: &Key) -> Option<Record<'_>> {
        let pages = &self.visit.venue.epoch.pages;
        // SAFETY: we are alone, and `commit` needs the borrow to be over.
        self.entry.map(|entry| slot::read(unsafe { pages.bytes(slot_in(key, entry)) }))
    }

    /// Stores `entry`. It fails if there is no room, or if the client was expelled too early.
    pub fn commit(self, key: &Key, entry: &[u8]) -> Result<(), Miss> {
        let Visit { venue: Venue { epoch, .. }, lane, index } = self.visit;
        let (name, extent) = (Name::of(key), epoch.pages.extent());
        if !epoch.make_room(&extent, extent.path + entry.len(), Purpose::Admit) {
            return Err(Miss::Socket);
        }
        // SAFETY: we are alone. If we are expelled, the daemon only reads the last commit.
        let mut writer = unsafe { epoch.write(&extent) };
        writer.put(&name, entry, false);
        let id = writer.commit();
        epoch.account(&name, self.entry.map(|old| old.len), Some(entry.len()));
        let gate = &epoch.control.gate;
        let counts = gate.pass(Keeper::lane(*index), Keeper::NOBODY) || gate.settle(id);
        counts.then(|| lane.writes.add()).ok_or(Miss::Socket)
    }
}

impl Drop for Secluded<'_> {
    fn drop(&mut self) {
        self.visit.venue.epoch.control.gate.pass(Keeper::lane(self.visit.index), Keeper::NOBODY);
    }
}
