//! Applies transactions to the databases, and keeps their catalog and their snapshots.
//!
//! The log holds requests, not their effects. So the rules for accepting a transaction are part of
//! the stored format: every node and every later release must come to the same outcomes.

mod backups;
mod linking;
mod marks;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{Change, Grant, MAX_DATABASES, MAX_GRANTS, Rights, Step};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, NodeId};
use ltdb::persistent::stored::{EntryHeader, StoredRecord, lmdb_key};
use ltdb::persistent::{Changes, MAX_FILE};

pub use self::marks::MAX_COLLECTED;
use super::journal::{Delta, Journal};
use super::recent::RecentChanges;
use super::snapshot::Snapshot;
use crate::disk::{Fault, Tables};
use crate::format::{
    Database, FramedEntry, Item, NO_SUCH_DATABASE, Origin, Position, Transaction, User,
};
use crate::linked::state::{Linked, SITES};

/// The most bytes of old records that a snapshot saves. Beyond that, a backup or a sweep is given
/// up, and a checkpoint goes ahead of all other work.
const MAX_SAVED_BYTES: usize = 64 << 20;

/// The changes to the hidden database reach its table once their records have this size, which is
/// about 30,000 marks. Marks lie in the order of hashes, so only a large batch shares its pages.
const MAX_UNFLUSHED: u64 = 4 << 20;
/// The size of a page of a table.
const PAGE: usize = 4096;

/// The largest size of a database, as the sum of each [`record_size`].
const MAX_SIZE: u64 = 8 << 30;
// LMDB's pages may be three quarters empty, and it needs free ones too.
const _: () = assert!(8 * MAX_SIZE <= MAX_FILE as u64);

/// Who reads a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SnapshotOwner {
    Checkpoint,
    Sweep,
    Backup(ClientId),
}

/// A transaction's number, or why it changed nothing.
pub type Outcome = Result<u64, Failure>;

/// Why a transaction is not carried out.
enum Abort {
    /// Every node refuses it alike.
    Refused(Failure),
    /// This node's copy has failed.
    Fault(Fault),
}

impl<F: Into<Fault>> From<F> for Abort {
    fn from(fault: F) -> Self {
        Self::Fault(fault.into())
    }
}

fn refuse<T>(status: Status, why: String) -> Result<T, Abort> {
    Err(Abort::Refused(Failure::new(status, why)))
}

pub struct Databases<T> {
    pub tables: T,
    pub journal: Journal,
    pub recent: RecentChanges,
    pub linked: Linked,
    catalog: BTreeMap<DbId, Database>,
    /// The last entry that is applied.
    applied: Position,
    snapshots: BTreeMap<SnapshotOwner, Snapshot>,
    /// Each database's size, as the sum of each [`record_size`].
    sizes: BTreeMap<DbId, u64>,
    /// The changes that are applied, and not yet written to the tables.
    unflushed: BTreeMap<DbId, Changes>,
    /// The size of the records that the hidden database has been given since it was written.
    unflushed_hidden: u64,
    /// The tables that have passed [`Tables::check`] in this call of [`Self::apply`].
    checked: BTreeSet<DbId>,
    /// The node that each draft came from. A checkpoint does not record that.
    draft_creators: BTreeMap<DbId, NodeId>,
    /// The size of the drafts that were thrown away, since [`Self::take_waste`] last said so.
    wasted: u64,
}

/// A stored record that has passed its check, and is about to be replaced.
struct Old {
    entry: Vec<u8>,
    checksum: u64,
    value_len: usize,
}

impl Old {
    fn check(lmdb_key: &[u8], entry: Option<Vec<u8>>) -> Result<Option<Self>, Fault> {
        let Some(entry) = entry else { return Ok(None) };
        let record = StoredRecord::unpack(lmdb_key, &entry).ok_or_else(Fault::bad_record)?;
        Ok(Some(Self { checksum: record.checksum, value_len: record.value.len(), entry }))
    }

    /// The value, which ends the entry.
    fn value(&self) -> &[u8] {
        &self.entry[self.entry.len() - self.value_len..]
    }
}

/// What a record counts for in its database's size.
fn record_size(key: &[u8], value_len: usize) -> u64 {
    const OVERHEAD: usize = 64;
    (OVERHEAD + key.len() + value_len) as u64
}

/// The users who may open a database's table.
fn readers(database: &Database) -> Vec<u32> {
    let readers = database.grants.iter().filter(|grant| grant.rights.covers(Rights::READ));
    readers.filter(|_| database.target.is_none()).map(|grant| grant.user).collect()
}

