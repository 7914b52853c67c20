//! The invariants of ownership and of waiters, which must hold after every step.
//!
//! Only one node's store changes in a step. So only that store is read, and it is compared with
//! summaries of the others.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use ctdb_core::Access;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, NodeId, Rsn, Time};
use ltdb::{Flags, Guard, Key, MemoryStore, Record, View};

use super::files::TdbFiles;
use super::request::{RecordKey, rule_of, writer_of};
use super::setup::{Core, Setup, node_id};

/// Only this many keys are watched, so that a test with very many stays quick.
pub const MAX_WATCHED: usize = 32;
/// A turn may do this much work for each unit of its budget. One request accesses its record several
/// times, and a slice of a scan comes on top.
const WORK_PER_UNIT: usize = 12;
/// A turn may go over its budget by this much, since a request is never split.
const WORK_OVER: usize = 128;
/// The most that a link may have yet to deliver: the core's limit, and one value of a large seed.
const MAX_BACKLOG: usize = 34 << 20;

/// Checks that a turn's `work` is within its budget, and the links' queues within their bound.
pub fn check_bounds(core: &Core, work: usize, setup: &Setup) {
    let most = WORK_PER_UNIT * setup.settings.slice + WORK_OVER;
    assert!(work <= most, "one turn did {work} units of work, and its budget allows {most}");
    for node in 0..setup.nodes {
        let backlog = core.links().backlog(node_id(node));
        assert!(backlog <= MAX_BACKLOG, "the link to node {node} has {backlog} bytes to deliver");
    }
}

/// The watched records of one incarnation's store, as they were after its last step.
#[derive(Default)]
pub struct StoreSummary {
    pub view: View,
    records: Vec<RecordSummary>,
    queues: Vec<Option<Queue>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct RecordSummary {
    owned: bool,
    read_copy: bool,
    vacant: bool,
    rsn: Rsn,
    contents: u64,
    /// Whether a client may be creating the record, from the floor that it read when it entered.
    /// Nobody can then see the key at the present floor.
    may_be_created: bool,
}

/// A record's RSN, and a digest of the contents that it names.
#[derive(Clone, Copy, Debug)]
pub struct RecordState(Rsn, u64);

impl RecordState {
    /// Checks that an RSN only grows, and names one state, whatever has failed in between.
    pub fn check_follows(self, earlier: Option<Self>, key: usize) {
        let Some(earlier) = earlier else { return };
        assert!(self.0 >= earlier.0, "the RSN of key {key} went back: {earlier:?}, {self:?}");
        assert!(self.0 > earlier.0 || self.1 == earlier.1, "an RSN of key {key} names two states");
    }
}

/// Each value and piece starts with the id of the operation that wrote it, which stands for the rest.
fn digest(record: &Record) -> u64 {
    let mut hasher = DefaultHasher::new();
    record.value.map(writer_of).hash(&mut hasher);
    record.pieces().for_each(|piece| writer_of(piece.data).hash(&mut hasher));
    hasher.finish()
}

/// Checks the files of `node` against another node's files, and against any node's store.
pub fn check_files(
    ours: &TdbFiles,
    node: NodeId,
    files: Option<&TdbFiles>,
    store: Option<&MemoryStore>,
    keys: &[RecordKey],
) {
    for (place, key) in keys.iter().enumerate().filter(|_| files.is_some() || store.is_some()) {
        let key = key.borrowed();
        let Some(ours) = ours.get(&key) else { continue };
        let is_writable = ours.access == Access::Write;
        if let Some(theirs) = files.and_then(|files| files.get(&key)) {
            assert!(!is_writable, "key {place} is writable in one file, and in another too");
            assert!(theirs.value == ours.value, "the files' read copies of key {place} differ");
        }
        let Some((view, stored)) = store.map(|it| (it.view, it.client_get(&key))) else { continue };
        let has_copy = stored.is_some_and(|record| record.header.flags.has(Flags::READ_COPY));
        assert!(!(is_writable && has_copy), "key {place} is writable, and has a read copy");
        let Some(Record { header, value, .. }) = view.owned(&key, stored) else { continue };
        let is_known = matches!(header.guard, Guard::Lent(holders) if holders.contains(node))
            && header.flags.has(Flags::CHECKED_OUT) == is_writable;
        assert!(is_known, "the DMASTER of key {place} does not know what a file has of it");
        let is_current = is_writable || value.unwrap_or_default() == ours.value;
        assert!(is_current, "a file's read copy of key {place} is stale");
    }
}

/// A waiting request: its client and ticket, and its operation.
type Waiter = ((ClientId, u32), Op);

/// A record that has waiters.
#[derive(Debug)]
struct Queue {
    waiters: Vec<Waiter>,
    rsn: Rsn,
    guard: Guard,
    /// Whether the turn's budget has left some woken waiters to be tried in a later turn.
    has_woken: bool,
}

/// How a store differs from its last summary.
#[derive(Default)]
pub struct Changes {
    pub keys: Vec<usize>,
    /// Whether the collection of a record has begun.
    pub collecting: bool,
}

impl StoreSummary {
    /// Reads the store again, and checks its waiters.
    pub fn refresh(&mut self, core: &Core, keys: &[RecordKey]) -> Changes {
        let (store, mut changes) = (core.store(), Changes::default());
        let old = std::mem::replace(&mut self.view, store.view);
        if self.view.lease == Time::ZERO || old.vnn != self.view.vnn {
            self.records.clear();
            self.queues.clear();
        }
        if self.view.lease == Time::ZERO {
            return changes;
        }
        let known = self.records.len();
        self.records.resize(keys.len(), RecordSummary::default());
        self.queues.resize_with(keys.len(), || None);
        for (place, key) in keys.iter().enumerate() {
            let key = key.borrowed();
            let stored = store.client_get(&key);
            let owned = self.view.owned(&key, stored);
            let record = owned.or(stored).unwrap_or_default();
            let new = RecordSummary {
                owned: owned.is_some(),
                read_copy: record.header.flags.has(Flags::READ_COPY),
                vacant: stored.is_some() && record.is_vacant(),
                rsn: record.header.rsn,
                contents: digest(&record),
                may_be_created: stored.is_none() && store.has_client_at(&key),
            };
            let old = std::mem::replace(&mut self.records[place], new);
            if new != old || place >= known {
                changes.keys.push(place);
                changes.collecting |= old.vacant && new.vacant;
            }
            let queue = owned.filter(|record| record.header.flags.has(Flags::PINNED));
            let queue = queue.map(|record| Queue::of(core, &key, &record));
            if let Some(queue) = &queue {
                queue.check(self.queues[place].as_ref(), &record, place);
            }
            self.queues[place] = queue;
        }
        changes
    }

