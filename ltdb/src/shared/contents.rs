//! A shard's records, for a daemon that has the shard to itself.
//!
//! They lie in the shard's file. A change that finds no room there is kept on the heap, where it
//! hides what the file has, and clients are kept out until it has been moved in.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::mem;
use std::ops::{Bound, ControlFlow};
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{self, Name};
use super::epoch::{Epoch, Purpose};
use super::leaf::Gap;
use super::pages::{Extent, Place, Reader, Writer};
use super::slot::{self, Rewrite};
use crate::{Change, Cursor, Key, Record};

/// A transaction is committed once it may have taken this much, which bounds the room kept ahead.
const BATCH: usize = 256 << 10;

/// An epoch, as the daemon has it open. Its methods are for use from inside the shard only.
pub struct Tree {
    pub epoch: Epoch,
    reader: Reader,
    batch: Option<Batch>,
    /// The last key that was searched for, and its entry. The core reads a record, then changes it.
    last: Option<Option<Place>>,
    last_name: Vec<u8>,
    /// The leaf and the gap, if that entry was just put in one. The memo does not know of it yet,
    /// so it may still change its size.
    last_gap: Option<(Place, Gap)>,
}

/// The changes since the last commit.
struct Batch {
    writer: Writer,
    before: Extent,
    /// The most that they can have taken in new pages.
    cost: usize,
}

impl Tree {
    pub fn new(epoch: Epoch) -> Self {
        // SAFETY: it is used only from inside, and is refreshed before each use.
        let reader = unsafe { Reader::new(&epoch.pages) };
        Self { epoch, reader, batch: None, last: None, last_name: Vec::new(), last_gap: None }
    }

    fn find(&mut self, key: &Key) -> Option<Place> {
        if let Some(found) = self.last.filter(|_| entry::spells(&self.last_name, key)) {
            return found;
        }
        let found = match &mut self.batch {
            Some(batch) => batch.writer.find(&Name::of(key)),
            // SAFETY: we are inside, with no transaction open.
            None => match unsafe { self.epoch.recall(key) } {
                None => self.epoch.search(&mut self.reader, key),
                recalled => return recalled,
            },
        };
        self.last_name.clear();
        self.last_name.extend_from_slice(&key.db.0.to_be_bytes());
        self.last_name.extend_from_slice(key.bytes);
        (self.last, self.last_gap) = (Some(found), None);
        found
    }

    fn entry(&mut self, key: &Key) -> Option<&mut [u8]> {
        let place = self.find(key)?;
        // SAFETY: we are alone in the shard, and the borrow of `self` rules out a transaction.
        Some(unsafe { self.epoch.pages.bytes_mut(place) })
    }

    fn extent(&self) -> Extent {
        self.batch.as_ref().map_or_else(|| self.epoch.pages.extent(), |batch| batch.before)
    }

    /// Makes sure that one more change, of `bytes`, can be committed.
    fn make_room(&mut self, bytes: usize, purpose: Purpose) -> bool {
        if let Some(Batch { before, cost, .. }) = &self.batch {
            let all = bytes.saturating_add(cost + before.path);
            if *cost < BATCH && self.epoch.make_room(before, all, purpose) {
                return true;
            }
            // The cost is a bound, and far too high as a rule. A commit shows the true one.
            self.commit();
        }
        let extent = self.extent();
        self.epoch.make_room(&extent, bytes.saturating_add(extent.path), purpose)
    }

    /// The open transaction, charged with `cost`, for which room has been made.
    fn writer(&mut self, cost: usize) -> &mut Writer {
        self.last = None;
        let batch = self.batch.get_or_insert_with(|| {
            let before = self.epoch.pages.extent();
            // SAFETY: we are alone until `commit`, and borrows of the map are borrows of `self`.
            Batch { writer: unsafe { self.epoch.write(&before) }, before, cost: 0 }
        });
        batch.cost += cost;
        &mut batch.writer
    }

