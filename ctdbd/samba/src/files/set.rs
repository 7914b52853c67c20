//! All files of one incarnation, as the core's [`Files`].

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ctdb_core::{Access, Files, Obstacle};
use ctdb_protocol::limits::MAX_RECORD;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, FastMap, NodeId, Time};
use ltdb::Key;
use ltdb::tdb::Error;

use super::database::{Database, Lends, number_of};
use super::holds::Holds;
use super::stalls::{Stall, Stalls};

/// The most temporary databases. Each file takes 4.4 MB and a descriptor, and smbd uses about ten.
const MAX_DATABASES: usize = 64;
/// How soon to try again for a record in a damaged file, which is about to be discarded.
const DAMAGE_RETRY: Duration = Duration::from_millis(100);
/// A bump of a sequence number that is due within this time is urgent.
const URGENT: Duration = Duration::from_micros(500);

/// Why a database cannot have a file.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum AttachError {
    #[error("Samba can attach at most {MAX_DATABASES} temporary databases on a node")]
    TooMany,
    #[error("its number is that of the database {}; choose another name", Quoted(.0))]
    SameNumber(String),
    #[error("its file cannot be made under `ltdb_dir`: {0}")]
    File(Error),
}

/// The files, by their databases' numbers. Dropping this removes them.
#[derive(Default)]
pub struct TdbFiles {
    /// The directory and the node, if this daemon serves Samba.
    home: Option<(PathBuf, NodeId)>,
    databases: FastMap<u32, (DbId, Database)>,
    /// The holds on the records in all files.
    pub holds: Holds,
    stalls: Stalls,
    /// The latest time at which the core has been told to try again.
    retry_at: Time,
    /// The files that have been found damaged, each with the evidence.
    damaged: FastMap<DbId, Error>,
}

impl TdbFiles {
    /// Has files made in `dir`, an empty directory that only Samba's processes can enter.
    pub fn set_home(&mut self, dir: PathBuf, node: NodeId) {
        self.home = Some((dir, node));
    }

    /// The directory that [`Self::set_home`] was given.
    ///
    /// # Panics
    ///
    /// If that has not been called.
    pub fn directory(&self) -> &Path {
        &self.home.as_ref().expect("a daemon that serves Samba has a directory").0
    }

    /// Makes a database's file, unless it has one, and returns the database's number.
    ///
    /// # Panics
    ///
    /// If [`Self::set_home`] has not been called.
    pub fn attach(&mut self, name: &str) -> Result<u32, AttachError> {
        let (dir, node) = self.home.as_ref().expect("a daemon that serves Samba has a directory");
        let (id, number) = (DbId::of(name), number_of(DbId::of(name)));
        match self.databases.get(&number) {
            Some((_, known)) if known.name() == name => {}
            Some((_, known)) => return Err(AttachError::SameNumber(known.name().into())),
            None if self.databases.len() == MAX_DATABASES => return Err(AttachError::TooMany),
            None => {
                let database = Database::create(dir, name, *node).map_err(AttachError::File)?;
                self.databases.insert(number, (id, database));
            }
        }
        Ok(number)
    }

    /// The database that Samba knows by this number.
    pub fn by_number(&mut self, number: u32) -> Option<(DbId, &mut Database)> {
        self.databases.get_mut(&number).map(|(id, database)| (*id, database))
    }

    /// The databases that have a file, in no particular order.
    pub fn databases(&self) -> impl Iterator<Item = &Database> {
        self.databases.values().map(|(_, database)| database)
    }

    /// When [`Self::maintain`] next has work.
    pub fn next_deadline(&self) -> Option<Time> {
        self.databases().filter_map(Database::next_bump).min()
    }

    /// Whether a deadline is so near that a sleep of whole milliseconds would miss it by far.
    pub fn is_urgent(&self, now: Time) -> bool {
        now < self.retry_at || self.next_deadline().is_some_and(|at| at - now < URGENT)
    }

    /// Does what is due.
    pub fn maintain(&mut self, now: Time) {
        self.databases.values_mut().for_each(|(_, database)| database.bump_again(now));
    }

    /// Frees some space, and returns the locks that keep the core waiting. Call it every so often.
    pub fn tick(&mut self, now: Time) -> impl Iterator<Item = &mut Stall> {
        self.databases.values_mut().for_each(|(_, database)| database.sweep());
        self.stalls.current(now)
    }

    /// Whether a file has been found damaged. Its records wait until it is discarded.
    pub fn has_damage(&self) -> bool {
        !self.damaged.is_empty()
    }

