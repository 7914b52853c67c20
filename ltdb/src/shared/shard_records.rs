//! A shard's records, for a daemon that has the shard locked exclusively.
//!
//! The records lie in the shard's file. A change that finds no room there *spills* to the heap,
//! where it hides what the file has. Clients are kept out until all of the spill is in the file.

use std::collections::BTreeMap;
use std::mem;
use std::ops::{Bound, ControlFlow};

use super::cell::{self, Rewrite};
use super::entry::{self, LmdbKey};
use super::epoch::Purpose;
use super::shard_file::{BATCH_BYTES, ShardFile};
use crate::record::{Change, Key, Record};
use crate::store::Cursor;

/// A shard's records.
#[derive(Default)]
pub struct ShardRecords {
    /// The file. There is none while the ramdisk has no room even for an empty one.
    pub file: Option<ShardFile>,
    /// The spilled entries, by LMDB key. `None` stands for an entry that is removed.
    spill: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    spilled_bytes: usize,
}

impl ShardRecords {
    /// Whether the file has everything, so that clients may use it.
    pub fn is_shareable(&self) -> bool {
        self.file.is_some() && self.spill.is_empty()
    }

    /// About how much of the file the spilled entries will take.
    pub fn spilled_bytes(&self) -> usize {
        self.spilled_bytes
    }

    /// Commits the open transaction, if there is one.
    pub fn commit(&mut self) {
        if let Some(file) = &mut self.file {
            file.commit();
        }
    }

    pub fn has_room(&mut self, bytes: usize) -> bool {
        self.spill.is_empty()
            && self.file.as_mut().is_some_and(|file| file.make_room(bytes, Purpose::Admit))
    }

    /// How many records there are. One that is on the heap as well as in the file counts twice.
    pub fn count(&self) -> usize {
        let in_file = self
            .file
            .as_ref()
            .map_or(0, |ShardFile { epoch, .. }| epoch.entries(&epoch.env.stats()));
        let on_heap = self.spill.values().flatten().count();
        (in_file + on_heap).saturating_sub(self.spill.len() - on_heap)
    }

    pub fn cell(&mut self, key: &Key) -> Option<&mut [u8]> {
        let spilled =
            if self.spill.is_empty() { None } else { self.spill.get_mut(&*LmdbKey::of(key)) };
        let entry = match spilled {
            Some(entry) => entry.as_deref_mut()?,
            None => self.file.as_mut()?.entry(key)?,
        };
        let range = entry::cell_range(key, entry.len());
        Some(&mut entry[range])
    }

