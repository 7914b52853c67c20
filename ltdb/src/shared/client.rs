//! The LTDB from a client's side: running one operation by bypass, with its retries.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Acquire;

use arc_swap::ArcSwapOption;
use ctdb_protocol::limits::MAX_KEY;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, Time};

use super::cell::Rewrite;
use super::entry;
use super::error::Error;
use super::files::Mapped;
use super::mapped_shard::{EnteredShard, MappedShard};
use super::node::{Assignment, ClientSlot, NodeControl};
use super::sync::primitives::Backoff;
use super::sync::shard_lock::Miss;
use crate::bypass::{View, bypass};
use crate::clock::now;
use crate::condition::Conditions;
use crate::operation::{Call, Step, Verdict};
use crate::record::{Change, Edit, Guard, Key, Record};

/// A client's direct access to the records that its node owns.
///
/// A forked child must open its own, and drop or forget its parent's.
pub struct Bypass {
    directory: PathBuf,
    node: Mapped<NodeControl>,
    shard_bytes: usize,
    /// The current epoch of each shard, which is opened when it is first used.
    shards: Box<[ArcSwapOption<MappedShard>]>,
    client: ClientId,
    client_slot: usize,
    assignment: Assignment,
    usual_reader_slot: AtomicUsize,
}

impl Bypass {
    /// Opens the LTDB in `dir`, whose daemon has assigned `client_slot` to `client`.
    pub fn open(dir: &Path, client_slot: u32, client: ClientId) -> Result<Self, Error> {
        let directory = std::path::absolute(dir).map_err(Error::io("find", dir))?;
        let (node, geometry) = NodeControl::open(&directory)?;
        let assignment =
            node.client_slots.get(client_slot as usize).and_then(|slot| slot.assignment_of(client));
        Ok(Self {
            assignment: assignment.ok_or(Error::Seat(client_slot))?,
            directory,
            node,
            shard_bytes: geometry.shard_bytes,
            shards: (0..geometry.shards).map(|_| ArcSwapOption::empty()).collect(),
            client,
            client_slot: client_slot as usize,
            usual_reader_slot: AtomicUsize::new(client_slot as usize),
        })
    }

    /// The view that the daemon has published last.
    #[inline]
    pub fn view(&self) -> View {
        self.node.view.read()
    }

    /// The time before which this client loses no piece, unless the daemon dies or leaves. It is zero
    /// while the node does not serve, and once the daemon has dismissed the client.
    #[inline]
    pub fn lease(&self) -> Time {
        let is_seated = self.client_slot().assignment() == self.assignment;
        if is_seated { self.view().lease } else { Time::ZERO }
    }

