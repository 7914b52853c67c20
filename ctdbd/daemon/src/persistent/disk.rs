//! Keeps the replica's files and tables in `persistent_dir`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ctdb_protocol::persistent::{EVERYONE, Location};
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ctdb_replica::disk::{Files, Tables};
use ctdb_replica::report::NOT_KEPT;
use ltdb::persistent::{AccessList, Changes, ControlFile, EntryVisitor, Table};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::geteuid;

/// The log takes no entry unless this many bytes stay free, since LMDB needs room to apply it.
const FREE_RESERVE: u64 = 4 << 20;
/// How many times its own size an entry may take in LMDB.
const LMDB_GROWTH: u64 = 4;
/// The most files that stay open.
const MAX_OPEN: usize = 8;

/// The replica's files. If `persistent_dir` is not set, every call fails and says so.
pub struct Directory(Option<OpenDirectory>);

struct OpenDirectory {
    path: PathBuf,
    /// The directory itself, on which this daemon holds a lock.
    handle: File,
    files: BTreeMap<String, File>,
}

impl Directory {
    /// Creates the directory if it is missing, and locks it against other daemons.
    pub fn acquire(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self(None)) };
        let failed = || format!("cannot use {path:?} (set by `persistent_dir`)");
        // Others may pass through, to the files that their rights let them open.
        DirBuilder::new().recursive(true).mode(0o711).create(path).with_context(failed)?;
        let handle = File::open(path).with_context(failed)?;
        let found = handle.metadata().with_context(failed)?;
        ensure!(
            found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0,
            "other users could change the persistent databases in {path:?}; give it to the \
             daemon's user, and run `chmod go-w` on it"
        );
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another daemon uses {path:?}; give each node its own `persistent_dir`")
            }
            locked => locked.with_context(failed)?,
        }
        Ok(Self(Some(OpenDirectory { path: path.into(), handle, files: BTreeMap::new() })))
    }

    /// Opens the directory only to read it, so a daemon may be using it.
    pub fn inspect(path: Option<&Path>) -> Self {
        let open = |path: &Path| {
            let handle = File::open(path).ok()?;
            Some(OpenDirectory { path: path.into(), handle, files: BTreeMap::new() })
        };
        Self(path.and_then(open))
    }

    /// Syncs the directory's entry in its parent, and removes an earlier daemon's tables.
    pub fn tidy(&self) {
        let Some(OpenDirectory { path, .. }) = &self.0 else { return };
        File::open(path.join("..")).and_then(|parent| parent.sync_all()).ok();
        let paths = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in paths.filter(|path| Table::is_file(path)) {
            if let Err(error) = fs::remove_file(&path) {
                tracing::warn!("cannot remove {path:?}, which is no longer used: {error}");
            }
        }
    }

    /// Runs `act`, and puts the path of the file `name` in any error.
    fn with<V>(
        &mut self,
        name: &str,
        act: impl FnOnce(&mut OpenDirectory) -> io::Result<V>,
    ) -> io::Result<V> {
        let unset = || io::Error::other(NOT_KEPT);
        let open = self.0.as_mut().ok_or_else(unset)?;
        act(open).map_err(|error| with_path(&open.path.join(name), &error))
    }
}