    /// Stores the entry that was last searched for, if it is new and its leaf has room.
    fn slip_in(&mut self, name: &[u8], entry: &[u8]) -> Option<()> {
        let old = self.last.filter(|_| self.batch.is_none() && self.last_name == name)?;
        let pages = &self.epoch.pages;
        let (leaf, gap) = if old.is_some() {
            self.last_gap?
        } else {
            let (leaf, next) = self.reader.leaf_after(name)?;
            // SAFETY: we are alone in the shard, with no transaction open.
            (leaf, Gap::new(unsafe { pages.bytes(leaf) }, next)?)
        };
        // SAFETY: the same, and the borrow of `self` rules out any other of the map.
        let within = gap.fill(unsafe { pages.bytes_mut(leaf) }, name, entry)?;
        let place = Place { offset: leaf.offset + within.offset, ..within };
        (self.last, self.last_gap) = (Some(Some(place)), Some((leaf, gap)));
        self.epoch.control.uncounted.fetch_add(old.is_none().into(), Relaxed);
        self.epoch.account(name, old.map(|old| old.len), Some(entry.len()));
        Some(())
    }

    /// Replaces or removes the entry called `name`, which has `old` bytes, if there is room.
    fn store(&mut self, name: &[u8], old: Option<usize>, entry: Option<&[u8]>) -> bool {
        if entry.and_then(|entry| self.slip_in(name, entry)).is_some() {
            return true;
        }
        let new = entry.map(<[u8]>::len);
        let purpose = if new < old { Purpose::Shrink } else { Purpose::Finish };
        if !self.make_room(new.unwrap_or(0), purpose) {
            return false;
        }
        let writer = self.writer(self.extent().path + new.unwrap_or(0));
        match entry {
            Some(entry) => writer.put(name, entry, false),
            None => writer.delete(name),
        }
        self.epoch.account(name, old, new);
        true
    }

    /// Adds an entry whose name comes after all others, if there is room.
    fn append(&mut self, name: &[u8], entry: &[u8]) -> bool {
        // Such entries all go down one path. Each fills at least half of what it takes of a leaf,
        // or has pages to itself.
        let path = self.extent().path;
        let cost = (3 * (name.len() + entry.len() + 16)).min(entry.len() + path);
        if !self.make_room(cost, Purpose::Finish) {
            return false;
        }
        let first = if self.batch.is_none() { path } else { 0 };
        self.writer(first + cost).put(name, entry, true);
        self.epoch.account(name, None, Some(entry.len()));
        true
    }

    fn len_of(&mut self, name: &[u8]) -> Option<usize> {
        let entry = match &mut self.batch {
            Some(batch) => batch.writer.find(name),
            None => {
                self.reader.refresh();
                self.reader.find(name).map(|(entry, _)| entry)
            }
        };
        entry.map(|entry| entry.len)
    }

    fn commit(&mut self) {
        self.last = None;
        if let Some(batch) = self.batch.take() {
            batch.writer.commit();
        }
    }
}

/// A shard's records.
#[derive(Default)]
pub struct Contents {
    /// There is none while the ramdisk has no room even for an empty one.
    pub tree: Option<Tree>,
    /// Entries by name. `None` stands for one that is removed.
    spill: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Contents {
    /// Whether the file has everything, so that clients may use it.
    pub fn is_shareable(&self) -> bool {
        self.tree.is_some() && self.spill.is_empty()
    }

    /// Ends the open transaction, and forgets where records lie.
    pub fn commit(&mut self) {
        if let Some(tree) = &mut self.tree {
            tree.commit();
        }
    }

    pub fn has_room(&mut self, bytes: usize) -> bool {
        self.spill.is_empty()
            && self.tree.as_mut().is_some_and(|t| t.make_room(bytes, Purpose::Admit))
    }

    /// How many records there are. One that is on the heap as well as in the file counts twice.
    pub fn records(&self) -> usize {
        let in_file =
            self.tree.as_ref().map_or(0, |Tree { epoch, .. }| epoch.entries(&epoch.pages.extent()));
        let on_heap = self.spill.values().flatten().count();
        (in_file + on_heap).saturating_sub(self.spill.len() - on_heap)
    }

    fn slot(&mut self, key: &Key) -> Option<&mut [u8]> {
        let spilled =
            if self.spill.is_empty() { None } else { self.spill.get_mut(&*Name::of(key)) };
        let entry = match spilled {
            Some(entry) => entry.as_deref_mut()?,
            None => self.tree.as_mut()?.entry(key)?,
        };
        let range = entry::slot_range(key, entry.len());
        Some(&mut entry[range])
    }

    pub fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        self.slot(key).map(|slot| slot::read(slot))
    }

