//! What applying a transaction does for linked databases: it stamps this site's writes, merges
//! those of other sites, and changes what is linked. All of that goes to the hidden database.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{MAX_DATABASES, Step, Wire};
use ctdb_protocol::text::Quoted;
use ltdb::persistent::stored::{StoredRecord, checksum, lmdb_key};

use super::{Abort, Databases, SnapshotOwner, refuse};
use crate::disk::{Fault, Tables};
use crate::format::{Database, Item, Origin, Transaction};
use crate::linked::batch::{Mark, Merge, Verdict, carried, merge_basis};
use crate::linked::config::{Config, DEFAULT_KEEP_S};
use crate::linked::ranges::Range;
use crate::linked::stamp::site_of;
use crate::linked::state::{CONFIG, HEAD, Head, MARK, SITES, hash_of, hidden_key};
use crate::linked::{BackupHead, Control, Edit, Loser, Seen, Stamp, Update};

/// The most marks of a withdrawn database that one transaction removes.
const MAX_PURGED: usize = 8192;

impl<T: Tables> Databases<T> {
    /// Whether clients see a database `db`.
    pub fn exists(&self, db: DbId) -> bool {
        self.get(db).is_some_and(|it| it.target.is_none() && !it.is_dropped())
    }

    /// Does the hidden part of a write that has passed its checks, before its steps are carried out.
    pub(super) fn link_write(
        &mut self,
        transaction: &Transaction,
        steps: &[Step],
    ) -> Result<(), Fault> {
        if self.linked.get(transaction.db).is_none() {
            return Ok(());
        }
        self.tables.check(SITES)?;
        match merge_basis(transaction) {
            None => self.stamp(transaction.db, transaction.origin.serial, steps),
            Some(_) => Merge::from_steps(steps).map_or(Ok(()), |it| self.merge(transaction.db, it)),
        }
    }

    /// Stamps a client's write, which its node took at the time of day `wall`.
    fn stamp(&mut self, db: DbId, wall: u64, steps: &[Step]) -> Result<(), Fault> {
        let author = self.linked.config.as_ref().map_or(0, |config| config.author);
        let stamp = Stamp { time: wall.max(self.linked_mut(db).head.clock + 1), author };
        let last_values = BTreeMap::from_iter(steps.iter().filter_map(|step| match step {
            Step::Set { key, value } => Some((key, value)),
            _ => None,
        }));
        let mut edits = Vec::with_capacity(last_values.len());
        for (key, value) in last_values {
            let hash = hash_of(db, key);
            let old = self.mark_at(db, hash)?;
            let born = old.as_ref().filter(|it| !it.is_deleted).map_or(stamp, |it| it.born);
            let new = Mark { stamp, born, is_deleted: value.is_none(), key: key.clone() };
            self.set_mark(db, hash, [old.as_ref(), Some(&new)], wall)?;
            let over = old.map(|old| old.stamp).unwrap_or_default();
            edits.push(Edit { key: new.key, value: value.clone(), born, over });
        }
        if !edits.is_empty() {
            self.linked.add_commit(db, &Update { stamp, edits }, author);
        }
        Ok(())
    }

