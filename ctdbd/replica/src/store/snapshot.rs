//! A snapshot is the databases as of one transaction, read in slices while later ones are applied.
//!
//! It holds no LMDB transaction, which would keep pages from being reused. Instead it is told of
//! each change, and saves the old record until it has read past it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ltdb::persistent::Changes;
use ltdb::persistent::stored::StoredRecord;

use super::frames::SLICE;
use crate::disk::{Fault, Tables};
use crate::format::{Database, Item, Position, Record};

pub struct Snapshot {
    position: Position,
    /// How many databases the snapshot has.
    count: u32,
    /// The databases that are yet to be read, each with the count and checksum of its unread
    /// records.
    unread: VecDeque<Database>,
    stage: Stage,
    /// By database, the old contents of the unread records that have changed since the snapshot.
    saved: BTreeMap<DbId, Changes>,
    /// About how much memory the saved records take.
    pub saved_bytes: usize,
    /// In a backup of a linked database, the numbers in the key where its unread tombstones start.
    pub next_tombstone: Option<[u64; 4]>,
}

/// The kind of item that comes next.
enum Stage {
    Header,
    Database,
    /// The records after this LMDB key.
    Records(Vec<u8>),
}

impl Snapshot {
    pub fn new(position: Position, unread: VecDeque<Database>) -> Self {
        let saved = unread.iter().map(|database| (database.id, Changes::new())).collect();
        let count = unread.len() as u32;
        Self {
            position,
            count,
            unread,
            stage: Stage::Header,
            saved,
            saved_bytes: 0,
            next_tombstone: None,
        }
    }

    /// Whether some of `db` is yet to be read.
    pub fn needs(&self, db: DbId) -> bool {
        self.saved.contains_key(&db)
    }

    /// The database that the last item belongs to.
    pub fn reading(&self) -> Option<DbId> {
        self.unread.front().map(|database| database.id)
    }

    /// Saves the old records of `db` too, for [`Self::saved`], though `db` is never read.
    pub fn watch(&mut self, db: DbId) {
        self.saved.entry(db).or_default();
    }

    /// What the unread records of `db` were when the snapshot began, if they have changed since.
    pub fn saved(&self, db: DbId) -> Option<&Changes> {
        self.saved.get(&db)
    }

    /// Saves the `old` contents of a record that is about to change, if they are still needed.
    pub fn preserve(&mut self, db: DbId, lmdb_key: &[u8], old: Option<&[u8]>) {
        let is_first = self.unread.front().is_some_and(|database| database.id == db);
        let is_read =
            is_first && matches!(&self.stage, Stage::Records(last) if lmdb_key <= &last[..]);
        if let Some(saved) =
            self.saved.get_mut(&db).filter(|it| !is_read && !it.contains_key(lmdb_key))
        {
            self.saved_bytes += memory_for(lmdb_key, old);
            saved.insert(lmdb_key.into(), old.map(Into::into));
        }
    }

    /// The next item. The last is [`Item::End`].
    pub fn next(&mut self, tables: &impl Tables) -> Result<Item, Fault> {
        loop {
            match (std::mem::replace(&mut self.stage, Stage::Database), self.unread.front()) {
                (Stage::Header, _) => return Ok(Item::header(self.position)),
                (_, None) => return Ok(Item::End { databases: self.count }),
                (Stage::Database, Some(database)) => {
                    self.stage = Stage::Records(Vec::new());
                    return Ok(Item::Database { database: database.clone() });
                }
                (Stage::Records(last), Some(database)) => {
                    let entries = self.read_slice(tables, database.id, &last)?;
                    if let Some((last, _)) = entries.last_key_value() {
                        self.stage = Stage::Records(last.clone());
                        return self.unpack(entries);
                    }
                    let done = self.unread.pop_front().expect("the match has found a database");
                    self.saved.remove(&done.id);
                    if (done.records, done.checksum) != (0, 0) {
                        let why = format!("the records of {:?} fail its checksum", done.name);
                        return Err(Fault::Tables(why));
                    }
                }
            }
        }
    }

    /// The next records as of the snapshot. One that was created later may be among them, as
    /// `None`.
    fn read_slice(
        &mut self,
        tables: &impl Tables,
        db: DbId,
        after: &[u8],
    ) -> Result<Changes, Fault> {
        let saved = self.saved.get_mut(&db).expect("a database is being read");
        let (mut entries, mut bytes) = (Changes::new(), 0);
        let mut add = |lmdb_key: Vec<u8>, entry: Option<Vec<u8>>| {
            bytes += memory_for(&lmdb_key, entry.as_deref());
            entries.insert(lmdb_key, entry);
            if bytes < SLICE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        // Adds the saved records up to the table's `current` one, and then that one unless a saved
        // record replaces it. At the end of the table, it adds all saved records that are left.
        let mut merge = |current: Option<(&[u8], &[u8])>| {
            while let Some(old) = saved.first_entry()
                && current.is_none_or(|(lmdb_key, _)| &old.key()[..] <= lmdb_key)
            {
                let (lmdb_key, entry) = old.remove_entry();
                self.saved_bytes -= memory_for(&lmdb_key, entry.as_deref());
                let replaces = current.is_some_and(|current| current.0 == lmdb_key);
                add(lmdb_key, entry)?;
                if replaces {
                    return ControlFlow::Continue(());
                }
            }
            current.map_or(ControlFlow::Continue(()), |(lmdb_key, entry)| {
                add(lmdb_key.into(), Some(entry.into()))
            })
        };
        let mut flow = ControlFlow::Continue(());
        tables.scan(db, after, &mut |lmdb_key, entry| {
            flow = merge(Some((lmdb_key, entry)));
            flow
        })?;
        if flow.is_continue() {
            let _ = merge(None);
        }
        Ok(entries)
    }

    /// Checks the records, and subtracts them from what their database has yet to supply.
    fn unpack(&mut self, entries: Changes) -> Result<Item, Fault> {
        let database = self.unread.front_mut().expect("a database is being read");
        let mut records = Vec::with_capacity(entries.len());
        for (lmdb_key, entry) in
            entries.iter().filter_map(|(lmdb_key, it)| Some((lmdb_key, it.as_ref()?)))
        {
            let stored = StoredRecord::unpack(lmdb_key, entry).ok_or_else(Fault::bad_record)?;
            database.records = database.records.wrapping_sub(1);
            database.checksum = database.checksum.wrapping_sub(stored.checksum);
            let [key, value] = [stored.key, stored.value].map(Bytes::copy_from_slice);
            records.push(Record { key, value, version: stored.version });
        }
        Ok(Item::Records { records })
    }
}

/// About how much memory a record takes.
fn memory_for(lmdb_key: &[u8], entry: Option<&[u8]>) -> usize {
    const OVERHEAD: usize = 64;
    OVERHEAD + lmdb_key.len() + entry.map_or(0, <[u8]>::len)
}