    /// Runs `call` on the record for `key`, and returns what `inspect` makes of the verdict.
    ///
    /// `None` means that nothing happened, even if `inspect` was called, and that the caller must
    /// ask the daemon. `inspect` sees the record as it was before. It may be called more than once,
    /// and only its last result counts. It should be quick, since it keeps the daemon out of the
    /// shard. Both it and `conditions` may panic, or call this function again.
    #[inline(always)]
    pub fn run<R>(
        &self,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        mut inspect: impl FnMut(Verdict<'_>) -> R,
    ) -> Option<R> {
        let shard = key.shard(self.shards.len());
        let mut backoff = Backoff::default();
        loop {
            let outcome = match &*self.shards[shard].load() {
                Some(mapped) => self.attempt(mapped, key, call, conditions, &mut inspect),
                None => Err(Miss::Retired),
            };
            let again = match outcome {
                Ok(result) => return Some(result),
                Err(Miss::Busy) => backoff.wait(),
                Err(Miss::Retired) => self.reopen(shard) && backoff.wait(),
                Err(Miss::NeedsDaemon) => false,
            };
            if !again {
                return None;
            }
        }
    }

    #[inline(always)]
    fn attempt<R>(
        &self,
        mapped: &MappedShard,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        inspect: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        let entered = mapped.enter(key, self.client, &self.usual_reader_slot)?;
        // The record comes into the CPU's cache while the clock is read.
        let time = now();
        // The slow paths get a copy of `call`. The original then never has its address taken, so
        // the compiler can specialise this function for each caller's one operation.
        let Some(latched) = entered.latch(key)? else {
            return self.attempt_without_record(&entered, key, &{ *call }, conditions, inspect);
        };
        let old = latched.get();
        let Step { change, verdict } = self.decide(time, key, Some(old), call, conditions)?;
        let Some(rewrite) = Rewrite::new(&old, &change) else {
            let result = inspect(verdict);
            return entered.guard.finish_read().map(|()| result);
        };
        if !latched.can_rewrite(&rewrite) {
            drop(latched);
            return self.attempt_with_commit(&entered, key, &{ *call }, conditions, inspect);
        }
        let (result, delta) = (inspect(verdict), HeldDelta::of(call, &old, &change, &verdict));
        self.before_write(key, &rewrite, delta)?;
        self.after_write(delta, latched.rewrite(&rewrite)).map(|()| result)
    }

    /// The rest of an attempt that has found no record.
    #[inline(never)]
    fn attempt_without_record<R>(
        &self,
        entered: &EnteredShard,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        inspect: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        let Step { change, verdict } = self.decide(now(), key, None, call, conditions)?;
        if change != Change::None {
            return self.attempt_with_commit(entered, key, call, conditions, inspect);
        }
        let result = inspect(verdict);
        entered.guard.finish_read().map(|()| result)
    }

    /// Starts over with the shard locked exclusively, for a change that needs a new cell.
    #[inline(never)]
    fn attempt_with_commit<R>(
        &self,
        entered: &EnteredShard,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        inspect: &mut impl FnMut(Verdict<'_>) -> R,
    ) -> Result<R, Miss> {
        if key.bytes.len() > MAX_KEY {
            return Err(Miss::NeedsDaemon);
        }
        let exclusive = entered.lock_exclusive(key)?;
        let stored = exclusive.get();
        let Step { change, verdict } = self.decide(now(), key, stored, call, conditions)?;
        let old = stored.unwrap_or_default();
        let result = inspect(verdict);
        let Some(rewrite) = Rewrite::new(&old, &change) else {
            return entered.guard.finish_read().map(|()| result);
        };
        let delta = HeldDelta::of(call, &old, &change, &verdict);
        let entry = entry::build(key, &old, &rewrite);
        self.before_write(key, &rewrite, delta)?;
        self.after_write(delta, exclusive.commit(&entry)).map(|()| result)
    }

    /// Works out the operation. The caller has read the clock inside the shard, and now keeps
    /// everybody else off the record. So the operation takes effect at `time`, or just after any
    /// other client's operation on the record since then, which was within the lease too.
    #[inline(always)]
    fn decide<'c, 'r>(
        &self,
        time: Time,
        key: &Key,
        stored: Option<Record<'r>>,
        call: &Call<'c>,
        conditions: &(impl Conditions + ?Sized),
    ) -> Result<Step<'c, 'r>, Miss> {
        if self.client_slot().assignment() != self.assignment {
            return Err(Miss::NeedsDaemon);
        }
        let step = bypass(&self.view(), time, key, stored, call, conditions);
        let step = step.ok_or(Miss::NeedsDaemon)?;
        // Only the daemon can tell a watcher of the change.
        if matches!(step.change, Change::Edit(..)) && self.node.watched.covers(key) {
            return Err(Miss::NeedsDaemon);
        }
        Ok(step)
    }

    /// Counts what a write is about to take, so that the client slot's count is never too low, and
    /// flags the garbage that it is about to leave.
    ///
    /// The count goes up inside the shard. So either a dismissal comes first and nothing is taken,
    /// or the daemon sees the count, and cannot enter for its cleanup until the write is complete.
    #[inline(always)]
    fn before_write(&self, key: &Key, rewrite: &Rewrite, delta: HeldDelta) -> Result<(), Miss> {
        if delta.takes && !self.client_slot().add_held(self.assignment, 1) {
            return Err(Miss::NeedsDaemon);
        }
        if rewrite.leaves_vacant() {
            self.node.shards[key.shard(self.shards.len())].flag_garbage();
        }
        Ok(())
    }

    /// Corrects the count once the `outcome` of the write is known.
    #[inline(always)]
    fn after_write(&self, delta: HeldDelta, outcome: Result<(), Miss>) -> Result<(), Miss> {
        let one_less = if outcome.is_ok() { delta.releases } else { delta.takes };
        if one_less {
            self.client_slot().add_held(self.assignment, -1);
        }
        outcome
    }

    #[inline]
    fn client_slot(&self) -> &ClientSlot {
        &self.node.client_slots[self.client_slot]
    }

    /// Drops the mapping of a shard's old files. Returns whether the current ones could be opened.
    #[cold]
    fn reopen(&self, shard: usize) -> bool {
        let number = self.node.shards[shard].epoch.load(Acquire);
        let open = || MappedShard::open(&self.directory, shard, number, self.shard_bytes);
        let mapped = (number != 0).then(open).flatten();
        let found = mapped.is_some();
        self.shards[shard].store(mapped);
        found
    }
}

impl fmt::Debug for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Bypass");
        fields
            .field("directory", &self.directory)
            .field("client_slot", &self.client_slot)
            .finish_non_exhaustive()
    }
}

/// What a change does to the caller's locks and pieces. A checked append does both.
#[derive(Clone, Copy)]
struct HeldDelta {
    takes: bool,
    releases: bool,
}

impl HeldDelta {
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
