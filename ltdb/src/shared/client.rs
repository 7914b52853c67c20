//! The LTDB from a client's side.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, Weak};
use std::{fmt, process};

use arc_swap::ArcSwapOption;
use ctdb_protocol::ClientId;
use ctdb_protocol::limits::MAX_KEY;
use ctdb_protocol::message::Op;

use super::epoch::Epoch;
use super::files::Mapped;
use super::node::{Node, Seat, Tenancy};
use super::slot::Rewrite;
use super::visit::{Backoff, Miss, Venue, Visit};
use super::{Error, entry, now};
use crate::condition::Conditions;
use crate::{Call, Change, Edit, Guard, Key, Record, Step, Verdict, View, bypass};

/// A client's direct access to the records that its node owns.
///
/// A forked child opens its own, and drops or forgets its parent's.
pub struct Bypass {
    directory: PathBuf,
    node: Mapped<Node>,
    shard_bytes: usize,
    /// Each is opened when it is first used.
    shards: Box<[ArcSwapOption<Venue>]>,
    client: ClientId,
    seat: usize,
    tenancy: Tenancy,
    usual_lane: AtomicUsize,
}

impl Bypass {
    /// Opens the LTDB in `dir`, whose daemon has given `seat` to `client`.
    pub fn open(dir: &Path, seat: u32, client: ClientId) -> Result<Self, Error> {
        let directory = std::path::absolute(dir).map_err(Error::io("find", dir))?;
        let (node, geometry) = Node::open(&directory)?;
        let tenancy = node.seats.get(seat as usize).and_then(|seat| seat.claim(client));
        Ok(Self {
            tenancy: tenancy.ok_or(Error::Seat(seat))?,
            directory,
            node,
            shard_bytes: geometry.shard_bytes,
            shards: (0..geometry.shards).map(|_| ArcSwapOption::empty()).collect(),
            client,
            seat: seat as usize,
            usual_lane: AtomicUsize::new(seat as usize),
        })
    }

    /// What the daemon shows now.
    #[inline]
    pub fn view(&self) -> View {
        self.node.view.read()
    }

