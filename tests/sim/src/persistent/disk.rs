//! A simulated disk that loses what was not synced, and the tables that readers see.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Bound::{Excluded, Unbounded};
use std::rc::Rc;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ctdb_replica::disk::{Files, Tables};
use fastrand::Rng;
use ltdb::persistent::{Changes, EntryVisitor};

const SECTOR: usize = 512;

/// One machine's disk and shared memory.
#[derive(Clone, Default)]
pub struct Machine {
    files: BTreeMap<String, File>,
    /// The process dies after this many more changes to the disk.
    pub crash_after: Option<u32>,
    /// Whether files cannot grow.
    pub is_full: bool,
    /// Whether files cannot grow, though `check_room` finds room.
    pub is_over_quota: bool,
    /// The most bytes that `check_room` finds room for.
    pub room: Option<usize>,
    /// Whether the next sync of a log fails, and forgets what it had to write, as Linux does.
    pub fails_sync: bool,
    /// Whether the next write to a table finds its file missing.
    pub loses_table: bool,
    /// The syncs since this was last reset.
    pub syncs: u32,
    /// The bytes that were copied out of the tables.
    pub copied: usize,
    pub tables: BTreeMap<DbId, BTreeMap<Vec<u8>, Vec<u8>>>,
    /// The keys that the bypass may not read. `None` stands for all.
    pub held: BTreeSet<Option<KeyHash>>,
    /// The incarnation whose clients may read by bypass.
    pub current: Option<Incarnation>,
    pub lease: (Incarnation, Time),
}

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    /// What is on the disk. `None` until the file is first synced.
    durable: Option<Vec<u8>>,
    /// The sectors that the next sync writes.
    dirty: BTreeSet<usize>,
}

impl Machine {
    /// Each sector, each file's length, and each new file is as it was last synced, or as it is
    /// now.
    pub fn lose_power(&mut self, random: &mut Rng) {
        self.files.retain(|_, file| file.durable.is_some() || random.bool());
        for File { cached, durable, dirty } in self.files.values_mut() {
            let mut left = durable.take().unwrap_or_default();
            if random.bool() {
                left.resize(cached.len(), 0);
            }
            let odds = random.u8(..=4);
            let written = std::mem::take(dirty).into_iter().filter(|_| random.u8(..4) < odds);
            write_back(written, cached, &mut left);
            (*cached, *durable) = (left.clone(), Some(left));
        }
    }

    /// Counts a change to the disk, and fails it if the process is to die first.
    fn count_change(&mut self) -> io::Result<&mut Self> {
        self.crash_after = self.crash_after.map(|left| left.saturating_sub(1));
        if self.crash_after == Some(0) {
            Err(io::Error::other("the process is dead"))
        } else {
            Ok(self)
        }
    }

    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        self.files.get_mut(name).ok_or(ErrorKind::NotFound.into())
    }
}

fn write_back(sectors: impl IntoIterator<Item = usize>, cached: &[u8], durable: &mut [u8]) {
    let len = cached.len().min(durable.len());
    for start in sectors.into_iter().map(|sector| sector * SECTOR).filter(|&start| start < len) {
        let range = start..len.min(start + SECTOR);
        durable[range.clone()].copy_from_slice(&cached[range]);
    }
}

/// A handle to a machine, which is both the files and the tables of its replica.
#[derive(Clone, Default)]
pub struct SimDisk(pub Rc<RefCell<Machine>>);

