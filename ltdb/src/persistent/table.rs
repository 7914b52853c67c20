//! One database's LMDB file, from the daemon's side.
//!
//! The file is never synced. The log is what lasts, and a daemon that starts rebuilds the file.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use ctdb_protocol::persistent::Location;
use lmdb::{Environment, EnvironmentFlags, Transaction, WriteFlags};
use nix::fcntl::{FallocateFlags, fallocate};

use super::board::{ControlFile, SLOT_COUNT, load};
use super::sys::{self, Map};
use super::tree::{EntryVisitor, NO_ROOT, Tree};
use super::{LAYOUT, MAX_FILE};

/// How many bytes of entries [`Table::rewrite`] moves in one commit.
const REWRITE_BATCH: usize = 1 << 20;

/// New entries by name. `None` deletes one.
pub type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Who may open a file, beside the daemon's user and root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessList {
    /// Users, in ascending order.
    pub users: Vec<u32>,
    /// A group.
    pub group: Option<u32>,
}

/// An LMDB file with a slot on the board. Dropping it removes it.
pub struct Table {
    env: Environment,
    map: Map,
    file: File,
    path: PathBuf,
    board: Arc<ControlFile>,
    slot: usize,
    serial: u64,
    readers: AccessList,
    root: u32,
    len: usize,
}

impl Table {
    /// Whether `path` is named as a table's file is.
    pub fn is_file(path: &Path) -> bool {
        let name = path.file_name().and_then(|name| name.to_str());
        name.is_some_and(|name| name.starts_with("copy-") && name.ends_with(".mdb"))
    }

    /// Makes an empty table in `directory`.
    pub fn create(
        directory: &Path,
        board: &Arc<ControlFile>,
        readers: AccessList,
    ) -> io::Result<Self> {
        let slot = (0..SLOT_COUNT).find(|&slot| load(board.slot(slot).serial) == 0);
        let slot = slot.ok_or_else(|| io::Error::other("there are too many databases"))?;
        let serial = board.next_serial();
        let path = directory.join(format!("copy-{serial:x}.mdb"));
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        // Whoever is not let in here, as on a filesystem with no access lists, uses the socket.
        let group = readers.group.is_some() && fchown(&file, None, readers.group).is_ok();
        if group {
            file.set_permissions(Permissions::from_mode(0o640))?;
        } else if !readers.users.is_empty() {
            sys::allow_reading(&file, &readers.users).ok();
        }
        let flags =
            EnvironmentFlags::NO_SYNC | EnvironmentFlags::NO_LOCK | EnvironmentFlags::NO_SUB_DIR;
        let env = Environment::new().set_flags(flags).set_map_size(MAX_FILE).open(&path);
        let (env, map) = (env.map_err(from_lmdb)?, Map::new(&file, MAX_FILE, false)?);
        let board = board.clone();
        let mut table =
            Self { env, map, file, path, board, slot, serial, readers, root: NO_ROOT, len: 0 };
        table.show()?;
        table.board.slot(slot).serial.store(serial, SeqCst);
        Ok(table)
    }

    /// Who may open it.
    pub fn access_list(&self) -> &AccessList {
        &self.readers
    }