    /// Does `call` to the record for `key`, and returns what `look` makes of the verdict.
    ///
    /// `None` means that nothing happened, even if `look` was called, and that the caller must ask
    /// the daemon. `look` sees the record as it was before. It may be called more than once, and
    /// only its last result counts. It should be quick, since it keeps the daemon out of the shard.
    /// It and `conditions` may panic, or call this function again.
    #[inline(always)]
    pub fn run<R>(
        &self,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        mut look: impl FnMut(Verdict<'_>) -> R,
    ) -> Option<R> {
        let shard = key.shard(self.shards.len());
        let mut backoff = Backoff::default();
        loop {
            let outcome = match &*self.shards[shard].load() {
                Some(venue) => self.attempt(venue, key, call, conditions, &mut look),
                None => Err(Miss::Retired),
            };
            let again = match outcome {
                Ok(result) => return Some(result),
                Err(Miss::Busy) => backoff.wait(),
                Err(Miss::Retired) => self.follow(shard) && backoff.wait(),
                Err(Miss::Socket) => false,
            };
            if !again {
                return None;
            }
        }
    }

    #[inline(always)]
    fn attempt<R>(
        &self,
        venue: &Venue,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        look: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        venue.epoch.control.memo.prefetch(key.hash);
        let visit = Visit::begin(venue, self.client, &self.usual_lane)?;
        let latched = visit.latch(key)?;
        // With only a copy of `call` let out, each caller gets code for its one operation.
        let Some(old) = latched.record() else {
            return self.attempt_on_nothing(&visit, key, &{ *call }, conditions, look);
        };
        let Step { change, verdict } = self.decide(key, Some(old), call, conditions)?;
        let Some(rewrite) = Rewrite::new(&old, &change) else {
            let result = look(verdict);
            return visit.finish_read().map(|()| result);
        };
        if !latched.takes(&rewrite) {
            drop(latched);
            return self.commit(&visit, key, &{ *call }, conditions, look);
        }
        let (result, holdings) = (look(verdict), Holdings::of(call, &old, &change, &verdict));
        self.announce(key, &rewrite, holdings)?;
        self.conclude(holdings, latched.rewrite(&rewrite)).map(|()| result)
    }

    /// The rest of an attempt that has found no record.
    #[inline(never)]
    fn attempt_on_nothing<R>(
        &self,
        visit: &Visit,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        look: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        let Step { change, verdict } = self.decide(key, None, call, conditions)?;
        if change != Change::None {
            return self.commit(visit, key, call, conditions, look);
        }
        let result = look(verdict);
        visit.finish_read().map(|()| result)
    }

    /// Starts over with the whole shard, for a change that needs a new slot.
    #[inline(never)]
    fn commit<R>(
        &self,
        visit: &Visit,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        look: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        if key.bytes.len() > MAX_KEY {
            return Err(Miss::Socket);
        }
        let secluded = visit.seclude(key)?;
        let stored = secluded.record(key);
        let Step { change, verdict } = self.decide(key, stored, call, conditions)?;
        let old = stored.unwrap_or_default();
        let result = look(verdict);
        let Some(rewrite) = Rewrite::new(&old, &change) else {
            return visit.finish_read().map(|()| result);
        };
        let holdings = Holdings::of(call, &old, &change, &verdict);
        let entry = entry::build(key, &old, &rewrite, rewrite.ample_size());
        self.announce(key, &rewrite, holdings)?;
        self.conclude(holdings, secluded.commit(key, &entry)).map(|()| result)
    }

    /// The caller has hold of the record, so the operation takes effect at this reading of the clock.
    #[inline(always)]
    fn decide<'c, 'r>(
        &self,
        key: &Key,
        stored: Option<Record<'r>>,
        call: &Call<'c>,
        conditions: &(impl Conditions + ?Sized),
    ) -> Result<Step<'c, 'r>, Miss> {
        if self.seat().tenancy() != self.tenancy {
            return Err(Miss::Socket);
        }
        bypass(&self.view(), now(), key, stored, call, conditions).ok_or(Miss::Socket)
    }

    /// Comes before a write, and keeps the seat's count from being too low at any moment.
    ///
    /// The count goes up inside the shard. So either a dismissal comes first and nothing is taken,
    /// or the daemon learns of the taking, and cannot enter to clear it up until it is complete.
    #[inline(always)]
    fn announce(&self, key: &Key, rewrite: &Rewrite, holdings: Holdings) -> Result<(), Miss> {
        if holdings.takes && !self.seat().count(self.tenancy, 1) {
            return Err(Miss::Socket);
        }
        if rewrite.leaves_vacant() {
            self.node.shards[key.shard(self.shards.len())].note_garbage();
        }
        Ok(())
    }

    /// Corrects the count once the `outcome` of the write is known.
    #[inline(always)]
    fn conclude(&self, holdings: Holdings, outcome: Result<(), Miss>) -> Result<(), Miss> {
        let one_less = if outcome.is_ok() { holdings.releases } else { holdings.takes };
        if one_less {
            self.seat().count(self.tenancy, -1);
        }
        outcome
    }

    #[inline]
    fn seat(&self) -> &Seat {
        &self.node.seats[self.seat]
    }

    /// Lets go of a shard's old files, and says whether it could open the current ones.
    #[cold]
    fn follow(&self, shard: usize) -> bool {
        let number = self.node.shards[shard].epoch.load(Acquire);
        let venue = (number != 0).then(|| self.venue(shard, number)).flatten();
        let found = venue.is_some();
        self.shards[shard].store(venue);
        found
    }

    /// All clients in a process share one mapping of an epoch, and so one descriptor.
    fn venue(&self, shard: usize, number: u64) -> Option<Arc<Venue>> {
        type Identity = (u32, PathBuf, usize, u64);
        static OPEN: Mutex<Vec<(Identity, Weak<Venue>)>> = Mutex::new(Vec::new());

        // The wait is bounded because a fork may have copied the mutex while it was locked.
        let (mut list, mut backoff) = (OPEN.try_lock().ok(), Backoff::default());
        while list.is_none() && backoff.wait() {
            list = OPEN.try_lock().ok();
        }
        // The pid keeps a child from using LMDB's state as a thread of its parent left it.
        let identity = (process::id(), self.directory.clone(), shard, number);
        if let Some(list) = &mut list {
            list.retain(|(_, venue)| venue.strong_count() > 0);
            let mut known = list.iter().filter(|(other, _)| *other == identity);
            if let Some(venue) = known.find_map(|(_, venue)| venue.upgrade()) {
                return Some(venue);
            }
        }
        let epoch = Epoch::open(&self.directory, shard, number, self.shard_bytes).ok()?;
        let venue = Arc::new(Venue::new(epoch));
        if let Some(list) = &mut list {
            list.push((identity, Arc::downgrade(&venue)));
        }
        Some(venue)
    }
}

impl fmt::Debug for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Bypass");
        fields.field("directory", &self.directory).field("seat", &self.seat).finish_non_exhaustive()
    }
}

/// What a change does to the caller's locks and pieces. A checked append does both.
#[derive(Clone, Copy)]
struct Holdings {
    takes: bool,
    releases: bool,
}

impl Holdings {
    #[inline(always)]
    fn of(call: &Call, old: &Record, change: &Change, verdict: &Verdict) -> Self {
        let locks = matches!((call.op, verdict), (Op::FetchLocked { .. }, Verdict::Read(_)));
        let unlocks = call.op.unlocks()
            && matches!(old.header.guard, Guard::Locked(_))
            && matches!(change, Change::Header(new) | Change::Edit(new, _) if new.guard == Guard::Free);
        Self {
            takes: locks || matches!(change, Change::Edit(_, Edit::Append(_))),
            releases: unlocks || matches!(change, Change::Edit(_, Edit::Cut(_))),
        }
    }
}
