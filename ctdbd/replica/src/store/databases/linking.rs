//! What applying a transaction does for linked databases: it stamps this site's writes, merges
//! those of other sites, and changes what is linked. All of that goes to the hidden database.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{MAX_DATABASES, Step, Wire};
use ctdb_protocol::text::Quoted;
use ltdb::persistent::stored::checksum;

use super::{Abort, Databases, refuse};
use crate::disk::{Fault, Tables};
use crate::format::{Database, Origin, Transaction};
use crate::linked::batch::{Mark, Merge, Verdict, carried, merge_basis};
use crate::linked::config::{Config, DEFAULT_KEEP_S};
use crate::linked::ranges::Range;
use crate::linked::stamp::site_of;
use crate::linked::state::{CONFIG, HEAD, Head, SITES, hash_of, hidden_key};
use crate::linked::{Control, Edit, Loser, Seen, Stamp, Update};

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
        self.check_once(SITES)?;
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
            let slot = self.slot(db, hash_of(db, key))?;
            let born = slot.mark.as_ref().filter(|it| !it.is_deleted).map_or(stamp, |it| it.born);
            let over = slot.mark.as_ref().map(|old| old.stamp).unwrap_or_default();
            let new = Mark { stamp, born, is_deleted: value.is_none(), key: key.clone() };
            self.set_mark(db, slot, Some(&new))?;
            edits.push(Edit { key: new.key, value: value.clone(), born, over });
        }
        if !edits.is_empty() {
            self.linked.add_commit(db, Update { stamp, edits }, author);
        }
        Ok(())
    }

    fn merge(&mut self, db: DbId, Merge { batch, verdicts }: Merge) -> Result<(), Fault> {
        let site = self.linked.config.as_ref().map_or(0, |config| site_of(config.author));
        let edits = batch.all().flat_map(|it| it.edits.iter().map(|edit| (it.stamp, edit)));
        // The values that this merge has stored so far, which are not yet in the database.
        let mut stored = BTreeMap::<&Bytes, &Option<Bytes>>::new();
        for ((stamp, Edit { key, value, born, .. }), verdict) in edits.zip(verdicts) {
            let slot = self.slot(db, hash_of(db, key))?;
            let held = slot.mark.as_ref().map(|old| old.stamp);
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
                self.set_mark(db, slot, new)?;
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
        database.head.age_ms += batch.waited_ms;
        batch.updates.into_iter().for_each(|update| self.linked.add_commit(db, update, batch.via));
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
            Control::Link { name, link } => {
                let old_name = config.name.clone();
                config.add_link(name, link.clone()).or_else(invalid)?;
                // This site may be a copy of another one's disks, and so have that one's id.
                if config.name != old_name {
                    config.author = checksum(&[&random.to_bytes(), name.as_bytes()]) | 1 << 32;
                }
            }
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
        self.check_once(SITES)?;
        self.set_hidden(&[CONFIG], Some(&config.to_bytes()))?;
        self.linked.set_config(Some(config));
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
        marks
            .iter()
            .try_for_each(|it| self.set_mark(db, self.slot(db, hash_of(db, &it.key))?, None))
    }
}
