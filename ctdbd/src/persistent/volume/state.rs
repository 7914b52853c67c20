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
use ltdb::persistent::Changes;
use ltdb::persistent::stored::{self, Stored};

use super::snapshot::Snapshot;
use crate::persistent::disk::{Fault, Tables};
use crate::persistent::format::{Database, Item, Origin, Position, Sealed, Transaction, User};

/// A backup or an audit that must remember more old records than this is given up, and a
/// checkpoint goes ahead of all other work. In bytes.
pub const MAX_BURDEN: usize = 64 << 20;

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
    /// What is applied, and not yet in the tables.
    unshown: BTreeMap<DbId, Changes>,
}

pub fn unpack<'a>(name: &'a [u8], entry: &'a [u8]) -> Result<Stored<'a>, Fault> {
    Stored::unpack(name, entry).ok_or_else(|| Fault::Tables("a record fails its checksum".into()))
}

impl<T: Tables> State<T> {
    pub fn new(tables: T) -> Self {
        let (catalog, snapshots, unshown) = Default::default();
        Self { tables, catalog, applied: Position::default(), snapshots, unshown }
    }

    pub fn clear(&mut self) {
        self.tables.clear();
        (self.catalog, self.applied, self.snapshots, self.unshown) = Default::default();
    }

    /// Takes in an item of a snapshot. Its records belong to `db`.
    pub fn load(&mut self, db: DbId, item: Item) -> Result<(), Fault> {
        match item {
            Item::Header { position, .. } => self.applied = position,
            Item::Database { database } => self.insert(database)?,
            Item::Records { records } => {
                let entries = records.iter().map(|it| {
                    (
                        stored::name(&it.key),
                        Some(Stored::new(&it.key, &it.value, it.version).pack()),
                    )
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
        sealed: &Sealed,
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
        let Some(entry) = self.entry(db, &name)? else { return Ok(None) };
        let Stored { version, value, .. } = unpack(&name, &entry)?;
        Ok(Some((version, Bytes::copy_from_slice(value))))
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
                self.create(Database { id: db, name: name.clone(), ..Database::default() })
            }
            Change::Grant { grant } => self.grant(db, user, grant),
            Change::Draft { target } => {
                if self.permit(target, user, Rights::ADMINISTER)?.target.is_some() {
                    return refuse(Status::INVALID, "a draft cannot be restored".into());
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

    fn write(&mut self, db: DbId, user: User, steps: &[Step], number: u64) -> Result<(), Stop> {
        self.permit(db, user, Rights::NONE)?;
        let mut unmet = None;
        for (step, place) in steps.iter().zip(1..) {
            let found = self.fetch(db, step.key())?;
            let (needed, holds) = match (step, found) {
                (Step::Set { value: None, .. }, _) => (Rights::DELETE, true),
                (Step::Set { .. }, Some(_)) => (Rights::CHANGE, true),
                (Step::Set { .. }, None) => (Rights::CREATE, true),
                (Step::Expect { value, .. }, found) => {
                    (Rights::READ, *value == found.map(|it| it.1))
                }
                (Step::ExpectVersion { version, .. }, found) => {
                    (Rights::READ, *version == found.map_or(0, |it| it.0))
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
        for step in steps {
            if let Step::Set { key, value } = step {
                self.set(db, key, value.as_ref().map(|value| Stored::new(key, value, number)))?;
            }
        }
        Ok(())
    }

    fn set(&mut self, db: DbId, key: &[u8], new: Option<Stored>) -> Result<(), Fault> {
        let name = stored::name(key);
        let old = self.entry(db, &name)?;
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
        self.unshown.entry(db).or_default().insert(name, new.map(|new| new.pack()));
        Ok(())
    }

    fn entry(&self, db: DbId, name: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        match self.unshown.get(&db).and_then(|changes| changes.get(name)) {
            Some(entry) => Ok(entry.clone()),
            None => Ok(self.tables.get(db, name)?),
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
        let readers = database.grants.iter().filter(|grant| grant.rights.covers(Rights::READ));
        let readers = readers.filter(|_| database.target.is_none()).map(|grant| grant.user);
        self.tables.admit(database.id, &readers.collect::<Vec<_>>())?;
        self.catalog.insert(database.id, database);
        Ok(())
    }

    fn remove(&mut self, db: DbId, heir: Option<DbId>) -> Result<(), Fault> {
        self.show()?;
        self.snapshots.retain(|_, it| !it.needs(db) && !heir.is_some_and(|heir| it.needs(heir)));
        self.catalog.remove(&db);
        self.tables.remove(db, heir);
        Ok(())
    }
}
