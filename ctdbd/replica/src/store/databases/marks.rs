//! Reads and writes the hidden database of linked databases, which [`crate::linked::state`] lays
//! out. No client reads it, so its changes reach its table only now and then.

use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::Wire;
use ltdb::persistent::stored::{StoredRecord, lmdb_key};

use super::{Databases, MAX_SIZE, Old};
use crate::disk::{Fault, Tables};
use crate::linked::batch::Mark;
use crate::linked::config::Config;
use crate::linked::ranges::{PARTS, Range, Sum};
use crate::linked::state::{
    HEAD, LOSER, LinkedDatabase, Loser, MARK, SITES, TOMBSTONE, fingerprint, hash_of, hidden_key,
    number_in,
};
use crate::linked::{Seen, Stamp};

/// The most losers that a database keeps, and the most bytes in them.
const MAX_LOSERS: u64 = 1 << 16;
const MAX_LOSER_BYTES: u64 = 64 << 20;
/// The most tombstones that one transaction collects.
pub const MAX_COLLECTED: usize = 4096;
/// A hidden database of this size takes no new key. Deleting its keys may still double it.
pub(super) const MAX_HIDDEN: u64 = MAX_SIZE / 2;

/// The place of a key's mark, with what was read there, so that a write need not read it again.
pub(super) struct Slot {
    hash: [u64; 2],
    key: Vec<u8>,
    lmdb_key: Vec<u8>,
    old: Option<Old>,
    pub mark: Option<Mark>,
}

pub(super) fn decode<W: Wire>(value: &[u8]) -> Result<W, Fault> {
    W::from_bytes(Bytes::copy_from_slice(value)).map_err(|_| Fault::bad_record())
}