    fn merge(&mut self, db: DbId, Merge { batch, verdicts, wall }: Merge) -> Result<(), Fault> {
        let site = self.linked.config.as_ref().map_or(0, |config| site_of(config.author));
        let edits = batch.all().flat_map(|it| it.edits.iter().map(|edit| (it.stamp, edit)));
        // The values that this merge has stored so far, which are not yet in the database.
        let mut stored = BTreeMap::<&Bytes, &Option<Bytes>>::new();
        for ((stamp, Edit { key, value, born, .. }), verdict) in edits.zip(verdicts) {
            let hash = hash_of(db, key);
            let old = self.mark_at(db, hash)?;
            let held = old.as_ref().map(|old| old.stamp);
            let held_value = || match stored.get(key) {
                Some(&value) => Ok(value.clone()),
                None => self.fetch(db, key).map(|found| found.map(|(_, value)| value)),
            };
            let loser = match verdict {
                Verdict::Loses => Some((value.clone(), stamp, held)),
                Verdict::Beats => Some((held_value()?, held.unwrap_or_default(), Some(stamp))),
                // Nothing shows whether the site that deleted it had seen this write.
                Verdict::Removes if stamp.site() == site => Some((held_value()?, stamp, None)),
                _ => None,
            };
            if let Some((value, stamp, winner)) = loser {
                self.add_loser(db, &Loser { key: key.clone(), value, stamp, winner })?;
            }
            if verdict.is_step() {
                let new =
                    Mark { stamp, born: *born, is_deleted: value.is_none(), key: key.clone() };
                let new = Some(&new).filter(|_| verdict != Verdict::Removes);
                self.set_mark(db, hash, [old.as_ref(), new], wall)?;
                stored.insert(key, value);
            }
        }
        let database = self.linked_mut(db);
        for stamp in batch.covers.stamps() {
            if !database.head.seen.covers(stamp) {
                database.head.seen.add(stamp);
                database.backlog.skip_to(stamp);
            }
        }
        let times = batch.covers.stamps().chain(batch.all().map(|it| it.stamp)).map(|it| it.time);
        database.head.clock = times.fold(database.head.clock, u64::max);
        database.head.horizon = database.head.horizon.max(batch.horizon);
        batch.updates.iter().for_each(|update| self.linked.add_commit(db, update, batch.via));
        if batch.collect == Seen::default() { Ok(()) } else { self.collect(db, &batch.collect) }
    }

