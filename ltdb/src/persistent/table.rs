//! One database's LMDB file, from the daemon's side.
//!
//! The file is never synced. The replica's log is what survives a crash, and a daemon that starts
//! rebuilds the file from it.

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

use super::acl;
use super::control::{ControlFile, LAYOUT, MAX_FILE, SLOT_COUNT, load, span};
use super::tree::{EntryVisitor, NO_ROOT, Tree};
use crate::guarded::Guarded;
use crate::mapping::punch_hole;

/// How many bytes of entries [`Table::rewrite`] moves in one commit.
const REWRITE_BATCH: usize = 1 << 20;

/// New entries, by LMDB key. `None` deletes an entry.
pub type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Who may open a file, beside the daemon's user and root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessList {
    /// The ids of users who may read the file, in ascending order.
    pub users: Vec<u32>,
    /// The id of a group whose members may read the file.
    pub group: Option<u32>,
}

/// An LMDB file with a slot on the control page. Dropping the table removes the file.
pub struct Table {
    env: Environment,
    /// A second mapping of the file, as long as LMDB's own.
    map: Guarded,
    file: File,
    path: PathBuf,
    control: Arc<ControlFile>,
    slot: usize,
    serial: u64,
    access: AccessList,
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
        control: &Arc<ControlFile>,
        access: AccessList,
    ) -> io::Result<Self> {
        let slot = (0..SLOT_COUNT).find(|&slot| load(control.slot(slot).serial) == 0);
        let slot = slot.ok_or_else(|| io::Error::other("there are too many databases"))?;
        let serial = control.next_serial();
        let path = directory.join(format!("copy-{serial:x}.mdb"));
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        // A failure here, as on a filesystem with no access lists, only makes those clients use the
        // socket.
        let group = access.group.is_some() && fchown(&file, None, access.group).is_ok();
        if group {
            file.set_permissions(Permissions::from_mode(0o640))?;
        } else if !access.users.is_empty() {
            acl::allow_reading(&file, &access.users).ok();
        }
        let flags =
            EnvironmentFlags::NO_SYNC | EnvironmentFlags::NO_LOCK | EnvironmentFlags::NO_SUB_DIR;
        let env = Environment::new().set_flags(flags).set_map_size(span(0)).open(&path);
        let (env, map) = (env.map_err(from_lmdb)?, Guarded::read_only(&file, span(0))?);
        let control = control.clone();
        let mut table =
            Self { env, map, file, path, control, slot, serial, access, root: NO_ROOT, len: 0 };
        table.publish_root()?;
        table.control.slot(slot).serial.store(serial, SeqCst);
        Ok(table)
    }

    /// Who may open the file.
    pub fn access_list(&self) -> &AccessList {
        &self.access
    }

    /// Copies the table to a new file with another access list. Clients that have this file open
    /// see nothing that is written to the copy, and the copy has no trace of deleted records.
    pub fn rewrite(&self, access: AccessList) -> io::Result<Self> {
        let directory = self.path.parent().expect("a table is created in a directory");
        let mut copy = Self::create(directory, &self.control, access)?;
        let mut after = Vec::new();
        loop {
            let (mut batch, mut bytes) = (Changes::new(), 0);
            self.scan(&after, &mut |key, entry| {
                batch.insert(key.into(), Some(entry.into()));
                bytes += key.len() + entry.len();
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

    /// Fails if somebody has cut the file short. LMDB would raise SIGBUS at the lost pages.
    pub fn check_length(&self) -> io::Result<()> {
        if self.file.metadata()?.len() >= self.len as u64 && !self.map.has_lost_pages() {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::InvalidData, format!("{:?} is cut short", self.path)))
    }

    /// The first `limit` bytes of the entry under the LMDB key `key`, if there is one.
    pub fn get(&self, key: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
        let mut entry = Vec::new();
        let found = self.tree()?.get(self.root, key, limit, &mut entry);
        let found = found.filter(|_| !self.map.has_lost_pages());
        Ok(found.ok_or_else(|| self.damaged())?.then_some(entry))
    }

    /// Visits the entries whose LMDB keys come after `after`, in order, until `visit` breaks.
    pub fn scan(&self, after: &[u8], visit: &mut EntryVisitor) -> io::Result<()> {
        self.check_length()?;
        let scanned = self.tree()?.scan(self.root, after, visit);
        scanned.filter(|()| !self.map.has_lost_pages()).ok_or_else(|| self.damaged())
    }

    /// Makes all the changes in one commit, and publishes it to clients.
    pub fn write(&mut self, changes: &Changes) -> io::Result<()> {
        self.check_length()?;
        let commit = || {
            let db = self.env.open_db(None)?;
            let mut txn = self.env.begin_rw_txn()?;
            for (key, entry) in changes {
                match entry {
                    Some(entry) => txn.put(db, key, entry, WriteFlags::empty())?,
                    None => match txn.del(db, key, None) {
                        Err(lmdb::Error::NotFound) => {}
                        deleted => deleted?,
                    },
                }
            }
            txn.commit()
        };
        loop {
            let larger = 2 * self.map.mapping().size();
            match commit() {
                Err(lmdb::Error::MapFull) if larger <= MAX_FILE => {
                    // Our mapping comes first, since LMDB cannot go on if its own fails to grow.
                    self.map = Guarded::read_only(&self.file, larger)?;
                    self.env.set_map_size(larger).map_err(from_lmdb)?;
                }
                committed => break committed.map_err(from_lmdb)?,
            }
        }
        self.publish_root()
    }

    /// What a client needs to open a [`Reader`](super::Reader) on this table.
    pub fn location(&self) -> Location {
        let bytes = |path: &Path| Bytes::copy_from_slice(path.as_os_str().as_bytes());
        let (board, file) = (bytes(self.control.path()), bytes(&self.path));
        Location { layout: LAYOUT, board, file, slot: self.slot as u32, serial: self.serial }
    }

    /// Publishes the last commit's root on the control page.
    ///
    /// A commit leaves the pages of the one before it alone. So a reader that still finds its root
    /// published when it is done has read pages that nobody was changing.
    fn publish_root(&mut self) -> io::Result<()> {
        self.len = (self.file.metadata()?.len() as usize).min(self.map.mapping().size());
        let (commit, root) = self.tree()?.last_commit().ok_or_else(|| self.damaged())?;
        self.root = root;
        let slot = self.control.slot(self.slot);
        slot.len.store(self.len as u64, SeqCst);
        slot.root.store(commit << 32 | u64::from(root), SeqCst);
        Ok(())
    }

    fn tree(&self) -> io::Result<Tree<'_>> {
        Tree::new(self.map.mapping(), self.len).ok_or_else(|| self.damaged())
    }

    fn damaged(&self) -> io::Error {
        io::Error::new(ErrorKind::InvalidData, format!("{:?} has a damaged page", self.path))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.control.slot(self.slot).serial.store(0, SeqCst);
        // A stopped reader may keep the file open for good, so removing it would free nothing.
        punch_hole(&self.file, 0, MAX_FILE);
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

    use ctdb_protocol::{DbId, Incarnation, Time};

    use super::*;
    use crate::persistent::Reader;
    use crate::persistent::stored::{self, StoredRecord};

    const RECORDS: usize = 300;

    fn key(n: usize) -> Vec<u8> {
        format!("key-{n:04}").into()
    }

    /// Makes a table with the even-numbered keys, which fill several leaves.
    fn table(directory: &Path) -> Table {
        let control = Arc::new(ControlFile::create(&directory.join("control"), None).unwrap());
        let mut table = Table::create(directory, &control, AccessList::default()).unwrap();
        let entries = (0..RECORDS).step_by(2).map(key).map(|key| {
            let name = stored::lmdb_key(&key);
            let entry = StoredRecord::new(&key, &[7; 200], 1).pack(&name);
            (name, Some(entry))
        });
        table.write(&entries.collect()).unwrap();
        table
    }

    #[test]
    fn a_damaged_key_in_a_leaf_or_a_branch_never_makes_a_record_look_missing() {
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
    fn damage_to_the_start_of_any_page_causes_no_panic() {
        let directory = tempfile::tempdir().unwrap();
        let table = table(directory.path());
        let bytes = fs::read(&table.path).unwrap();
        for at in (0..bytes.len()).filter(|at| at % 4096 < 64) {
            for wrong in [0, 1, 0xff] {
                table.file.write_all_at(&[wrong], at as u64).unwrap();
                let _ = table.get(&stored::lmdb_key(&key(RECORDS / 2 + 1)), usize::MAX);
                let _ = table.scan(&[], &mut |_, _| ControlFlow::Continue(()));
            }
            table.file.write_all_at(&[bytes[at]], at as u64).unwrap();
        }
    }

    fn reader(table: &Table) -> Reader {
        table.control.begin_incarnation(Incarnation(1));
        table.control.set_current(Some(Incarnation(1)));
        table.control.set_lease(Time(u64::MAX));
        let reader = Reader::open(DbId(1), &table.location()).unwrap();
        assert_eq!(reader.fetch(&key(2), |found| found.is_some()), Some(true));
        reader
    }

    #[test]
    fn a_client_whose_file_is_cut_short_leaves_its_read_to_the_daemon() {
        for len in [0, 100, 8192] {
            let directory = tempfile::tempdir().unwrap();
            let table = table(directory.path());
            let reader = reader(&table);
            table.file.set_len(len).unwrap();
            assert_eq!(reader.fetch(&key(2), |_| ()), None);
            assert!(reader.is_retired() && table.get(&stored::lmdb_key(&key(2)), 0).is_err());
        }
    }

    #[test]
    fn the_mappings_grow_with_the_file() {
        let directory = tempfile::tempdir().unwrap();
        let mut table = table(directory.path());
        let early = reader(&table);
        for n in 0..9 {
            table.write(&Changes::from([(vec![b'z', n], Some(vec![n; span(0) / 8]))])).unwrap();
        }
        assert_eq!(table.get(b"z\x08", 2).unwrap(), Some(vec![8, 8]));
        assert!(early.is_retired() && !reader(&table).is_retired());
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