fn flow(goes_on: bool) -> ControlFlow<()> {
    if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

impl<T: Tables> Databases<T> {
    pub fn mark(&self, db: DbId, key: &[u8]) -> Result<Option<Mark>, Fault> {
        Ok(self.slot(db, hash_of(db, key))?.mark)
    }

    pub(super) fn slot(&self, db: DbId, hash: [u64; 2]) -> Result<Slot, Fault> {
        let key = hidden_key(MARK, db, &hash);
        let lmdb_key = lmdb_key(&key);
        let old = Old::check(&lmdb_key, self.entry(SITES, &lmdb_key, usize::MAX)?)?;
        let mark = old.as_ref().map(|old| decode(old.value())).transpose()?;
        Ok(Slot { hash, key, lmdb_key, old, mark })
    }

    /// Refuses a write to these `keys` if one needs a new mark, and the hidden database is full.
    /// This is asked before a write is logged, since a mirror of release 0.1.0 could not tell.
    pub fn check_room_for_marks<'a>(
        &self,
        db: DbId,
        mut keys: impl Iterator<Item = &'a Bytes>,
    ) -> Result<(), Failure> {
        let has_mark = |key: &Bytes| matches!(self.mark(db, key), Ok(Some(_)));
        if self.size(SITES) < MAX_HIDDEN || self.tables.check(SITES).is_ok() && keys.all(has_mark) {
            return Ok(());
        }
        let why = format!(
            "the stamps and tombstones of a site's linked databases take up to {} GiB; delete some \
             records, and let `ctdb site status` show that their tombstones have gone",
            MAX_HIDDEN >> 30
        );
        Err(Failure::new(Status::TOO_LARGE, why))
    }

    /// Visits the marks in `range` in order, each with its key's hash and its fingerprint.
    pub fn scan_marks(
        &self,
        db: DbId,
        range: Range,
        mut visit: impl FnMut(u64, u64, Mark) -> ControlFlow<()>,
    ) -> Result<(), Fault> {
        self.scan_hidden(MARK, db, &[range.first], |key, value| {
            let hash = number_in(key, 1);
            Ok(if hash > range.last {
                ControlFlow::Break(())
            } else {
                visit(hash, fingerprint(value), decode(value)?)
            })
        })
    }

    /// The sum of each part of `range`. All are zero if it cannot be split.
    pub fn part_sums(&self, db: DbId, range: Range) -> Result<[Sum; PARTS], Fault> {
        let mut sums = [Sum::default(); PARTS];
        let Some((database, size)) = self.linked.get(db).zip(range.part_size()) else {
            return Ok(sums);
        };
        let kept: Vec<_> = range.parts().filter_map(|part| database.sums.of(part)).collect();
        if let Ok(kept) = kept.try_into() {
            return Ok(kept);
        }
        self.scan_marks(db, range, |hash, fingerprint, _| {
            sums[((hash - range.first) / size) as usize].count(fingerprint, 1);
            ControlFlow::Continue(())
        })?;
        Ok(sums)
    }

    /// The losers from the number `first` on, with their numbers, up to about `budget` bytes.
    pub fn losers(&self, db: DbId, first: u64, budget: usize) -> Result<Vec<(u64, Loser)>, Fault> {
        let (mut losers, mut bytes) = (Vec::new(), 0);
        self.scan_hidden(LOSER, db, &[first], |key, value| {
            losers.push((number_in(key, 1), decode(value)?));
            bytes += value.len();
            Ok(flow(bytes < budget))
        })?;
        Ok(losers)
    }

    /// Up to [`MAX_COLLECTED`] of the tombstones that `may_go` accepts, given the stamp and the age
    /// from which it waits. Of each author they are the oldest. Each comes with its key's hash.
    pub fn tombstones(
        &self,
        db: DbId,
        may_go: impl Fn(Stamp, u64) -> bool,
    ) -> Result<Vec<(Stamp, [u64; 2])>, Fault> {
        let (mut found, mut next_author) = (Vec::new(), Some(0));
        while let Some(first) = next_author.take() {
            self.scan_hidden(TOMBSTONE, db, &[first], |key, value| {
                let stamp = Stamp { author: number_in(key, 1), time: number_in(key, 2) };
                if !may_go(stamp, decode(value)?) {
                    next_author = stamp.author.checked_add(1);
                    return Ok(ControlFlow::Break(()));
                }
                found.push((stamp, [number_in(key, 3), number_in(key, 4)]));
                Ok(flow(found.len() < MAX_COLLECTED))
            })?;
        }
        Ok(found)
    }

    /// Visits the records of one `kind` about `db`, from the key with these numbers on.
    pub(super) fn scan_hidden(
        &self,
        kind: u8,
        db: DbId,
        from: &[u64],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>, Fault>,
    ) -> Result<(), Fault> {
        let (prefix, first) = (hidden_key(kind, db, &[]), lmdb_key(&hidden_key(kind, db, from)));
        let mut result = Ok(());
        let mut take = |lmdb_key: &[u8], entry: &[u8]| {
            let flow = match StoredRecord::unpack(lmdb_key, entry) {
                None => Err(Fault::bad_record()),
                Some(record) if record.key.starts_with(&prefix) => visit(record.key, record.value),
                Some(_) => Ok(ControlFlow::Break(())),
            };
            flow.unwrap_or_else(|fault| {
                result = Err(fault);
                ControlFlow::Break(())
            })
        };
        let unflushed = self.unflushed.get(&SITES).into_iter();
        let mut newer = unflushed.flat_map(|changes| changes.range(first.clone()..)).peekable();
        // Takes the unflushed changes up to the table's `stored` record, and then that one unless a
        // change replaces it. At the end of the table, it takes all changes that are left.
        let mut merge = |stored: Option<(&[u8], &[u8])>| {
            while let Some((key, entry)) =
                newer.next_if(|it| stored.is_none_or(|stored| &it.0[..] <= stored.0))
            {
                entry.iter().try_for_each(|entry| take(key, entry))?;
                if stored.is_some_and(|stored| stored.0 == key) {
                    return ControlFlow::Continue(());
                }
            }
            stored.map_or(ControlFlow::Continue(()), |(key, entry)| take(key, entry))
        };
        // A scan starts after its key, so the record with that very key is read first.
        let at_first = self.tables.get(SITES, &first, usize::MAX)?;
        let mut flow = at_first.iter().try_for_each(|entry| merge(Some((&first, entry))));
        if flow.is_continue() {
            self.tables.scan(SITES, &first, &mut |key, entry| {
                flow = merge(Some((key, entry)));
                flow
            })?;
        }
        if flow.is_continue() {
            let _ = merge(None);
        }
        result
    }

    pub(super) fn set_hidden(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Fault> {
        self.set(SITES, key, value.map(|value| StoredRecord::new(key, value, 0)))
    }

    /// The state of a linked database that is about to change.
    pub(super) fn linked_mut(&mut self, db: DbId) -> &mut LinkedDatabase {
        let database = self.linked.databases.entry(db).or_default();
        database.is_dirty = true;
        database
    }

    pub(super) fn store_heads(&mut self) -> Result<(), Fault> {
        let databases = self.linked.databases.iter_mut();
        let dirty = databases.filter_map(|(&db, it)| {
            std::mem::take(&mut it.is_dirty).then(|| (db, it.head.to_bytes()))
        });
        for (db, head) in Vec::from_iter(dirty) {
            self.set_hidden(&hidden_key(HEAD, db, &[]), Some(&head))?;
        }
        Ok(())
    }

    /// Replaces the mark in `slot`, which must have been read since it last changed.
    pub(super) fn set_mark(
        &mut self,
        db: DbId,
        slot: Slot,
        new: Option<&Mark>,
    ) -> Result<(), Fault> {
        let Slot { hash, key, lmdb_key, old, mark } = slot;
        let step = self.linked.config.as_ref().map_or(0, Config::age_step_ms);
        let bytes = new.map(Mark::to_bytes);
        let before = mark.as_ref().zip(old.as_ref().map(Old::value));
        for (found, sign) in [(before, -1), (new.zip(bytes.as_deref()), 1)] {
            let Some((&Mark { stamp, is_deleted, .. }, bytes)) = found else { continue };
            let database = self.linked_mut(db);
            database.sums.count(hash[0], fingerprint(bytes), is_deleted, sign);
            database.head.clock = database.head.clock.max(stamp.time);
            if is_deleted {
                let waits_from = (database.head.age_ms + step).to_be_bytes();
                let key = hidden_key(TOMBSTONE, db, &[stamp.author, stamp.time, hash[0], hash[1]]);
                self.set_hidden(&key, (sign > 0).then_some(&waits_from))?;
            }
        }
        let new = bytes.as_ref().map(|bytes| StoredRecord::new(&key, bytes, 0));
        self.replace(SITES, (&key, lmdb_key), old, new);
        Ok(())
    }

    pub(super) fn add_loser(&mut self, db: DbId, loser: &Loser) -> Result<(), Fault> {
        let (bytes, head) = (loser.to_bytes(), &mut self.linked_mut(db).head);
        let key = hidden_key(LOSER, db, &[head.conflicts]);
        (head.conflicts, head.loser_bytes) =
            (head.conflicts + 1, head.loser_bytes + bytes.len() as u64);
        self.set_hidden(&key, Some(&bytes))?;
        self.drop_losers(db, MAX_LOSERS)
    }

    /// Drops the oldest losers, until at most `keep` are left and they are not too large.
    pub(super) fn drop_losers(&mut self, db: DbId, keep: u64) -> Result<(), Fault> {
        while let head = &self.linked_mut(db).head
            && head.first_loser < head.conflicts
            && (head.conflicts - head.first_loser > keep || head.loser_bytes > MAX_LOSER_BYTES)
        {
            let key = hidden_key(LOSER, db, &[head.first_loser]);
            let len = self.header(SITES, &key)?.map_or(0, |header| header.len);
            self.set_hidden(&key, None)?;
            let head = &mut self.linked_mut(db).head;
            head.first_loser += 1;
            head.loser_bytes = head.loser_bytes.saturating_sub(len.into());
        }
        Ok(())
    }

    /// Drops some of the tombstones of the commits in `collect`.
    pub(super) fn collect(&mut self, db: DbId, collect: &Seen) -> Result<(), Fault> {
        for (stamp, hash) in self.tombstones(db, |stamp, _| collect.covers(stamp))? {
            self.set_mark(db, self.slot(db, hash)?, None)?;
            let head = &mut self.linked_mut(db).head;
            head.horizon = head.horizon.max(stamp.time);
        }
        Ok(())
    }
}
