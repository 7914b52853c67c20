//! The file of one temporary database.

use std::path::Path;
use std::time::Duration;

use ctdb_protocol::{DbId, FastMap, NodeId, Time};
use ltdb::tdb::{Error, Options, Place, Tdb};

use crate::header;

/// With this many chains, a process that stops in one of them holds up few other records.
const CHAINS: u32 = 100_001;
/// The shortest and the longest time after a removal at which the sequence number is bumped again,
/// and the longest pause between two such bumps.
const FIRST_BUMP: Duration = Duration::from_micros(500);
const LAST_BUMP: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// The most revoked copies that one round of upkeep tries to delete.
const SWEEP: usize = 1024;

/// Says whether the daemon may work under the chain lock that the thread with this id has.
pub type Lends<'a> = &'a dyn Fn(u32) -> bool;

/// The number by which Samba knows a database. It is the same on all nodes.
pub fn number_of(db: DbId) -> u32 {
    db.0 as u32
}

/// A database, and the records that are checked out to its file.
pub struct Database {
    name: String,
    node: NodeId,
    tdb: Tdb,
    /// Whether processes cache what they read, for as long as the sequence number stays.
    is_cached: bool,
    /// Where each read copy is. No process changes or moves one, so it can be revoked without a lock.
    read_copies: FastMap<Box<[u8]>, Place>,
    /// The keys of the *remnants*: revoked copies that are still in the file, because their chain
    /// was locked.
    remnants: Vec<Box<[u8]>>,
    /// When a record was last taken out, and when the sequence number is next bumped for that.
    removal: Option<(Time, Time)>,
}

impl Database {
    pub(super) fn create(dir: &Path, name: &str, node: NodeId) -> Result<Self, Error> {
        let plain = |c: char| if c.is_ascii_alphanumeric() || c == '.' { c } else { '_' };
        let label: String = name.chars().map(plain).take(64).collect();
        let path = dir.join(format!("{:08x}-{label}", number_of(DbId::of(name))));
        let tdb = Tdb::create(&path, Options { chains: CHAINS, is_traversed: false })?;
        // smbd's caches start empty and at sequence number 0, so with that number they look current.
        tdb.bump_sequence();
        Ok(Self {
            name: name.into(),
            node,
            tdb,
            is_cached: false,
            read_copies: FastMap::default(),
            remnants: Vec::new(),
            removal: None,
        })
    }

    /// The database's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The file's path.
    pub fn path(&self) -> &Path {
        self.tdb.path()
    }

    /// The file's size in bytes.
    pub fn size(&self) -> u64 {
        self.tdb.size()
    }

    /// The flags with which a process is to open the file.
    pub fn open_flags(&self) -> u32 {
        Tdb::OPEN_FLAGS | if self.is_cached { Tdb::SEQUENCE_FLAG } else { 0 }
    }

    /// Has the processes that open the file from now on count their changes.
    pub fn enable_sequence(&mut self) {
        self.is_cached = true;
    }

    pub(super) fn put_writable(
        &mut self,
        key: &[u8],
        value: &[u8],
        lends: Lends,
    ) -> Result<(), Error> {
        let mut locked = self.tdb.try_borrow(key, lends)?;
        if locked.get()?.is_none_or(|old| header::value_if_owned(&old, self.node).is_none()) {
            locked.store(&[&header::owned(self.node), value])?;
            self.read_copies.remove(key);
        }
        Ok(())
    }

    /// A copy that is there already has the same value, since every change revokes it first.
    pub(super) fn put_read_copy(
        &mut self,
        key: &[u8],
        value: &[u8],
        lends: Lends,
    ) -> Result<(), Error> {
        if !self.read_copies.contains_key(key) {
            let place = self.tdb.try_borrow(key, lends)?.store(&[&header::read_copy(), value])?;
            self.read_copies.insert(key.into(), place);
        }
        Ok(())
    }

    /// The value of a writable record, unless the file has lost it.
    pub(super) fn read(&mut self, key: &[u8], lends: Lends) -> Result<Option<Vec<u8>>, Error> {
        let record = self.tdb.try_borrow(key, lends)?.get()?;
        Ok(record.and_then(|record| header::value_if_owned(&record, self.node).map(Vec::from)))
    }

    /// Takes a writable record out, unless its value has more than `limit` bytes.
    pub(super) fn take(
        &mut self,
        key: &[u8],
        limit: usize,
        lends: Lends,
        now: Time,
    ) -> Result<Option<Vec<u8>>, Error> {
        let mut locked = self.tdb.try_borrow(key, lends)?;
        let Some(record) = locked.get()? else { return Ok(None) };
        let value = header::value_if_owned(&record, self.node).map(Vec::from);
        if value.as_ref().is_none_or(|value| value.len() <= limit) {
            locked.delete()?;
            drop(locked);
            self.note_removal(now);
        }
        Ok(value)
    }

    pub(super) fn has_read_copy(&self, key: &[u8]) -> bool {
        self.read_copies.contains_key(key)
    }

    /// Deletes a read copy. That fails with `Busy` while a process has the chain locked, since that
    /// process may still rely on the copy.
    pub(super) fn revoke(&mut self, key: &[u8], lends: Lends, now: Time) -> Result<(), Error> {
        self.tdb.try_borrow(key, lends)?.delete()?;
        self.read_copies.remove(key);
        self.note_removal(now);
        Ok(())
    }

    /// Revokes up to `limit` read copies without a lock, and returns how many that were.
    pub(super) fn revoke_some(&mut self, limit: usize, now: Time) -> usize {
        let copies = Vec::from_iter(self.read_copies.extract_if(|_, _| true).take(limit));
        let count = copies.len();
        for (key, place) in copies {
            self.tdb.clear_word(place, header::FLAGS);
            self.note_removal(now);
            self.delete_remnant(key);
        }
        count
    }

    /// A remnant does no harm, so any error but a busy chain is left for the next use to meet.
    fn delete_remnant(&mut self, key: Box<[u8]>) {
        let deleted = self.tdb.try_lock(&key).and_then(|mut locked| match locked.get()? {
            Some(record) if header::is_revoked(&record) => locked.delete(),
            _ => Ok(()),
        });
        if matches!(deleted, Err(Error::Busy { .. })) {
            self.remnants.push(key);
        }
    }

    /// Deletes some of the remnants that could not be deleted before, the oldest first.
    pub(super) fn sweep(&mut self) {
        let oldest = Vec::from_iter(self.remnants.drain(..self.remnants.len().min(SWEEP)));
        oldest.into_iter().for_each(|key| self.delete_remnant(key));
    }

    fn note_removal(&mut self, now: Time) {
        if self.is_cached {
            self.tdb.bump_sequence();
            self.removal = Some((now, now + FIRST_BUMP));
        }
    }

    /// When [`Self::bump_again`] next has work.
    pub(super) fn next_bump(&self) -> Option<Time> {
        self.removal.map(|(_, next)| next)
    }

    /// A process notes the sequence number only after it has read a record. If the record is taken
    /// out in between, the process misses that bump. So more follow, at doubling intervals.
    pub(super) fn bump_again(&mut self, now: Time) {
        if let Some((removed, _)) = self.removal.filter(|&(_, next)| next <= now) {
            self.tdb.bump_sequence();
            let age = now - removed;
            self.removal = (age < LAST_BUMP).then_some((removed, now + age.min(LONGEST_PAUSE)));
        }
    }
}
