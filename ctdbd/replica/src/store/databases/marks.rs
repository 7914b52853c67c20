//! Reads and writes the hidden database of linked databases, which [`crate::linked::state`] lays
//! out. No client reads it, so its changes reach its table only now and then.

use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::Wire;
use ltdb::persistent::stored::{StoredRecord, lmdb_key};

use super::Databases;
use crate::disk::{Fault, Tables};
use crate::linked::batch::Mark;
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

fn decode<W: Wire>(value: &[u8]) -> Result<W, Fault> {
    W::from_bytes(Bytes::copy_from_slice(value)).map_err(|_| Fault::bad_record())
}

fn flow(goes_on: bool) -> ControlFlow<()> {
    if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

impl<T: Tables> Databases<T> {
    pub fn mark(&self, db: DbId, key: &[u8]) -> Result<Option<Mark>, Fault> {
        self.mark_at(db, hash_of(db, key))
    }

    pub(super) fn mark_at(&self, db: DbId, hash: [u64; 2]) -> Result<Option<Mark>, Fault> {
        let found = self.fetch(SITES, &hidden_key(MARK, db, &hash))?;
        found.map(|(_, mark)| Mark::from_bytes(mark).map_err(|_| Fault::bad_record())).transpose()
    }

    /// Visits the marks in `range` in order, each with its key's hash and its fingerprint.
    pub fn scan_marks(
        &mut self,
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
    pub fn part_sums(&mut self, db: DbId, range: Range) -> Result<[Sum; PARTS], Fault> {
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
    pub fn losers(
        &mut self,
        db: DbId,
        first: u64,
        budget: usize,
    ) -> Result<Vec<(u64, Loser)>, Fault> {
        let (mut losers, mut bytes) = (Vec::new(), 0);
        self.scan_hidden(LOSER, db, &[first], |key, value| {
            losers.push((number_in(key, 1), decode(value)?));
            bytes += value.len();
            Ok(flow(bytes < budget))
        })?;
        Ok(losers)
    }

    /// Up to [`MAX_COLLECTED`] of the tombstones that `may_go` accepts, given the stamp and when it
    /// was stored here. Of each author they are the oldest. Each comes with its key's hash.
    pub fn tombstones(
        &mut self,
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
        &mut self,
        kind: u8,
        db: DbId,
        from: &[u64],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>, Fault>,
    ) -> Result<(), Fault> {
        self.flush()?;
        let (prefix, first) = (hidden_key(kind, db, &[]), hidden_key(kind, db, from));
        let mut result = Ok(());
        let mut take = |record: Option<StoredRecord>| match record {
            None => Err(Fault::bad_record()),
            Some(record) if record.key.starts_with(&prefix) => visit(record.key, record.value),
            Some(_) => Ok(ControlFlow::Break(())),
        };
        // A scan starts after its key, so the record with that very key is read first.
        if let Some(entry) = self.tables.get(SITES, &lmdb_key(&first), usize::MAX)?
            && take(StoredRecord::unpack(&lmdb_key(&first), &entry))?.is_break()
        {
            return Ok(());
        }
        self.tables.scan(SITES, &lmdb_key(&first), &mut |lmdb_key, entry| {
            take(StoredRecord::unpack(lmdb_key, entry)).unwrap_or_else(|fault| {
                result = Err(fault);
                ControlFlow::Break(())
            })
        })?;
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

    /// Replaces the `old` mark of the key with this `hash`. A new tombstone is dated `wall`.
    pub(super) fn set_mark(
        &mut self,
        db: DbId,
        hash: [u64; 2],
        [old, new]: [Option<&Mark>; 2],
        wall: u64,
    ) -> Result<(), Fault> {
        let mut stored = None;
        for (mark, sign) in [(old, -1), (new, 1)] {
            let Some(mark @ &Mark { stamp, is_deleted, .. }) = mark else { continue };
            let bytes = mark.to_bytes();
            let database = self.linked_mut(db);
            database.sums.count(hash[0], fingerprint(&bytes), is_deleted, sign);
            database.head.clock = database.head.clock.max(stamp.time);
            if is_deleted {
                let key = hidden_key(TOMBSTONE, db, &[stamp.author, stamp.time, hash[0], hash[1]]);
                self.set_hidden(&key, (sign > 0).then_some(&wall.to_be_bytes()))?;
            }
            stored = (sign > 0).then_some(bytes);
        }
        self.set_hidden(&hidden_key(MARK, db, &hash), stored.as_deref())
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
            let old = self.mark_at(db, hash)?;
            self.set_mark(db, hash, [old.as_ref(), None], 0)?;
            let head = &mut self.linked_mut(db).head;
            head.horizon = head.horizon.max(stamp.time);
        }
        Ok(())
    }
}