impl Files for SimDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().files.keys().cloned().collect())
    }

    fn read(&mut self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut disk = self.0.borrow_mut();
        let rest = disk.file(name)?.cached.get(offset as usize..).unwrap_or_default();
        Ok(rest[..len.min(rest.len())].into())
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut disk = self.0.borrow_mut();
        let (is_full, end) = (disk.is_full || disk.is_over_quota, offset as usize + bytes.len());
        let File { cached, dirty, .. } = disk.count_change()?.files.entry(name.into()).or_default();
        let start = cached.len().min(offset as usize);
        if end > cached.len() {
            if is_full {
                return Err(ErrorKind::StorageFull.into());
            }
            cached.resize(end, 0);
        }
        cached[offset as usize..end].copy_from_slice(bytes);
        dirty.extend(start / SECTOR..end.div_ceil(SECTOR));
        Ok(())
    }

    fn truncate(&mut self, name: &str, len: u64) -> io::Result<()> {
        let mut disk = self.0.borrow_mut();
        disk.count_change()?.files.entry(name.into()).or_default().cached.truncate(len as usize);
        Ok(())
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        let mut disk = self.0.borrow_mut();
        disk.syncs += 1;
        let fails = name.starts_with("log-") && std::mem::take(&mut disk.fails_sync);
        let File { cached, durable, dirty } = disk.count_change()?.file(name)?;
        let dirty = std::mem::take(dirty);
        if fails {
            return Err(io::Error::other("the sync has failed"));
        }
        let durable = durable.get_or_insert_default();
        durable.resize(cached.len(), 0);
        write_back(dirty, cached, durable);
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let mut disk = self.0.borrow_mut();
        let mut file = disk.count_change()?.files.remove(from).ok_or(ErrorKind::NotFound)?;
        file.durable.get_or_insert_default();
        disk.files.insert(to.into(), file);
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.0.borrow_mut().count_change().map(|disk| drop(disk.files.remove(name)))
    }

    fn check_room(&mut self, bytes: usize) -> io::Result<()> {
        let disk = self.0.borrow();
        let is_short = disk.is_full || disk.room.is_some_and(|room| room < bytes);
        if is_short { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl Tables for SimDisk {
    fn clear(&mut self) {
        self.0.borrow_mut().tables.clear();
    }

    fn admit(&mut self, db: DbId, _: &[u32]) -> io::Result<()> {
        self.0.borrow_mut().tables.entry(db).or_default();
        Ok(())
    }

    fn remove(&mut self, db: DbId, replaces: Option<DbId>) {
        let tables = &mut self.0.borrow_mut().tables;
        let table = tables.remove(&db);
        tables.extend(replaces.zip(table));
    }

    fn check(&self, _: DbId) -> io::Result<()> {
        Ok(())
    }

    fn get(&self, db: DbId, name: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
        let mut machine = self.0.borrow_mut();
        let entry = machine.tables[&db].get(name).map(|it| it[..limit.min(it.len())].to_vec());
        machine.copied += entry.as_ref().map_or(0, Vec::len);
        Ok(entry)
    }

    fn scan(&self, db: DbId, after: &[u8], visit: &mut EntryVisitor) -> io::Result<()> {
        let machine = self.0.borrow();
        let mut entries = machine.tables[&db].range::<[u8], _>((Excluded(after), Unbounded));
        let _ = entries.try_for_each(|(name, entry)| visit(name, entry));
        Ok(())
    }

    fn write(&mut self, db: DbId, changes: &Changes) -> io::Result<()> {
        let mut machine = self.0.borrow_mut();
        if std::mem::take(&mut machine.loses_table) {
            return Err(ErrorKind::NotFound.into());
        }
        let table = machine.tables.get_mut(&db).expect("the replica has created the table");
        for (name, entry) in changes {
            table.remove(name);
            table.extend(entry.clone().map(|entry| (name.clone(), entry)));
        }
        Ok(())
    }

    fn locate(&self, _: DbId) -> Option<Location> {
        None
    }

    fn hold(&mut self, key: Option<KeyHash>) {
        self.0.borrow_mut().held.insert(key);
    }

    fn release(&mut self) {
        self.0.borrow_mut().held.clear();
    }

    fn set_current(&mut self, incarnation: Option<Incarnation>) {
        self.0.borrow_mut().current = incarnation;
    }

    fn lease(&self, incarnation: Incarnation) -> Time {
        let (of, lease) = self.0.borrow().lease;
        if of == incarnation { lease } else { Time::ZERO }
    }
}