    /// A copy for other readers. Those who have this file open see nothing that is written to the
    /// copy, and the copy has no trace of what was deleted.
    pub fn rewrite(&self, readers: AccessList) -> io::Result<Self> {
        let directory = self.path.parent().expect("it was made in a directory");
        let mut copy = Self::create(directory, &self.board, readers)?;
        let mut after = Vec::new();
        loop {
            let (mut batch, mut bytes) = (Changes::new(), 0);
            self.scan(&after, &mut |name, entry| {
                batch.insert(name.into(), Some(entry.into()));
                bytes += name.len() + entry.len();
                if bytes < REWRITE_BATCH {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            let Some((last, _)) = batch.last_key_value() else { return Ok(copy) };
            after.clone_from(last);
            copy.write(&batch)?;
        }
    }

    /// Fails if somebody has cut the file short, since a look at the lost pages would raise SIGBUS.
    /// [`Self::get`] leaves this to its caller, who can do it once for many entries.
    pub fn check_length(&self) -> io::Result<()> {
        if self.file.metadata()?.len() >= self.len as u64 {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::InvalidData, format!("{:?} is cut short", self.path)))
    }

    /// Up to `limit` bytes of the entry called `name`.
    pub fn get(&self, name: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
        let mut entry = Vec::new();
        let found = self.tree()?.get(self.root, name, limit, &mut entry);
        Ok(found.ok_or_else(|| self.damaged())?.then_some(entry))
    }

    /// Visits the entries whose names come after `after`, in order, until `visit` breaks.
    pub fn scan(&self, after: &[u8], visit: &mut EntryVisitor) -> io::Result<()> {
        self.check_length()?;
        self.tree()?.scan(self.root, after, visit).ok_or_else(|| self.damaged())
    }

    /// Makes all the changes in one commit, and shows it to the readers.
    pub fn write(&mut self, changes: &Changes) -> io::Result<()> {
        self.check_length()?;
        let commit = || {
            let db = self.env.open_db(None)?;
            let mut txn = self.env.begin_rw_txn()?;
            for (name, entry) in changes {
                match entry {
                    Some(entry) => txn.put(db, name, entry, WriteFlags::empty())?,
                    None => match txn.del(db, name, None) {
                        Err(lmdb::Error::NotFound) => {}
                        deleted => deleted?,
                    },
                }
            }
            txn.commit()
        };
        commit().map_err(from_lmdb)?;
        self.show()
    }

    /// What a client needs to read it.
    pub fn location(&self) -> Location {
        let bytes = |path: &Path| Bytes::copy_from_slice(path.as_os_str().as_bytes());
        let (board, file) = (bytes(self.board.path()), bytes(&self.path));
        Location { layout: LAYOUT, board, file, slot: self.slot as u32, serial: self.serial }
    }

    /// A commit leaves the pages of the one before it alone. So a reader that still finds its root
    /// on the board when it is done has read pages that nobody was changing.
    fn show(&mut self) -> io::Result<()> {
        self.len = (self.file.metadata()?.len() as usize).min(MAX_FILE);
        let (commit, root) = self.tree()?.last_commit().ok_or_else(|| self.damaged())?;
        self.root = root;
        let slot = self.board.slot(self.slot);
        slot.len.store(self.len as u64, SeqCst);
        slot.root.store(commit << 32 | u64::from(root), SeqCst);
        Ok(())
    }

    fn tree(&self) -> io::Result<Tree<'_>> {
        Tree::new(&self.map, self.len).ok_or_else(|| self.damaged())
    }

    fn damaged(&self) -> io::Error {
        io::Error::new(ErrorKind::InvalidData, format!("{:?} has a damaged page", self.path))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.board.slot(self.slot).serial.store(0, SeqCst);
        // A stopped reader may keep the file open for good. A hole frees the space regardless, and
        // unlike truncation it raises no SIGBUS.
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&self.file, hole, 0, MAX_FILE as _).ok();
        fs::remove_file(&self.path).ok();
    }
}

fn from_lmdb(error: lmdb::Error) -> io::Error {
    match error {
        lmdb::Error::Other(errno) => io::Error::from_raw_os_error(errno),
        error => io::Error::other(error),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::persistent::stored::{self, StoredRecord};

    const RECORDS: usize = 300;

    fn key(n: usize) -> Vec<u8> {
        format!("key-{n:04}").into()
    }

    /// Has the even keys, on several leaves.
    fn table(directory: &Path) -> Table {
        let board = Arc::new(ControlFile::create(&directory.join("board"), None).unwrap());
        let mut table = Table::create(directory, &board, AccessList::default()).unwrap();
        let entries = (0..RECORDS).step_by(2).map(key).map(|key| {
            let name = stored::lmdb_key(&key);
            let entry = StoredRecord::new(&key, &[7; 200], 1).pack(&name);
            (name, Some(entry))
        });
        table.write(&entries.collect()).unwrap();
        table
    }

    #[test]
    fn a_damaged_name_in_a_leaf_or_a_branch_never_makes_a_record_look_missing() {
        let directory = tempfile::tempdir().unwrap();
        let table = table(directory.path());
        let is_found = |n| table.get(&stored::lmdb_key(&key(n)), 0).map(|entry| entry.is_some());
        assert!((0..RECORDS).all(|n| is_found(n).unwrap() == (n % 2 == 0)));
        let bytes = fs::read(&table.path).unwrap();
        for at in (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"key-")) {
            for (at, wrong) in [(at, b'a'), (at, b'z'), (at + 7, b'1')] {
                table.file.write_all_at(&[wrong], at as u64).unwrap();
                assert!((0..RECORDS).step_by(2).all(|n| is_found(n).unwrap_or(true)), "at {at}");
                table.file.write_all_at(&[bytes[at]], at as u64).unwrap();
            }
        }
    }

    #[test]
    fn a_file_that_is_cut_short_is_not_touched() {
        let directory = tempfile::tempdir().unwrap();
        let mut table = table(directory.path());
        table.file.set_len(0).unwrap();
        let scanned = table.scan(&[], &mut |_, _| ControlFlow::Continue(()));
        for result in [scanned, table.check_length(), table.write(&Changes::new())] {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::InvalidData);
        }
    }
}