    pub fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        self.cell(key).map(|cell| cell::read(cell))
    }

    /// Makes a change, and returns whether it has left a vacant record.
    pub fn apply(&mut self, key: &Key, change: &Change) -> bool {
        let cell = self.cell(key);
        let old = cell.as_deref().map(cell::read).unwrap_or_default();
        let Some(rewrite) = Rewrite::new(&old, change) else {
            if cell.is_some() && *change == Change::Remove {
                self.store(key, None);
            }
            return false;
        };
        if cell.as_ref().is_some_and(|cell| rewrite.fits(cell.len())) {
            rewrite.apply(cell.expect("the cell exists"));
        } else if self.move_large_cell(key, &rewrite) {
            rewrite.apply(self.cell(key).expect("the cell exists"));
        } else {
            let entry = entry::build(key, &self.get(key).unwrap_or_default(), &rewrite);
            self.store(key, Some(entry));
        }
        rewrite.leaves_vacant()
    }

    /// Gives a large record the new cell that `rewrite` needs, if it keeps its contents. Building
    /// that on the heap would take several times as long. Returns whether it did.
    fn move_large_cell(&mut self, key: &Key, rewrite: &Rewrite) -> bool {
        let unmoved = rewrite.unmoved().filter(|&len| len > BATCH_BYTES && self.spill.is_empty());
        let file = self.file.as_mut().zip(unmoved);
        file.is_some_and(|(file, unmoved)| file.move_cell(key, unmoved, rewrite.size_with_spare()))
    }

    fn store(&mut self, key: &Key, entry: Option<Vec<u8>>) {
        let lmdb_key = LmdbKey::of(key);
        let old = self.file.as_mut().and_then(|file| file.find(key)).map(|entry| entry.len);
        let stored = old.is_none() && entry.is_none()
            || self.file.as_mut().is_some_and(|file| file.store(&lmdb_key, old, entry.as_deref()));
        self.unspill(&lmdb_key);
        if !stored {
            self.add_to_spill(&lmdb_key, entry);
        }
    }

    fn add_to_spill(&mut self, lmdb_key: &[u8], entry: Option<Vec<u8>>) {
        self.spilled_bytes += size_in_file(lmdb_key, entry.as_deref());
        self.spill.insert(lmdb_key.to_vec(), entry);
    }

    fn unspill(&mut self, lmdb_key: &[u8]) {
        if let Some(entry) = self.spill.remove(lmdb_key) {
            self.spilled_bytes -= size_in_file(lmdb_key, entry.as_deref());
        }
    }

    /// Adds an entry from the shard's previous file, unless a spilled change hides it. Such entries
    /// must come in the order of their keys.
    pub fn copy_in(&mut self, lmdb_key: &[u8], entry: &[u8]) {
        match self.spill.get(lmdb_key) {
            Some(Some(_)) => {}
            Some(None) => self.unspill(lmdb_key),
            None if self.file.as_mut().is_some_and(|file| file.append(lmdb_key, entry)) => {}
            None => self.add_to_spill(lmdb_key, Some(entry.to_vec())),
        }
    }

    /// Moves up to `count` entries from the heap to the file. Returns whether more may follow.
    pub fn drain_spill(&mut self, count: usize) -> bool {
        let Some(file) = &mut self.file else { return false };
        for _ in 0..count {
            let Some(next) = self.spill.first_entry() else { return false };
            let old = file.len_of(next.key());
            if !file.store(next.key(), old, next.get().as_deref()) {
                return false;
            }
            self.spilled_bytes -= size_in_file(next.key(), next.get().as_deref());
            if next.remove().is_some_and(|entry| entry.len() > BATCH_BYTES) {
                break;
            }
        }
        true
    }

    /// See [`crate::Store::scan`].
    pub fn scan(
        &mut self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        // A record that gets a guard may need a new cell, which has to wait for the walk to end.
        let mut outgrown = Vec::new();
        let start = mem::take(&mut cursor.0);
        let flow = self.walk(&start, |lmdb_key, entry| {
            let (key, cell) = entry::split(lmdb_key, entry);
            let old = cell::read(cell);
            let mut record = old;
            let flow = visit(key, &mut record);
            if record.header != old.header {
                let change = Change::Header(record.header);
                match Rewrite::new(&old, &change).filter(|rewrite| rewrite.fits(cell.len())) {
                    Some(rewrite) => rewrite.apply(cell),
                    None => outgrown.push((key.db, key.bytes.to_vec(), change)),
                }
            }
            flow.map_break(|()| lmdb_key.to_vec())
        });
        for (db, bytes, change) in outgrown {
            self.apply(&Key::new(db, &bytes), &change);
        }
        let finished = flow.is_continue();
        cursor.0 = flow.break_value().unwrap_or(start);
        finished
    }

    /// Visits the entries after `start` in the order of their keys, in the file and the spill
    /// alike.
    fn walk<B>(
        &mut self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &mut [u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let rest = (Bound::Excluded(start), Bound::Unbounded);
        let mut spill = self.spill.range_mut::<[u8], _>(rest).peekable();
        if let Some(file) = &mut self.file {
            file.walk(start, |lmdb_key, entry| {
                let mut hidden = false;
                while let Some((other, entry)) = spill.next_if(|(other, _)| &other[..] <= lmdb_key)
                {
                    hidden = other == lmdb_key;
                    if let Some(entry) = entry {
                        visit(other, entry)?;
                    }
                }
                if hidden { ControlFlow::Continue(()) } else { visit(lmdb_key, entry) }
            })?;
        }
        spill.try_for_each(|(lmdb_key, entry)| match entry {
            Some(entry) => visit(lmdb_key, entry),
            None => ControlFlow::Continue(()),
        })
    }
}

/// About how much of a file an entry takes. A small one may lie in a leaf that is half empty.
fn size_in_file(lmdb_key: &[u8], entry: Option<&[u8]>) -> usize {
    entry.map_or(0, |entry| {
        let size = lmdb_key.len() + entry.len();
        size + size.min(4096)
    })
}