fn with_path(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

impl OpenDirectory {
    fn file(&mut self, name: &str, create: bool) -> io::Result<&File> {
        if !self.files.contains_key(name) {
            // The log's files sort oldest first, so this closes the least useful of them.
            if self.files.len() == MAX_OPEN {
                self.files.pop_first();
            }
            let mut options = File::options();
            options.read(true).write(true).create(create).mode(0o600);
            self.files.insert(name.into(), options.open(self.path.join(name))?);
        }
        Ok(&self.files[name])
    }
}

impl Files for Directory {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.with("", |open| {
            let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
            fs::read_dir(&open.path)?.map(|entry| entry.map(name)).collect()
        })
    }

    fn read(&mut self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        // The file is opened again by name, so that its removal or replacement is noticed.
        self.with(name, |open| {
            let file = File::open(open.path.join(name))?;
            let left = file.metadata()?.len().saturating_sub(offset);
            let mut bytes = vec![0; len.min(left as usize)];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes)
        })
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.with(name, |open| open.file(name, true)?.write_all_at(bytes, offset))
    }

    fn truncate(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.with(name, |open| open.file(name, true)?.set_len(len))
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.with(name, |open| open.file(name, false)?.sync_data())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.with(to, |open| {
            open.files.retain(|name, _| name != from && name != to);
            fs::rename(open.path.join(from), open.path.join(to))?;
            open.handle.sync_all()
        })
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.with(name, |open| {
            open.files.remove(name);
            match fs::remove_file(open.path.join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                removed => removed.and_then(|()| open.handle.sync_all()),
            }
        })
    }

    fn check_room(&mut self, bytes: usize) -> io::Result<()> {
        self.with("", |open| {
            let disk = fstatvfs(&open.handle)?;
            let free = disk.blocks_available().saturating_mul(disk.fragment_size());
            let needed =
                FREE_RESERVE + bytes as u64 + (LMDB_GROWTH * bytes as u64).min(FREE_RESERVE << 4);
            let is_full = free < needed && disk.blocks() > 0;
            if is_full {
                Err(io::Error::new(ErrorKind::StorageFull, "the disk is full"))
            } else {
                Ok(())
            }
        })
    }
}

/// One LMDB file for each database, and the control page that publishes them to the bypass.
pub struct LmdbTables {
    directory: PathBuf,
    control: Arc<ControlFile>,
    /// The group that may connect, which stands for [`EVERYONE`].
    group: Option<u32>,
    tables: BTreeMap<DbId, Table>,
}

impl LmdbTables {
    pub fn new(directory: PathBuf, control: Arc<ControlFile>, group: Option<u32>) -> Self {
        Self { directory, control, group, tables: BTreeMap::new() }
    }
}

impl Tables for LmdbTables {
    fn clear(&mut self) {
        self.tables.clear();
    }

    fn admit(&mut self, db: DbId, users: &[u32]) -> io::Result<()> {
        let readers = match self.group.filter(|_| users.contains(&EVERYONE)) {
            Some(group) => AccessList { users: Vec::new(), group: Some(group) },
            None => AccessList {
                users: users.iter().copied().filter(|&it| it != EVERYONE).collect(),
                group: None,
            },
        };
        let table = match self.tables.get(&db) {
            Some(table) if *table.access_list() == readers => return Ok(()),
            Some(table) => table.rewrite(readers),
            None => Table::create(&self.directory, &self.control, readers),
        };
        self.tables.insert(db, table.map_err(|error| with_path(&self.directory, &error))?);
        Ok(())
    }

    fn remove(&mut self, db: DbId, heir: Option<DbId>) {
        let table = self.tables.remove(&db);
        self.tables.extend(heir.zip(table));
    }

    fn check(&self, db: DbId) -> io::Result<()> {
        self.tables[&db].check_length()
    }

    fn get(&self, db: DbId, name: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
        self.tables[&db].get(name, limit)
    }

    fn scan(&self, db: DbId, after: &[u8], visit: &mut EntryVisitor) -> io::Result<()> {
        self.tables[&db].scan(after, visit)
    }

    fn write(&mut self, db: DbId, changes: &Changes) -> io::Result<()> {
        let table =
            self.tables.get_mut(&db).expect("the replica admits a database before it writes to it");
        table.write(changes).map_err(|error| with_path(&self.directory, &error))
    }

    fn locate(&self, db: DbId) -> Option<Location> {
        self.tables.get(&db).map(Table::location)
    }

    fn hold(&mut self, key: Option<KeyHash>) {
        self.control.block_reads(key);
    }

    fn release(&mut self) {
        self.control.unblock_reads();
    }

    fn set_current(&mut self, incarnation: Option<Incarnation>) {
        self.control.set_current(incarnation);
    }

    fn lease(&self, incarnation: Incarnation) -> Time {
        self.control.lease(incarnation)
    }
}
