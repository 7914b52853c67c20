//! What the transactions add up to.
//!
//! The log holds requests, not their effects, so the verdicts here are part of the stored format:
//! every node and every later release must come to the same ones.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{Change, Grant, MAX_DATABASES, MAX_GRANTS, Rights, Step};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId};
use ltdb::persistent::stored::{self, Head, Stored};
use ltdb::persistent::{Changes, MAX_FILE};

use super::snapshot::Snapshot;
use crate::disk::{Fault, Tables};
use crate::format::{Database, FramedEntry, Item, Origin, Position, Transaction, User};

/// A backup or an audit that must remember more old records than this is given up, and a
/// checkpoint goes ahead of all other work. In bytes.
pub const MAX_BURDEN: usize = 64 << 20;

/// The most that a database's records may [`weigh`].
const MAX_SIZE: u64 = 8 << 30;
// LMDB's pages may be three quarters empty, and it needs free ones too.
const _: () = assert!(8 * MAX_SIZE <= MAX_FILE as u64);

/// Who reads a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Checkpoint,
    Audit,
    Backup(ClientId),
}

/// A transaction's number, or why it changed nothing.
pub type Outcome = Result<u64, Failure>;

/// Why a transaction goes no further.
enum Stop {
    Refused(Failure),
    Fault(Fault),
}

impl<F: Into<Fault>> From<F> for Stop {
    fn from(fault: F) -> Self {
        Self::Fault(fault.into())
    }
}

fn refuse<T>(status: Status, why: String) -> Result<T, Stop> {
    Err(Stop::Refused(Failure::new(status, why)))
}

pub struct State<T> {
    pub tables: T,
    pub catalog: BTreeMap<DbId, Database>,
    /// The last entry that is applied.
    pub applied: Position,
    pub snapshots: BTreeMap<Purpose, Snapshot>,
    /// What each database's records [`weigh`].
    sizes: BTreeMap<DbId, u64>,
    /// What is applied, and not yet in the tables.
    unshown: BTreeMap<DbId, Changes>,
}

pub fn unpack<'a>(name: &'a [u8], entry: &'a [u8]) -> Result<Stored<'a>, Fault> {
    Stored::unpack(name, entry).ok_or_else(damaged)
}

fn damaged() -> Fault {
    Fault::Tables("a record fails its checksum".into())
}

/// What a record counts for in its database's size.
fn weigh(key: &[u8], value_len: usize) -> u64 {
    const OVERHEAD: usize = 64;
    (OVERHEAD + key.len() + value_len) as u64
}

/// The users who may open a database's table.
fn readers(database: &Database) -> Vec<u32> {
    let readers = database.grants.iter().filter(|grant| grant.rights.covers(Rights::READ));
    readers.filter(|_| database.target.is_none()).map(|grant| grant.user).collect()
}

impl<T: Tables> State<T> {
    pub fn new(tables: T) -> Self {
        let (catalog, snapshots, sizes, unshown) = Default::default();
        Self { tables, catalog, applied: Position::default(), snapshots, sizes, unshown }
    }

    pub fn clear(&mut self) {
        self.tables.clear();
        (self.catalog, self.applied, self.snapshots, self.sizes, self.unshown) = Default::default();
    }