    /// The watched keys that this store owns.
    pub fn owned(&self) -> impl Iterator<Item = (usize, RecordState)> {
        let owned =
            self.records.iter().enumerate().filter(|(_, it)| it.owned && !it.may_be_created);
        owned.map(|(key, record)| (key, RecordState(record.rsn, record.contents)))
    }

    /// Checks a key against another store's summary, if both stores are of one generation.
    pub fn compare(&self, other: &Self, key: usize) {
        let (Some(ours), Some(theirs)) = (self.records.get(key), other.records.get(key)) else {
            return;
        };
        if self.view.span != other.view.span {
            return;
        }
        assert!(!(ours.owned && theirs.owned), "key {key} has two DMASTERs");
        let (owner, copy) = if ours.owned { (ours, theirs) } else { (theirs, ours) };
        if owner.owned {
            assert!(owner.rsn >= copy.rsn, "the DMASTER of key {key} lacks the highest RSN");
            assert!(!copy.read_copy || copy.rsn == owner.rsn, "a read copy of key {key} is stale");
        }
    }
}

impl Queue {
    fn of(core: &Core, key: &Key, record: &Record) -> Self {
        let waiters = core.waiters(key.db, Bytes::copy_from_slice(key.bytes)).into_iter();
        // A checkout is not parked, and waits for the files rather than for a trigger.
        let waiters = waiters.filter(|it| Access::of(&it.op).is_none());
        let waiters = waiters.map(|it| ((it.route.client, it.route.ticket), it.op)).collect();
        let has_woken = core.has_woken_waiters(key.db, Bytes::copy_from_slice(key.bytes));
        Self { waiters, rsn: record.header.rsn, guard: record.header.guard, has_woken }
    }

    /// Checks that no request waits without cause, and that none was passed over since `before`.
    fn check(&self, before: Option<&Self>, record: &Record, key: usize) {
        for waiter in self.waiters.iter().filter(|_| self.guard == Guard::Free && !self.has_woken) {
            let has_cause = match waiter.1 {
                Op::Fetch { after } | Op::FetchLocked { after, .. } => after == Some(self.rsn),
                Op::Append { condition, .. } => {
                    let rivals = record.pieces().filter(|piece| piece.condition == condition);
                    rivals.count() >= rule_of(condition).limit.into()
                }
                _ => false,
            };
            assert!(has_cause, "a trigger of key {key} was missed: {waiter:?}");
        }

        let Some(before) = before else { return };
        // The requests that were ahead of the one that `won`, and are still waiting.
        let passed = |won: &dyn Fn(&Waiter) -> bool| {
            let ahead = before.waiters.iter().take_while(|waiter| !won(waiter));
            ahead.filter(|one| self.waiters.contains(one)).map(|(_, op)| op).collect::<Vec<_>>()
        };
        for piece in record.pieces().filter(|piece| piece.rsn > before.rsn) {
            let passed = passed(&|w| matches!(&w.1, Op::Append { data, .. } if data == piece.data));
            let is_rival = |op: &&Op| matches!(op, Op::Append { condition, .. } if *condition == piece.condition);
            // A client that runs its own condition has had its turn when it got the lock.
            let had_lock = matches!(before.guard, Guard::Locked(l) if l.ticket == piece.ticket);
            assert!(had_lock || !passed.iter().any(is_rival), "key {key} passed over a waiter");
        }
        if let Guard::Locked(lock) = self.guard
            && self.guard != before.guard
        {
            let passed = passed(&|waiter| waiter.0 == (lock.client, lock.ticket));
            let is_rival = |op: &&Op| matches!(op, Op::FetchLocked { after: None, .. });
            assert!(
                !passed.iter().any(is_rival),
                "the lock of key {key} passed over a waiter\n{before:?}\n{self:?}"
            );
        }
    }
}