    /// Makes a change, and says whether it has left a vacant record.
    pub fn apply(&mut self, key: &Key, change: &Change) -> bool {
        let slot = self.slot(key);
        let old = slot.as_deref().map(slot::read).unwrap_or_default();
        let Some(rewrite) = Rewrite::new(&old, change) else {
            if slot.is_some() && *change == Change::Remove {
                self.store(key, None);
            }
            return false;
        };
        if slot.as_ref().is_some_and(|slot| rewrite.suits(slot.len())) {
            rewrite.apply(slot.expect("it suits"));
        } else {
            let entry = entry::build(key, &old, &rewrite, rewrite.ample_size());
            self.store(key, Some(entry));
        }
        rewrite.leaves_vacant()
    }

    fn store(&mut self, key: &Key, entry: Option<Vec<u8>>) {
        let name = Name::of(key);
        let old = self.tree.as_mut().and_then(|tree| tree.find(key)).map(|entry| entry.len);
        let stored = old.is_none() && entry.is_none()
            || self.tree.as_mut().is_some_and(|tree| tree.store(&name, old, entry.as_deref()));
        if stored {
            self.spill.remove(&*name);
        } else {
            self.spill.insert(name.to_vec(), entry);
        }
    }

    /// Takes in an entry from the shard's previous file. They come in the order of their names.
    pub fn inherit(&mut self, name: &[u8], entry: &[u8]) {
        match self.spill.get(name) {
            Some(Some(_)) => {}
            Some(None) => drop(self.spill.remove(name)),
            None if self.tree.as_mut().is_some_and(|tree| tree.append(name, entry)) => {}
            None => drop(self.spill.insert(name.to_vec(), Some(entry.to_vec()))),
        }
    }

    /// Moves up to `count` entries from the heap to the file. It says whether more may follow.
    pub fn drain(&mut self, count: usize) -> bool {
        let Some(tree) = &mut self.tree else { return false };
        for _ in 0..count {
            let Some(next) = self.spill.first_entry() else { return false };
            let old = tree.len_of(next.key());
            if !tree.store(next.key(), old, next.get().as_deref()) {
                return false;
            }
            if next.remove().is_some_and(|entry| entry.len() > BATCH) {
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
        // A record that gets a guard may need a new slot, which has to wait for the walk to end.
        let mut outgrown = Vec::new();
        let start = mem::take(&mut cursor.0);
        let flow = self.walk(&start, |name, entry| {
            let (key, slot) = entry::split(name, entry);
            let old = slot::read(slot);
            let mut record = old;
            let flow = visit(key, &mut record);
            if record.header != old.header {
                let change = Change::Header(record.header);
                match Rewrite::new(&old, &change).filter(|rewrite| rewrite.suits(slot.len())) {
                    Some(rewrite) => rewrite.apply(slot),
                    None => outgrown.push((key.db, key.bytes.to_vec(), change)),
                }
            }
            flow.map_break(|()| name.to_vec())
        });
        for (db, bytes, change) in outgrown {
            self.apply(&Key::new(db, &bytes), &change);
        }
        let finished = flow.is_continue();
        cursor.0 = flow.break_value().unwrap_or(start);
        finished
    }

    /// Visits the entries after `start` in the order of their names, be they in the file or not.
    fn walk<B>(
        &mut self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &mut [u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.commit();
        let rest = (Bound::Excluded(start), Bound::Unbounded);
        let mut spill = self.spill.range_mut::<[u8], _>(rest).peekable();
        if let Some(Tree { epoch, reader, .. }) = &mut self.tree {
            reader.refresh();
            let mut next = reader.after(start);
            while let Some((name, entry)) = next {
                let (name, mut hidden) = (reader.name(name), false);
                while let Some((other, entry)) = spill.next_if(|(other, _)| &other[..] <= name) {
                    hidden = other == name;
                    entry
                        .as_mut()
                        .map_or(ControlFlow::Continue(()), |entry| visit(other, entry))?;
                }
                if !hidden {
                    // SAFETY: we are alone in the shard, and no transaction runs during the walk.
                    visit(name, unsafe { epoch.pages.bytes_mut(entry) })?;
                }
                next = reader.advance();
            }
        }
        spill.try_for_each(|(name, entry)| match entry {
            Some(entry) => visit(name, entry),
            None => ControlFlow::Continue(()),
        })
    }
}