    /// Takes in an item of a snapshot. Its records belong to `db`.
    pub fn load(&mut self, db: DbId, item: Item) -> Result<(), Fault> {
        match item {
            Item::Header { position, .. } => self.applied = position,
            Item::Database { database } => self.insert(database)?,
            Item::Records { records } => {
                let size: u64 = records.iter().map(|it| weigh(&it.key, it.value.len())).sum();
                *self.sizes.entry(db).or_default() += size;
                let entries = records.iter().map(|it| {
                    let name = stored::name(&it.key);
                    let entry = Stored::new(&it.key, &it.value, it.version).pack(&name);
                    (name, Some(entry))
                });
                self.tables.write(db, &entries.collect())?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Applies the next entry. Readers see it after [`Self::show`].
    pub fn apply(
        &mut self,
        sealed: &FramedEntry,
        mut report: impl FnMut(Origin, Outcome),
    ) -> Result<(), Fault> {
        assert_eq!(sealed.entry.previous, self.applied);
        for (transaction, number) in sealed.entry.transactions.iter().zip(self.applied.number + 1..)
        {
            match self.execute(transaction, number) {
                Ok(()) => report(transaction.origin, Ok(number)),
                Err(Stop::Refused(failure)) => report(transaction.origin, Err(failure)),
                Err(Stop::Fault(fault)) => return Err(fault),
            }
        }
        self.applied = sealed.position();
        self.snapshots.retain(|&by, it| by == Purpose::Checkpoint || it.burden <= MAX_BURDEN);
        Ok(())
    }

    pub fn show(&mut self) -> Result<(), Fault> {
        while let Some((db, changes)) = self.unshown.pop_first() {
            self.tables.write(db, &changes)?;
        }
        Ok(())
    }

    /// A record's version and value.
    pub fn fetch(&self, db: DbId, key: &[u8]) -> Result<Option<(u64, Bytes)>, Fault> {
        let name = stored::name(key);
        let Some(entry) = self.entry(db, &name, usize::MAX)? else { return Ok(None) };
        let Stored { version, value, .. } = unpack(&name, &entry)?;
        Ok(Some((version, Bytes::copy_from_slice(value))))
    }

    /// A record's version and length, at a cost that does not depend on that length.
    pub fn head(&self, db: DbId, key: &[u8]) -> Result<Option<Head>, Fault> {
        let name = stored::name(key);
        let entry = self.entry(db, &name, Head::SIZE)?;
        entry.map(|entry| Head::unpack(&name, &entry).ok_or_else(damaged)).transpose()
    }

    /// How much of the disk it may take to log and apply these entries.
    pub fn room_for(&self, entries: &[FramedEntry]) -> usize {
        let logged: usize = entries.iter().map(|sealed| sealed.frame.bytes().len()).sum();
        // A change of readers copies the table, in which a record may take twice its weight.
        let mut rights_may_change = false;
        let copied = (entries.iter().flat_map(|sealed| &sealed.entry.transactions))
            .filter(|&&Transaction { user, db, ref change, .. }| match *change {
                Change::Grant { grant } => {
                    // After one grant that is allowed, any other may be.
                    rights_may_change |=
                        user.is_admin || self.authorize(db, user, Rights::ADMINISTER).is_ok();
                    let reads =
                        self.catalog.get(&db).is_some_and(|it| readers(it).contains(&grant.user));
                    rights_may_change && reads != grant.rights.covers(Rights::READ)
                }
                Change::Adopt { .. } => true,
                _ => false,
            })
            .map(|it| 2 * (self.size(it.db) as usize + logged));
        logged + copied.max().unwrap_or(0)
    }

    /// How much more of the disk it may take to store a checkpoint of `len` bytes, and then to load
    /// it in place of these tables.
    pub fn room_for_checkpoint(&self, len: u64) -> usize {
        let present: u64 = self.sizes.values().sum();
        len.saturating_add(len.saturating_mul(2).saturating_sub(present)) as usize
    }

    /// The database, if `user` has the `needed` rights on it.
    pub fn authorize(&self, db: DbId, user: User, needed: Rights) -> Result<&Database, Failure> {
        let Some(database) = self.catalog.get(&db) else {
            let why = "there is no such persistent database, or a later restore has replaced this \
                       one; `ctdb db list` shows those that exist";
            return Err(Failure::new(Status::INVALID, why));
        };
        // A draft is for whoever may restore its target.
        let (ruler, needed) = match database.target.and_then(|target| self.catalog.get(&target)) {
            Some(target) => (target, Rights::ADMINISTER),
            None => (database, needed),
        };
        if ruler.rights(user).covers(needed) {
            return Ok(database);
        }
        let why = format!(
            "user {} lacks the right `{needed}` on {}; `ctdb db grant` gives it",
            user.id,
            Quoted(&ruler.name)
        );
        Err(Failure::new(Status::DENIED, why))
    }

    /// Starts a snapshot of one database, or of all.
    pub fn snapshot(&mut self, purpose: Purpose, only: Option<DbId>) {
        assert!(self.unshown.is_empty());
        let wanted = self.catalog.values().filter(|it| only.is_none_or(|db| db == it.id));
        self.snapshots.insert(purpose, Snapshot::new(self.applied, wanted.cloned().collect()));
    }

    /// A snapshot's next item, unless it has been given up.
    pub fn next_item(&mut self, purpose: Purpose) -> Result<Option<Item>, Fault> {
        let Some(snapshot) = self.snapshots.get_mut(&purpose) else { return Ok(None) };
        let item = snapshot.next(&self.tables);
        if matches!(item, Ok(Item::End { .. }) | Err(_)) {
            self.snapshots.remove(&purpose);
        }
        item.map(Some)
    }

    fn execute(&mut self, transaction: &Transaction, number: u64) -> Result<(), Stop> {
        let &Transaction { user, db, ref change, .. } = transaction;
        match *change {
            Change::Write { ref steps } => self.write(db, user, steps, number),
            Change::Create { ref name } => {
                // A client chooses its draft's id, and must not keep a name from being used.
                if self.catalog.get(&db).is_some_and(|it| it.target.is_some()) {
                    self.remove(db, None)?;
                }
                self.create(Database { id: db, name: name.clone(), ..Database::default() })
            }
            Change::Grant { grant } => self.grant(db, user, grant),
            Change::Draft { target } => {
                if self.permit(target, user, Rights::ADMINISTER)?.target.is_some() {
                    return refuse(Status::INVALID, "a draft cannot be restored".into());
                }
                if self.catalog.contains_key(&db) {
                    return refuse(Status::INVALID, "the draft's id is in use".into());
                }
                if let Some(old) = self.catalog.values().find(|it| it.target == Some(target)) {
                    self.remove(old.id, None)?;
                }
                self.create(Database { id: db, target: Some(target), ..Database::default() })
            }
            Change::Adopt { checksum } => self.adopt(db, user, checksum),
            Change::Verify => Ok(()),
        }
    }

    fn permit(&self, db: DbId, user: User, needed: Rights) -> Result<&Database, Stop> {
        self.authorize(db, user, needed).map_err(Stop::Refused)
    }

    fn size(&self, db: DbId) -> u64 {
        self.sizes.get(&db).copied().unwrap_or(0)
    }

    /// To judge a step costs no more than the step's own size, however large the record is.
    fn write(&mut self, db: DbId, user: User, steps: &[Step], number: u64) -> Result<(), Stop> {
        self.permit(db, user, Rights::NONE)?;
        self.tables.check(db)?;
        // For each key that is set, what its record weighs before and after.
        let (mut unmet, mut weights) = (None, BTreeMap::new());
        for (step, place) in steps.iter().zip(1..) {
            let found = self.head(db, step.key())?;
            let found_len = found.map(|head| head.len as usize);
            let (needed, holds) = match step {
                Step::Set { key, value } => {
                    let lens = [found_len, value.as_ref().map(Bytes::len)];
                    weights.insert(key, lens.map(|len| len.map_or(0, |len| weigh(key, len))));
                    match lens {
                        [_, None] => (Rights::DELETE, true),
                        [Some(_), _] => (Rights::CHANGE, true),
                        [None, _] => (Rights::CREATE, true),
                    }
                }
                Step::Expect { key, value } => {
                    let fits = value.as_ref().map(Bytes::len) == found_len;
                    (Rights::READ, fits && *value == self.fetch(db, key)?.map(|it| it.1))
                }
                Step::ExpectVersion { version, .. } => {
                    (Rights::READ, *version == found.map_or(0, |head| head.version))
                }
            };
            self.permit(db, user, needed)?;
            unmet = unmet.or((!holds).then_some((place, step.key())));
        }
        if let Some((place, key)) = unmet {
            let key = String::from_utf8_lossy(key);
            let why = format!("the precondition in step {place}, on {}, is not met", Quoted(&key));
            return refuse(Status::UNMET, why);
        }
        let size = weights.values().fold(self.size(db), |size, [old, new]| size + new - old);
        if size > MAX_SIZE {
            let why = format!("a database holds up to {} GiB; delete some records", MAX_SIZE >> 30);
            return refuse(Status::TOO_LARGE, why);
        }
        self.sizes.insert(db, size);
        for step in steps {
            if let Step::Set { key, value } = step {
                self.set(db, key, value.as_ref().map(|value| Stored::new(key, value, number)))?;
            }
        }
        Ok(())
    }

    fn set(&mut self, db: DbId, key: &[u8], new: Option<Stored>) -> Result<(), Fault> {
        let name = stored::name(key);
        let old = self.entry(db, &name, usize::MAX)?;
        let database = self.catalog.get_mut(&db).expect("the write was permitted");
        if let Some(old) = &old {
            database.checksum = database.checksum.wrapping_sub(unpack(&name, old)?.checksum);
            database.records = database.records.wrapping_sub(1);
        }
        if let Some(new) = &new {
            database.checksum = database.checksum.wrapping_add(new.checksum);
            database.records = database.records.wrapping_add(1);
        }
        self.snapshots.values_mut().for_each(|it| it.preserve(db, &name, old.as_deref()));
        let entry = new.map(|new| new.pack(&name));
        self.unshown.entry(db).or_default().insert(name, entry);
        Ok(())
    }

    fn entry(&self, db: DbId, name: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Fault> {
        match self.unshown.get(&db).and_then(|changes| changes.get(name)) {
            Some(entry) => Ok(entry.as_ref().map(|entry| entry[..limit.min(entry.len())].into())),
            None => Ok(self.tables.get(db, name, limit)?),
        }
    }

    fn create(&mut self, database: Database) -> Result<(), Stop> {
        if let Some(Database { name, .. }) = self.catalog.get(&database.id) {
            let why = format!("the persistent database {} exists already", Quoted(name));
            return refuse(Status::INVALID, why);
        }
        if self.catalog.len() == MAX_DATABASES {
            let why = format!("the cluster has its limit of {MAX_DATABASES} persistent databases");
            return refuse(Status::TOO_LARGE, why);
        }
        Ok(self.insert(database)?)
    }

    fn grant(&mut self, db: DbId, user: User, grant: Grant) -> Result<(), Stop> {
        let mut database = self.permit(db, user, Rights::ADMINISTER)?.clone();
        database.grants.retain(|old| old.user != grant.user);
        database.grants.extend((grant.rights != Rights::NONE).then_some(grant));
        database.grants.sort_by_key(|grant| grant.user);
        if database.grants.len() > MAX_GRANTS {
            let why = format!("at most {MAX_GRANTS} users have rights on one database");
            return refuse(Status::TOO_LARGE, why);
        }
        Ok(self.insert(database)?)
    }

    fn adopt(&mut self, db: DbId, user: User, expected: u64) -> Result<(), Stop> {
        let &Database { target, records, checksum, .. } = self.permit(db, user, Rights::NONE)?;
        let Some(target) = target.filter(|_| checksum == expected) else {
            return refuse(
                Status::INVALID,
                "the records are not the backup's; restore again".into(),
            );
        };
        let restored = Database { records, checksum, ..self.catalog[&target].clone() };
        self.remove(db, Some(target))?;
        Ok(self.insert(restored)?)
    }

    fn insert(&mut self, database: Database) -> Result<(), Fault> {
        self.show()?;
        self.tables.admit(database.id, &readers(&database))?;
        self.catalog.insert(database.id, database);
        Ok(())
    }

    fn remove(&mut self, db: DbId, heir: Option<DbId>) -> Result<(), Fault> {
        self.show()?;
        self.snapshots.retain(|_, it| !it.needs(db) && !heir.is_some_and(|heir| it.needs(heir)));
        self.catalog.remove(&db);
        let size = self.sizes.remove(&db).unwrap_or(0);
        self.sizes.extend(heir.map(|heir| (heir, size)));
        self.tables.remove(db, heir);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