    /// Removes the damaged files, and says what was wrong with each. Their records fall back to
    /// the values that they were checked out with, so no process that used them may be left alive.
    pub fn discard_damaged(&mut self) -> Vec<String> {
        let discard = |(id, error)| {
            let (_, database) = self.databases.remove(&number_of(id))?;
            Some(format!("cannot use Samba's file {:?}: {error}", database.path()))
        };
        self.damaged.drain().filter_map(discard).collect()
    }

    /// Runs `operation` on a key's file, if there is one, and turns its error into an obstacle.
    ///
    /// smbd can ask for a record while it reads a copy of it, and so has its chain locked. That lock
    /// is borrowed, or the two would wait for each other. The process is asleep until it is answered.
    fn with_file<T>(
        &mut self,
        key: &Key,
        now: Time,
        operation: impl FnOnce(&mut Database, Lends) -> Result<T, Error>,
    ) -> Result<Option<T>, Obstacle> {
        let found = self.databases.get_mut(&number_of(key.db)).filter(|(id, _)| *id == key.db);
        let Some((_, database)) = found else { return Ok(None) };
        match operation(database, &|holder| self.holds.is_blocked_on(holder, key.hash)) {
            Ok(result) => {
                self.stalls.succeeded(key);
                Ok(Some(result))
            }
            Err(Error::Busy { holder }) => {
                let until = self.stalls.failed(key, holder, now);
                Err(self.busy(until))
            }
            Err(error @ Error::Full(_)) => {
                let path = database.path();
                Err(Obstacle::Failed(format!("{path:?}: {error}; make room under `ltdb_dir`")))
            }
            Err(error @ (Error::Damaged(_) | Error::Io(_))) => {
                self.damaged.insert(key.db, error);
                Err(Obstacle::Busy(now + DAMAGE_RETRY))
            }
        }
    }

    fn check_hold(
        &mut self,
        key: &Key,
        except: Option<ClientId>,
        now: Time,
    ) -> Result<(), Obstacle> {
        let Some(until) = self.holds.check(key.hash, except, now) else { return Ok(()) };
        Err(self.busy(until))
    }

    fn busy(&mut self, until: Time) -> Obstacle {
        self.retry_at = self.retry_at.max(until);
        Obstacle::Busy(until)
    }
}

impl Files for TdbFiles {
    fn put(
        &mut self,
        key: &Key,
        value: &[u8],
        access: Access,
        client: ClientId,
        now: Time,
    ) -> Result<(), Obstacle> {
        let put = self.with_file(key, now, |database, lends| match access {
            Access::Read => database.put_read_copy(key.bytes, value, lends),
            Access::Write => database.put_writable(key.bytes, value, lends),
        })?;
        put.ok_or_else(|| Obstacle::Failed("Samba has not attached the database".into()))?;
        self.holds.begin(key.hash, client, access, now);
        Ok(())
    }

    fn read(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        within_limit(self.with_file(key, now, |file, lends| file.read(key.bytes, lends))?.flatten())
    }

    fn take(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        self.check_hold(key, None, now)?;
        let taken =
            self.with_file(key, now, |file, lends| file.take(key.bytes, MAX_RECORD, lends, now));
        within_limit(taken?.flatten())
    }

    fn revoke(&mut self, key: &Key, by: Option<ClientId>, now: Time) -> Result<(), Obstacle> {
        let found = self.by_number(number_of(key.db));
        if found.is_some_and(|(id, it)| id == key.db && it.has_read_copy(key.bytes)) {
            self.check_hold(key, by, now)?;
            self.with_file(key, now, |file, lends| file.revoke(key.bytes, lends, now))?;
        }
        Ok(())
    }

    fn revoke_all(&mut self, mut limit: usize, now: Time) -> bool {
        for (_, database) in self.databases.values_mut() {
            limit -= database.revoke_some(limit, now);
        }
        limit > 0
    }
}

impl Drop for TdbFiles {
    fn drop(&mut self) {
        if let Some((dir, _)) = &self.home {
            fs::remove_dir_all(dir).ok();
        }
    }
}

fn within_limit(value: Option<Vec<u8>>) -> Result<Option<Vec<u8>>, Obstacle> {
    match value.as_ref().map_or(0, Vec::len) {
        0..=MAX_RECORD => Ok(value),
        len => Err(Obstacle::Failed(format!(
            "Samba has stored {len} bytes, and a record holds 16 MiB"
        ))),
    }
}