impl<T: Tables> Databases<T> {
    pub fn new(tables: T) -> Self {
        let (catalog, snapshots, sizes, unflushed) = Default::default();
        let (journal, applied, draft_creators, wasted) = Default::default();
        Self {
            tables,
            journal,
            recent: RecentChanges::default(),
            linked: Linked::default(),
            catalog,
            applied,
            snapshots,
            sizes,
            unflushed,
            unflushed_hidden: 0,
            checked: BTreeSet::new(),
            draft_creators,
            wasted,
        }
    }

    /// Shuts the bypass out, and removes all databases.
    pub fn clear(&mut self) {
        self.tables.set_current(None);
        self.tables.clear();
        self.tables.release();
        self.journal.start_all_over();
        self.recent.clear();
        self.linked.clear();
        (self.catalog, self.applied, self.snapshots, self.sizes, self.unflushed) =
            Default::default();
        (self.draft_creators, self.wasted, self.unflushed_hidden) = Default::default();
    }

    /// Shuts the bypass out, and drops the snapshots that clients were waiting for.
    pub fn start_incarnation(&mut self) {
        self.tables.set_current(None);
        self.snapshots.retain(|&owner, _| owner == SnapshotOwner::Checkpoint);
    }

    /// The last entry that is applied.
    pub fn applied(&self) -> Position {
        self.applied
    }

    /// All databases, the drafts of restores included.
    pub fn catalog(&self) -> impl Iterator<Item = &Database> {
        self.catalog.values()
    }

    pub fn get(&self, db: DbId) -> Option<&Database> {
        self.catalog.get(&db)
    }

    /// The node whose client has begun a draft, unless the draft was loaded from a checkpoint.
    pub fn draft_creator(&self, db: DbId) -> Option<NodeId> {
        self.draft_creators.get(&db).copied()
    }

    /// Whether so much has been thrown away in drafts that a checkpoint is worth its cost. Once
    /// this has said so, it counts from zero again.
    pub fn take_waste(&mut self) -> bool {
        let is_large = self.wasted > 0 && self.wasted >= self.sizes.values().sum::<u64>() / 4;
        if is_large {
            self.wasted = 0;
        }
        is_large
    }

    /// The databases that are not drafts.
    pub fn named(&self) -> impl Iterator<Item = &Database> {
        self.catalog().filter(|database| database.target.is_none())
    }

