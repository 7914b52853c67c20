//! A replica's files and tables, in `persistent_dir`.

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
use ltdb::persistent::{BoardFile, Changes, Readers, Table, Visit};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::geteuid;

/// The log takes no entry unless this much would be left, since LMDB needs room to apply it.
const RESERVE: u64 = 4 << 20;
/// How much more than its own size an entry may take in LMDB.
const SWELLING: u64 = 4;
/// The most files that stay open.
const MAX_OPEN: usize = 8;

/// The directory, if there is one.
pub struct Directory(Option<Open>);

struct Open {
    path: PathBuf,
    /// It is locked.
    handle: File,
    files: BTreeMap<String, File>,
}

impl Directory {
    pub fn claim(path: Option<&Path>) -> Result<Self> {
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
        Ok(Self(Some(Open { path: path.into(), handle, files: BTreeMap::new() })))
    }

    /// Makes the directory itself last, and removes an earlier daemon's tables.
    pub fn tidy(&self) {
        let Some(Open { path, .. }) = &self.0 else { return };
        File::open(path.join("..")).and_then(|parent| parent.sync_all()).ok();
        let paths = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in paths.filter(|path| Table::is_file(path)) {
            if let Err(error) = fs::remove_file(&path) {
                tracing::warn!("cannot remove {path:?}, which is no longer used: {error}");
            }
        }
    }

    /// Does something to the file `name`, and names it in any error.
    fn with<V>(
        &mut self,
        name: &str,
        act: impl FnOnce(&mut Open) -> io::Result<V>,
    ) -> io::Result<V> {
        let unset = || io::Error::other("it has no `persistent_dir`; set one, and restart it");
        let open = self.0.as_mut().ok_or_else(unset)?;
        act(open).map_err(|error| naming(&open.path.join(name), &error))
    }
}

fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

impl Open {
    fn file(&mut self, name: &str, create: bool) -> io::Result<&File> {
        if !self.files.contains_key(name) {
            // Names sort oldest first among the log's files.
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
        // By name, so that a file that somebody has removed or replaced is noticed.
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
            let needed = RESERVE + bytes as u64 + (SWELLING * bytes as u64).min(RESERVE << 4);
            let is_full = free < needed && disk.blocks() > 0;
            if is_full {
                Err(io::Error::new(ErrorKind::StorageFull, "the disk is full"))
            } else {
                Ok(())
            }
        })
    }
}

/// One LMDB file for each database, and the board that shows them to the bypass.
pub struct Copies {
    pub directory: PathBuf,
    pub board: Arc<BoardFile>,
    /// The group that may connect, which stands for [`EVERYONE`].
    pub group: Option<u32>,
    pub tables: BTreeMap<DbId, Table>,
}

impl Tables for Copies {
    fn clear(&mut self) {
        self.tables.clear();
    }

    fn admit(&mut self, db: DbId, users: &[u32]) -> io::Result<()> {
        let readers = match self.group.filter(|_| users.contains(&EVERYONE)) {
            Some(group) => Readers { users: Vec::new(), group: Some(group) },
            None => Readers {
                users: users.iter().copied().filter(|&it| it != EVERYONE).collect(),
                group: None,
            },
        };
        let table = match self.tables.get(&db) {
            Some(table) if *table.readers() == readers => return Ok(()),
            Some(table) => table.rewrite(readers),
            None => Table::create(&self.directory, &self.board, readers),
        };
        self.tables.insert(db, table.map_err(|error| naming(&self.directory, &error))?);
        Ok(())
    }

    fn remove(&mut self, db: DbId, heir: Option<DbId>) {
        let table = self.tables.remove(&db);
        self.tables.extend(heir.zip(table));
    }

    fn check(&self, db: DbId) -> io::Result<()> {
        self.tables[&db].check()
    }

    fn get(&self, db: DbId, name: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>> {
        self.tables[&db].get(name, limit)
    }

    fn scan(&self, db: DbId, after: &[u8], visit: &mut Visit) -> io::Result<()> {
        self.tables[&db].scan(after, visit)
    }

    fn write(&mut self, db: DbId, changes: &Changes) -> io::Result<()> {
        let table = self.tables.get_mut(&db).expect("it was admitted");
        table.write(changes).map_err(|error| naming(&self.directory, &error))
    }

    fn locate(&self, db: DbId) -> Option<Location> {
        self.tables.get(&db).map(Table::location)
    }

    fn hold(&mut self, key: Option<KeyHash>) {
        self.board.hold(key);
    }

    fn release(&mut self) {
        self.board.release();
    }

    fn set_current(&mut self, life: Option<Incarnation>) {
        self.board.set_current(life);
    }

    fn lease(&self, life: Incarnation) -> Time {
        self.board.lease(life)
    }
}
