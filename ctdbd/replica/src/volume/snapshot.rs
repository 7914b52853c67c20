//! The databases as of one transaction, read in slices while later ones are applied.
//!
//! It holds no LMDB transaction, which would keep pages from being reused. Instead it is told of
//! each change, and remembers the old entry until it has read past it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ltdb::persistent::Changes;

use super::SLICE;
use super::state::unpack;
use crate::disk::{Fault, Tables};
use crate::format::{Database, Item, Position, Record};

pub struct Snapshot {
    position: Position,
    databases: u32,
    /// Those that are yet to be read, each with the count and checksum of what is left of it.
    left: VecDeque<Database>,
    stage: Stage,
    /// By database, what the entries ahead of the cursor were before they changed.
    before: BTreeMap<DbId, Changes>,
    /// The memory that they take.
    pub burden: usize,
}

enum Stage {
    Header,
    Database,
    /// The last name read.
    Records(Vec<u8>),
}

impl Snapshot {
    pub fn new(position: Position, databases: VecDeque<Database>) -> Self {
        let before = databases.iter().map(|database| (database.id, Changes::new())).collect();
        let count = databases.len() as u32;
        Self {
            position,
            databases: count,
            left: databases,
            stage: Stage::Header,
            before,
            burden: 0,
        }
    }

    /// Whether it has yet to read some of `db`.
    pub fn needs(&self, db: DbId) -> bool {
        self.before.contains_key(&db)
    }

    /// Hears that the entry called `name`, which is `old`, is about to change.
    pub fn preserve(&mut self, db: DbId, name: &[u8], old: Option<&[u8]>) {
        let is_first = self.left.front().is_some_and(|database| database.id == db);
        let is_read = is_first && matches!(&self.stage, Stage::Records(last) if name <= &last[..]);
        if let Some(before) =
            self.before.get_mut(&db).filter(|it| !is_read && !it.contains_key(name))
        {
            self.burden += weight(name, old);
            before.insert(name.into(), old.map(Into::into));
        }
    }

    /// The next item. The last is [`Item::End`].
    pub fn next(&mut self, tables: &impl Tables) -> Result<Item, Fault> {
        loop {
            match (std::mem::replace(&mut self.stage, Stage::Database), self.left.front()) {
                (Stage::Header, _) => return Ok(Item::header(self.position)),
                (_, None) => return Ok(Item::End { databases: self.databases }),
                (Stage::Database, Some(database)) => {
                    self.stage = Stage::Records(Vec::new());
                    return Ok(Item::Database { database: database.clone() });
                }
                (Stage::Records(last), Some(database)) => {
                    let entries = self.slice(tables, database.id, &last)?;
                    if let Some((last, _)) = entries.last_key_value() {
                        self.stage = Stage::Records(last.clone());
                        return self.count(entries);
                    }
                    let done = self.left.pop_front().expect("it was just seen");
                    self.before.remove(&done.id);
                    if (done.records, done.checksum) != (0, 0) {
                        let why = format!("the records of {:?} fail its checksum", done.name);
                        return Err(Fault::Tables(why));
                    }
                }
            }
        }
    }

    /// The next entries as they were. Those that were missing then may be among them, as `None`.
    fn slice(&mut self, tables: &impl Tables, db: DbId, after: &[u8]) -> Result<Changes, Fault> {
        let before = self.before.get_mut(&db).expect("it is being read");
        let (mut entries, mut bytes) = (Changes::new(), 0);
        let mut add = |name: Vec<u8>, entry: Option<Vec<u8>>| {
            bytes += weight(&name, entry.as_deref());
            entries.insert(name, entry);
            if bytes < SLICE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        // Merges the table with the old entries. With no name, it takes all that are left.
        let mut merge = |now: Option<(&[u8], &[u8])>| {
            while let Some(old) = before.first_entry()
                && now.is_none_or(|(name, _)| &old.key()[..] <= name)
            {
                let (name, entry) = old.remove_entry();
                self.burden -= weight(&name, entry.as_deref());
                let replaces = now.is_some_and(|now| now.0 == name);
                add(name, entry)?;
                if replaces {
                    return ControlFlow::Continue(());
                }
            }
            now.map_or(ControlFlow::Continue(()), |(name, entry)| {
                add(name.into(), Some(entry.into()))
            })
        };
        let mut flow = ControlFlow::Continue(());
        tables.scan(db, after, &mut |name, entry| {
            flow = merge(Some((name, entry)));
            flow
        })?;
        if flow.is_continue() {
            let _ = merge(None);
        }
        Ok(entries)
    }

    fn count(&mut self, entries: Changes) -> Result<Item, Fault> {
        let left = self.left.front_mut().expect("it is being read");
        let mut records = Vec::with_capacity(entries.len());
        for (name, entry) in entries.iter().filter_map(|(name, it)| Some((name, it.as_ref()?))) {
            let stored = unpack(name, entry)?;
            left.records = left.records.wrapping_sub(1);
            left.checksum = left.checksum.wrapping_sub(stored.checksum);
            let [key, value] = [stored.key, stored.value].map(Bytes::copy_from_slice);
            records.push(Record { key, value, version: stored.version });
        }
        Ok(Item::Records { records })
    }
}

fn weight(name: &[u8], entry: Option<&[u8]>) -> usize {
    const OVERHEAD: usize = 64;
    OVERHEAD + name.len() + entry.map_or(0, <[u8]>::len)
}