    /// Loads an item of a checkpoint. If it holds records, they belong to `db`.
    pub fn load(&mut self, db: DbId, item: Item) -> Result<(), Fault> {
        match item {
            Item::Header { position, .. } => self.applied = position,
            Item::Database { database } => self.insert(database)?,
            Item::Records { records } => {
                if db == SITES {
                    records.iter().for_each(|it| self.linked.load(&it.key, &it.value));
                }
                let size: u64 = records.iter().map(|it| record_size(&it.key, it.value.len())).sum();
                *self.sizes.entry(db).or_default() += size;
                let entries = records.iter().map(|it| {
                    let lmdb_key = lmdb_key(&it.key);
                    let entry = StoredRecord::new(&it.key, &it.value, it.version).pack(&lmdb_key);
                    (lmdb_key, Some(entry))
                });
                self.tables.write(db, &entries.collect())?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Applies the next entries, reports each transaction's outcome, and then updates the tables.
    pub fn apply(
        &mut self,
        entries: &[FramedEntry],
        mut report: impl FnMut(Origin, Outcome),
    ) -> Result<(), Fault> {
        self.checked.clear();
        for framed in entries {
            assert_eq!(framed.entry.previous, self.applied, "the log has checked the order");
            for (transaction, count) in framed.entry.transactions.iter().zip(1..) {
                let number = self.applied.number + count;
                match self.execute(transaction, number) {
                    Ok(()) => report(transaction.origin, Ok(number)),
                    Err(Abort::Refused(failure)) => report(transaction.origin, Err(failure)),
                    Err(Abort::Fault(fault)) => return Err(fault),
                }
            }
            self.applied = framed.position();
            self.snapshots.retain(|&owner, it| {
                owner == SnapshotOwner::Checkpoint || it.saved_bytes <= MAX_SAVED_BYTES
            });
        }
        self.store_heads()?;
        let is_large = self.unflushed_hidden > MAX_UNFLUSHED;
        self.flush_if(|db| db != SITES || is_large)
    }

    fn flush(&mut self) -> Result<(), Fault> {
        self.flush_if(|_| true)
    }

    fn flush_if(&mut self, is_due: impl Fn(DbId) -> bool) -> Result<(), Fault> {
        if is_due(SITES) {
            self.unflushed_hidden = 0;
        }
        while let Some(db) = self.unflushed.keys().copied().find(|&db| is_due(db))
            && let Some(changes) = self.unflushed.remove(&db)
        {
            self.tables.write(db, &changes)?;
        }
        Ok(())
    }

    /// Checks a table once for all the transactions of a batch, since that takes a system call.
    fn check_once(&mut self, db: DbId) -> Result<(), Fault> {
        if self.checked.insert(db) { Ok(self.tables.check(db)?) } else { Ok(()) }
    }

    /// A record's version and value.
    pub fn fetch(&self, db: DbId, key: &[u8]) -> Result<Option<(u64, Bytes)>, Fault> {
        let lmdb_key = lmdb_key(key);
        let Some(entry) = self.entry(db, &lmdb_key, usize::MAX)? else { return Ok(None) };
        let record = StoredRecord::unpack(&lmdb_key, &entry).ok_or_else(Fault::bad_record)?;
        Ok(Some((record.version, Bytes::copy_from_slice(record.value))))
    }

    /// A record's version and length, at a cost that does not depend on that length.
    pub fn header(&self, db: DbId, key: &[u8]) -> Result<Option<EntryHeader>, Fault> {
        let lmdb_key = lmdb_key(key);
        let entry = self.entry(db, &lmdb_key, EntryHeader::SIZE)?;
        entry
            .map(|entry| EntryHeader::unpack(&lmdb_key, &entry).ok_or_else(Fault::bad_record))
            .transpose()
    }

    /// How much of the disk it may take to log and apply these entries.
    pub fn room_for(&self, entries: &[FramedEntry]) -> usize {
        let logged: usize = entries.iter().map(|it| it.frame.bytes().len()).sum();
        // A change of readers copies the table, in which a record may take twice its size.
        let mut rights_may_change = false;
        let copied = (entries.iter().flat_map(|it| &it.entry.transactions))
            .filter(|&&Transaction { user, db, ref change, .. }| match *change {
                Change::Grant { grant } => {
                    // A grant that is allowed may give the right to make the later ones.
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
        // Each deferred change to the hidden database may copy a page of its table.
        let deferred = self.unflushed.get(&SITES).map_or(0, |changes| PAGE * changes.len());
        logged + copied.max().unwrap_or(0) + deferred.min(2 * self.size(SITES) as usize)
    }

    /// How much more of the disk it may take to store a checkpoint of `len` bytes, and then to load
    /// it in place of these tables.
    pub fn room_for_checkpoint(&self, len: u64) -> usize {
        let present: u64 = self.sizes.values().sum();
        // The length comes from a peer. No disk holds a pebibyte, and sums with that cannot
        // overflow.
        let len = len.min(1 << 50);
        (len + (2 * len).saturating_sub(present)) as usize
    }

    /// The database, if `user` has the `needed` rights on it.
    pub fn authorize(&self, db: DbId, user: User, needed: Rights) -> Result<&Database, Failure> {
        let Some(database) = self.catalog.get(&db) else {
            let why = format!(
                "{NO_SUCH_DATABASE}, or a later restore has replaced this one; `ctdb db list` \
                 shows those that exist, and `ctdb dump` and `ctdb wipe` take temporary ones"
            );
            return Err(Failure::new(Status::INVALID, why));
        };
        // A draft may be used by whoever may restore its target.
        let (governing, needed) = match database.target.and_then(|target| self.catalog.get(&target))
        {
            Some(target) => (target, Rights::ADMINISTER),
            None => (database, needed),
        };
        if governing.rights(user).covers(needed) {
            return Ok(database);
        }
        let why = format!(
            "user {} lacks the right `{needed}` on {}; `ctdb db grant` gives it",
            user.id,
            Quoted(&governing.name)
        );
        Err(Failure::new(Status::DENIED, why))
    }

    /// Refuses a change that is sure to be denied, which keeps it out of the log. Rights are
    /// checked again, in full, when a transaction is applied.
    pub fn precheck_rights(&self, db: DbId, user: User, change: &Change) -> Result<(), Failure> {
        let may = |db, needed| self.authorize(db, user, needed).map(drop);
        match change {
            Change::Write { steps } if steps.is_empty() => may(db, Rights::READ),
            Change::Write { steps } => steps.iter().try_for_each(|step| match step {
                Step::Set { value: Some(_), .. } => {
                    may(db, Rights::CREATE).or_else(|_| may(db, Rights::CHANGE))
                }
                Step::Set { value: None, .. } => may(db, Rights::DELETE),
                Step::Expect { .. } | Step::ExpectVersion { .. } => may(db, Rights::READ),
            }),
            Change::Draft { target } => may(*target, Rights::ADMINISTER),
            _ => may(db, Rights::ADMINISTER),
        }
    }

    /// Starts a snapshot of `only` one database, or of all. It replaces the owner's earlier one.
    pub fn start_snapshot(&mut self, owner: SnapshotOwner, only: Option<DbId>) {
        let wanted = self.catalog().filter(|it| only.is_none_or(|db| db == it.id));
        self.snapshots.insert(owner, Snapshot::new(self.applied, wanted.cloned().collect()));
    }

    pub fn drop_snapshot(&mut self, owner: SnapshotOwner) {
        self.snapshots.remove(&owner);
    }

    pub fn snapshot_count(&self) -> usize {
        self.snapshots.len()
    }

    /// Whether a checkpoint has fallen so far behind the commits that they must wait for it.
    pub fn is_checkpoint_urgent(&self) -> bool {
        self.snapshots
            .get(&SnapshotOwner::Checkpoint)
            .is_some_and(|it| it.saved_bytes > MAX_SAVED_BYTES)
    }

    /// A snapshot's next item, unless the snapshot has been given up.
    pub fn read_snapshot(&mut self, owner: SnapshotOwner) -> Result<Option<Item>, Fault> {
        // A snapshot reads only the tables.
        let reading = self.snapshots.get(&owner).and_then(Snapshot::reading);
        self.flush_if(|db| Some(db) == reading)?;
        let Some(snapshot) = self.snapshots.get_mut(&owner) else { return Ok(None) };
        let item = snapshot.next(&self.tables);
        if matches!(item, Ok(Item::End { .. }) | Err(_)) {
            self.snapshots.remove(&owner);
        }
        item.map(Some)
    }

    /// What the journal has for the follower.
    pub fn take_deltas(&mut self) -> Result<Vec<(DbId, Delta)>, Fault> {
        self.journal.take(&self.tables, |db| self.catalog.contains_key(&db))
    }

    fn execute(&mut self, transaction: &Transaction, number: u64) -> Result<(), Abort> {
        let &Transaction { user, db, ref change, .. } = transaction;
        match *change {
            Change::Write { ref steps } if db == SITES => self.control(transaction.origin, steps),
            Change::Write { ref steps } => self.write(transaction, steps, number),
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
                self.create(Database { id: db, target: Some(target), ..Database::default() })?;
                self.draft_creators.insert(db, transaction.origin.node);
                Ok(())
            }
            Change::Adopt { checksum } => self.adopt(db, user, checksum),
            Change::Verify => Ok(()),
        }
    }

    fn permit(&self, db: DbId, user: User, needed: Rights) -> Result<&Database, Abort> {
        self.authorize(db, user, needed).map_err(Abort::Refused)
    }

    fn size(&self, db: DbId) -> u64 {
        self.sizes.get(&db).copied().unwrap_or(0)
    }

    /// Checks all steps, and then carries them out. A check costs no more than its step's own size,
    /// however large the record is.
    fn write(
        &mut self,
        transaction: &Transaction,
        steps: &[Step],
        number: u64,
    ) -> Result<(), Abort> {
        let &Transaction { db, user, .. } = transaction;
        self.permit(db, user, Rights::NONE)?;
        self.check_once(db)?;
        // For each key that is set, its record's size before and after.
        let (mut unmet, mut sizes) = (None, BTreeMap::new());
        for (step, place) in steps.iter().zip(1..) {
            let found = self.header(db, step.key())?;
            let found_len = found.map(|header| header.len as usize);
            let (needed, holds) = match step {
                Step::Set { key, value } => {
                    let lens = [found_len, value.as_ref().map(Bytes::len)];
                    sizes.insert(key, lens.map(|len| len.map_or(0, |len| record_size(key, len))));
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
                    (Rights::READ, *version == found.map_or(0, |header| header.version))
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
        let size = sizes
            .values()
            .fold(self.size(db), |size, [old, new]| (size + new).saturating_sub(*old));
        if size > MAX_SIZE {
            let why = format!("a database holds up to {} GiB; delete some records", MAX_SIZE >> 30);
            return refuse(Status::TOO_LARGE, why);
        }
        self.sizes.insert(db, size);
        self.link_write(transaction, steps)?;
        for step in steps {
            if let Step::Set { key, value } = step {
                self.set(
                    db,
                    key,
                    value.as_ref().map(|value| StoredRecord::new(key, value, number)),
                )?;
            }
        }
        let changes = steps.iter().filter_map(|step| match step {
            Step::Set { key, value } => Some((&key[..], value.as_deref())),
            _ => None,
        });
        self.journal.record(db, changes);
        Ok(())
    }

    fn set(&mut self, db: DbId, key: &[u8], new: Option<StoredRecord>) -> Result<(), Fault> {
        let lmdb_key = lmdb_key(key);
        let entry = self.entry(db, &lmdb_key, usize::MAX)?;
        let old = Old::check(&lmdb_key, entry)?;
        self.replace(db, (key, lmdb_key), old, new);
        Ok(())
    }

    /// Like [`Self::set`], for a caller that has read the `old` record already.
    fn replace(
        &mut self,
        db: DbId,
        (key, lmdb_key): (&[u8], Vec<u8>),
        old: Option<Old>,
        new: Option<StoredRecord>,
    ) {
        let database = self.catalog.get_mut(&db).expect("the write was permitted");
        if let Some(old) = &old {
            database.checksum = database.checksum.wrapping_sub(old.checksum);
            database.records = database.records.wrapping_sub(1);
        }
        if let Some(new) = &new {
            database.checksum = database.checksum.wrapping_add(new.checksum);
            database.records = database.records.wrapping_add(1);
        }
        let old_entry = old.as_ref().map(|old| &old.entry[..]);
        self.snapshots.values_mut().for_each(|it| it.preserve(db, &lmdb_key, old_entry));
        if db == SITES {
            let lens = [old.map(|old| old.value_len), new.map(|new| new.value.len())];
            let [old, new] = lens.map(|len| len.map_or(0, |len| record_size(key, len)));
            self.sizes.insert(db, (self.size(db) + new).saturating_sub(old));
            self.unflushed_hidden += new.max(record_size(key, 0));
        } else {
            self.recent.note(db, Some(key));
        }
        let entry = new.map(|new| new.pack(&lmdb_key));
        self.unflushed.entry(db).or_default().insert(lmdb_key, entry);
    }

    /// Up to `limit` bytes of a stored record, with any change that is not yet in the table.
    fn entry(&self, db: DbId, lmdb_key: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Fault> {
        match self.unflushed.get(&db).and_then(|changes| changes.get(lmdb_key)) {
            Some(entry) => Ok(entry.as_ref().map(|entry| entry[..limit.min(entry.len())].into())),
            None => Ok(self.tables.get(db, lmdb_key, limit)?),
        }
    }

    fn create(&mut self, database: Database) -> Result<(), Abort> {
        if let Some(Database { name, .. }) = self.catalog.get(&database.id) {
            let why = format!("the persistent database {} exists already", Quoted(name));
            return refuse(Status::INVALID, why);
        }
        if self.catalog.len() >= MAX_DATABASES {
            let why = format!("the cluster has its limit of {MAX_DATABASES} persistent databases");
            return refuse(Status::TOO_LARGE, why);
        }
        Ok(self.insert(database)?)
    }

    fn grant(&mut self, db: DbId, user: User, grant: Grant) -> Result<(), Abort> {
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

    /// The last step of a restore: the records of the draft `db` replace those of its target.
    fn adopt(&mut self, db: DbId, user: User, expected: u64) -> Result<(), Abort> {
        let &Database { target, records, checksum, .. } = self.permit(db, user, Rights::NONE)?;
        let Some(target) = self.named().find(|it| Some(it.id) == target && checksum == expected)
        else {
            let why = "the records are not the backup's; restore again";
            return refuse(Status::INVALID, why.into());
        };
        let restored = Database { records, checksum, ..target.clone() };
        self.remove(db, Some(restored.id))?;
        Ok(self.insert(restored)?)
    }

    /// Adds a database to the catalog, or updates it there.
    fn insert(&mut self, database: Database) -> Result<(), Fault> {
        self.flush()?;
        self.tables.admit(database.id, &readers(&database))?;
        self.catalog.insert(database.id, database);
        Ok(())
    }

    /// Removes a database. If it `replaces` another, that one gets its records.
    fn remove(&mut self, db: DbId, replaces: Option<DbId>) -> Result<(), Fault> {
        self.flush()?;
        self.snapshots
            .retain(|_, it| !it.needs(db) && !replaces.is_some_and(|replaces| it.needs(replaces)));
        self.catalog.remove(&db);
        let size = self.sizes.remove(&db).unwrap_or(0);
        self.draft_creators.remove(&db);
        match replaces {
            Some(replaces) => drop(self.sizes.insert(replaces, size)),
            None => self.wasted += size,
        }
        self.tables.remove(db, replaces);
        self.journal.start_over(replaces.unwrap_or(db));
        self.recent.note(replaces.unwrap_or(db), None);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
