//! A client's bypass to a persistent database, which can only read.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, KeyHash};

use super::control::{ControlPage, LAYOUT, SLOT_COUNT, load, span};
use super::stored::{self, StoredRecord};
use super::tree::Tree;
use crate::clock::now;
use crate::guarded::Guarded;

/// How many commits may overtake one read before it is left to the daemon.
const TRIES: usize = 4;

/// Reads one database, with no system call and no write to shared memory.
pub struct Reader {
    db: DbId,
    control: ControlPage,
    map: Guarded,
    slot: usize,
    serial: u64,
}

impl Reader {
    /// Maps the files at `location`, if this process may read them.
    pub fn open(db: DbId, location: &Location) -> io::Result<Self> {
        let control = File::open(OsStr::from_bytes(&location.board))?;
        let file = File::open(OsStr::from_bytes(&location.file))?;
        let (slot, serial) = (location.slot as usize, location.serial);
        let same_owner = control.metadata()?.uid() == file.metadata()?.uid();
        if location.layout != LAYOUT || slot >= SLOT_COUNT || !same_owner {
            return Err(ErrorKind::InvalidData.into());
        }
        let control = ControlPage::open(&control)?;
        let map = Guarded::read_only(&file, span(load(control.slot(slot).len) as usize))?;
        Ok(Self { db, control, map, slot, serial })
    }

    /// Whether the file has been replaced or cut short, or has outgrown its mapping, so that the
    /// database must be located again.
    pub fn is_retired(&self) -> bool {
        let slot = self.control.slot(self.slot);
        load(slot.serial) != self.serial
            || load(slot.len) > self.map.mapping().size() as u64
            || self.map.has_lost_pages()
    }

    /// Passes the record for `key`, or its absence, to `read`. Returns `None` if the bypass cannot
    /// tell, and the caller must ask the daemon.
    pub fn fetch<T>(&self, key: &[u8], read: impl FnOnce(Option<StoredRecord>) -> T) -> Option<T> {
        // While the lease lasts, a commit is seen nowhere before its keys are blocked here, and
        // they are unblocked only once its root is published. So the root that is read next is new
        // enough.
        let lease = self.control.readable_until();
        if self.control.is_blocked(KeyHash::of(self.db, key)) {
            return None;
        }
        let (lmdb_key, mut entry) = (stored::lmdb_key(key), Vec::new());
        let found = (0..TRIES).find_map(|_| self.look_up(&lmdb_key, &mut entry))?;
        let record = if found { Some(StoredRecord::unpack(&lmdb_key, &entry)?) } else { None };
        // The clock is read last, since this process may have been paused anywhere.
        (now() < lease).then(|| read(record))
    }

    /// Copies out an entry, and returns whether there is one. `None` means that a commit overtook
    /// the read, or that the file is damaged or replaced.
    fn look_up(&self, lmdb_key: &[u8], entry: &mut Vec<u8>) -> Option<bool> {
        let slot = self.control.slot(self.slot);
        let (root, len) = (load(slot.root), load(slot.len) as usize);
        // If the slot has passed to another file, its length could lead beyond the end of this one.
        if self.is_retired() {
            return None;
        }
        let map = self.map.mapping();
        let found =
            Tree::new(map, len.min(map.size()))?.get(root as u32, lmdb_key, usize::MAX, entry);
        fence(Acquire);
        found.filter(|_| load(slot.root) == root && !self.is_retired())
    }
}
