//! The bypass to a persistent database.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, KeyHash};

use super::board::{ControlPage, SLOT_COUNT, load};
use super::stored::{self, StoredRecord};
use super::sys::Map;
use super::tree::Tree;
use super::{LAYOUT, MAX_FILE};
use crate::shared::now;

/// How many commits may overtake one read before it is left to the daemon.
const TRIES: usize = 4;

/// Reads one database, with no system call and no write to shared memory.
pub struct Reader {
    db: DbId,
    board: ControlPage,
    map: Map,
    slot: usize,
    serial: u64,
}

impl Reader {
    /// Maps the files at `location`, if this process may read them.
    pub fn open(db: DbId, location: &Location) -> io::Result<Self> {
        let board = File::open(OsStr::from_bytes(&location.board))?;
        let file = File::open(OsStr::from_bytes(&location.file))?;
        let (slot, serial) = (location.slot as usize, location.serial);
        let is_daemons = board.metadata()?.uid() == file.metadata()?.uid();
        if location.layout != LAYOUT || slot >= SLOT_COUNT || !is_daemons {
            return Err(ErrorKind::InvalidData.into());
        }
        let (board, map) = (ControlPage::open(&board)?, Map::new(&file, MAX_FILE, false)?);
        Ok(Self { db, board, map, slot, serial })
    }

    /// Whether the daemon has replaced the file, so that the database must be located again.
    pub fn is_retired(&self) -> bool {
        load(self.board.slot(self.slot).serial) != self.serial
    }

    /// Shows the record to `take`, or returns `None` if only the daemon can tell what it is.
    pub fn fetch<T>(&self, key: &[u8], take: impl FnOnce(Option<StoredRecord>) -> T) -> Option<T> {
        // While the lease lasts, a commit is seen nowhere before its keys are held here, and they
        // are released only when the board shows it. So the root that is read next is new enough.
        let lease = self.board.readable_until();
        if self.board.is_held(KeyHash::of(self.db, key)) {
            return None;
        }
        let (name, mut entry) = (stored::lmdb_key(key), Vec::new());
        let found = (0..TRIES).find_map(|_| self.look_up(&name, &mut entry))?;
        let record = if found { Some(StoredRecord::unpack(&name, &entry)?) } else { None };
        // The clock is read last, since this process may have been paused anywhere.
        (now() < lease).then(|| take(record))
    }

    fn look_up(&self, name: &[u8], entry: &mut Vec<u8>) -> Option<bool> {
        let slot = self.board.slot(self.slot);
        let (root, len) = (load(slot.root), load(slot.len) as usize);
        // Another file's length could lead beyond the end of this one.
        if self.is_retired() {
            return None;
        }
        let found =
            Tree::new(&self.map, len.min(MAX_FILE))?.get(root as u32, name, usize::MAX, entry);
        fence(Acquire);
        found.filter(|_| load(slot.root) == root && !self.is_retired())
    }
}