    /// Carries out the [`Control`] in a write to the hidden database, which it creates if need be.
    pub(super) fn control(&mut self, origin: Origin, steps: &[Step]) -> Result<(), Abort> {
        let invalid = |why| refuse(Status::INVALID, why);
        let Some(control) = carried(steps) else {
            return invalid("this release does not know that change to linked databases".into());
        };
        let random = checksum(&[&origin.to_bytes()]);
        let first =
            || Config { author: random | 1 << 32, keep_s: DEFAULT_KEEP_S, ..Config::default() };
        let mut config = self.linked.config.clone().unwrap_or_else(first);
        let renewed = |author: u64, nonce: u64| {
            author >> 32 << 32 | checksum(&[&(author, nonce).to_bytes()]) >> 32
        };
        match &control {
            Control::Link { name, link } => config.add_link(name, link.clone()).or_else(invalid)?,
            Control::Unlink { peer } if config.link(peer).is_none() => {
                let peer = Quoted(peer);
                return invalid(format!("this site has no link to {peer}; see `ctdb site status`"));
            }
            Control::Unlink { peer } => config.links.retain(|link| link.peer != *peer),
            Control::KeepDeletes { seconds } => config.keep_s = *seconds,
            Control::Renew { nonce } if *nonce != config.renewal => {
                (config.author, config.renewal) = (renewed(config.author, *nonce), *nonce);
            }
            Control::Declare { name } if self.linked.get(DbId::of(name)).is_none() => {
                self.check_declaration(name).map_err(Abort::Refused)?;
                // If the database was here before, the site has forgotten its own commits to it.
                if self.linked.databases.contains_key(&DbId::of(name)) {
                    config.author = renewed(config.author, random);
                }
            }
            _ => {}
        }
        if !self.catalog.contains_key(&SITES) {
            self.create(Database { id: SITES, target: Some(SITES), ..Database::default() })?;
        }
        self.tables.check(SITES)?;
        self.set_hidden(&[CONFIG], Some(&config.to_bytes()))?;
        self.linked.config = Some(config);
        match control {
            Control::Declare { name } if self.linked.get(DbId::of(&name)).is_none() => {
                self.linked.databases.remove(&DbId::of(&name));
                let db = DbId::of(&name);
                self.linked_mut(db).head = Head { name, ..Head::default() };
            }
            Control::Withdraw { db, stays_away } if self.linked.get(db).is_some() => {
                if stays_away || self.exists(db) {
                    self.linked_mut(db).head.is_withdrawn = true;
                    self.linked_mut(db).backlog = Default::default();
                    self.drop_losers(db, 0)?;
                    self.purge(db)?;
                } else {
                    self.linked.databases.remove(&db);
                    self.set_hidden(&hidden_key(HEAD, db, &[]), None)?;
                }
            }
            Control::Purge { db } if self.has_leftovers(db) => self.purge(db)?,
            Control::ClearConflicts { db } if self.linked.get(db).is_some() => {
                self.drop_losers(db, 0)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Says why `name` cannot become a linked database, if it cannot.
    pub fn check_declaration(&self, name: &str) -> Result<(), Failure> {
        let refuse = |status, why| Err(Failure::new(status, why));
        let (db, name) = (DbId::of(name), Quoted(name));
        if self.exists(db) || self.get(db).is_some_and(|it| it.records > 0) {
            let why = format!(
                "the persistent database {name} exists already, and is not linked; drop it, or \
                 choose another name"
            );
            return refuse(Status::INVALID, why);
        }
        if self.has_leftovers(db) {
            return refuse(
                Status::UNAVAILABLE,
                format!("{name} is still being dropped; ask again"),
            );
        }
        if !self.linked.databases.contains_key(&db) && self.linked.databases.len() >= MAX_DATABASES
        {
            let why = format!("the cluster has its limit of {MAX_DATABASES} persistent databases");
            return refuse(Status::TOO_LARGE, why);
        }
        Ok(())
    }

    /// Whether `db` is withdrawn, and still has marks.
    pub fn has_leftovers(&self, db: DbId) -> bool {
        let database = self.linked.databases.get(&db).filter(|it| it.head.is_withdrawn);
        database.is_some_and(|it| it.sums.live.count + it.sums.tombstones > 0)
    }

    fn purge(&mut self, db: DbId) -> Result<(), Fault> {
        let mut marks = Vec::new();
        self.scan_marks(db, Range::ALL, |_, _, mark| {
            marks.push(mark);
            if marks.len() < MAX_PURGED {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        marks.iter().try_for_each(|it| self.set_mark(db, hash_of(db, &it.key), [Some(it), None], 0))
    }

    /// Makes the snapshot of `db` that `owner` has just started keep the stamps too, if it has any.
    pub fn keep_stamps(&mut self, owner: SnapshotOwner, db: DbId) {
        if self.linked.get(db).is_some()
            && let Some(snapshot) = self.snapshots.get_mut(&owner)
        {
            snapshot.watch(SITES);
        }
    }

    /// What follows `item` in its frame, if that is from a backup of a linked database: the
    /// [`BackupHead`], or the stamp and the birth of each record.
    pub fn stamps_for(&self, owner: SnapshotOwner, item: &Item) -> Result<Bytes, Fault> {
        let snapshot = self.snapshots.get(&owner).filter(|it| it.needs(SITES));
        let Some((snapshot, db)) = snapshot.and_then(|it| Some((it, it.reading()?))) else {
            return Ok(Bytes::new());
        };
        let read = |key: Vec<u8>| {
            let lmdb_key = lmdb_key(&key);
            let entry = match snapshot.saved(SITES, &lmdb_key) {
                Some(old) => old.clone(),
                None => self.entry(SITES, &lmdb_key, usize::MAX)?,
            };
            let record = entry.as_ref().and_then(|entry| StoredRecord::unpack(&lmdb_key, entry));
            record.map(|it| Bytes::copy_from_slice(it.value)).ok_or_else(Fault::bad_record)
        };
        match item {
            Item::Database { .. } => {
                let head = Head::from_bytes(read(hidden_key(HEAD, db, &[]))?);
                let Head { seen, horizon, .. } = head.map_err(|_| Fault::bad_record())?;
                Ok(BackupHead { seen, horizon }.to_bytes())
            }
            Item::Records { records } => {
                let stamps = records.iter().map(|record| {
                    let mark =
                        Mark::from_bytes(read(hidden_key(MARK, db, &hash_of(db, &record.key)))?);
                    mark.map(|it| (it.stamp, it.born)).map_err(|_| Fault::bad_record())
                });
                Ok(stamps.collect::<Result<Vec<_>, _>>()?.to_bytes())
            }
            _ => Ok(Bytes::new()),
        }
    }
}
