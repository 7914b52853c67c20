//! The records of the hidden database, and what a node keeps of them in memory.
//!
//! | Key | Value |
//! |---|---|
//! | `c` | The site's [`Config`] |
//! | `d`, database | Its [`Head`] |
//! | `l`, database, number | A [`Loser`] |
//! | `m`, database, hash of a key | That key's [`Mark`] |
//! | `t`, database, author, time, hash of a key | The [`Head::age_ms`] from which that key's tombstone waits |

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, KeyHash, wire_struct};
use ltdb::persistent::stored::checksum;

use super::backlog::Backlog;
use super::batch::{Mark, Update};
use super::config::Config;
use super::ranges::Sums;
use super::stamp::{Seen, Stamp};

/// The hidden database. It is stored as a draft of itself, which no release lists or restores.
pub const SITES: DbId = DbId(u64::from_be_bytes(*b"\0\0\0sites"));

pub const CONFIG: u8 = b'c';
pub const HEAD: u8 = b'd';
pub const LOSER: u8 = b'l';
pub const MARK: u8 = b'm';
pub const TOMBSTONE: u8 = b't';

/// The key of a record of this `kind` about `db`.
pub fn hidden_key(kind: u8, db: DbId, numbers: &[u64]) -> Vec<u8> {
    let mut key = vec![kind];
    [db.0].iter().chain(numbers).for_each(|number| number.put(&mut key));
    key
}

/// The number at `index` in a [`hidden_key`], where the database is number 0.
pub fn number_in(key: &[u8], index: usize) -> u64 {
    let bytes = key.get(1 + 8 * index..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

/// The hash that places a key's mark. Its first half decides the key's range.
pub fn hash_of(db: DbId, key: &[u8]) -> [u64; 2] {
    [KeyHash::of(db, key).0, checksum(&[key])]
}

/// What an encoded mark adds to the checksum of its range.
pub fn fingerprint(mark: &[u8]) -> u64 {
    KeyHash::of(SITES, mark).0
}

wire_struct! {
    /// What is stored about a linked database as a whole.
    #[derive(Default)]
    pub struct Head {
        pub name: String,
        /// Whether this site has withdrawn it, so that it is no longer linked here.
        pub is_withdrawn: bool,
        /// The latest time of any stamp that has been here.
        pub clock: u64,
        /// The time of the latest tombstone that has been collected.
        pub horizon: u64,
        /// For how long this site's agents have watched tombstones wait. It counts elapsed time, so
        /// neither a wrong clock nor a downtime ends a wait early.
        pub age_ms: u64,
        pub seen: Seen,
        /// How many conflicts there have been, which is the number of the next loser.
        pub conflicts: u64,
        /// The number of the oldest loser that is kept, and the size of all that are.
        pub first_loser: u64,
        pub loser_bytes: u64,
    }
}

wire_struct! {
    /// A write that has lost to a concurrent one.
    pub struct Loser {
        /// Its key.
        pub key: Bytes,
        /// Its value. A delete has none.
        pub value: Option<Bytes>,
        /// Its stamp.
        pub stamp: Stamp,
        /// The winner's stamp. There is none if that was a delete whose tombstone has gone.
        pub winner: Option<Stamp>,
    }
}

#[derive(Default)]
pub struct LinkedDatabase {
    pub head: Head,
    /// Whether `head` has changed since it was stored.
    pub is_dirty: bool,
    pub sums: Sums,
    pub backlog: Backlog,
}

#[derive(Default)]
pub struct Linked {
    /// `None` until the site has its first link or linked database.
    pub config: Option<Config>,
    /// Rises whenever `config` is set, so that nobody need compare that after each event.
    pub revision: u64,
    /// The linked databases, the withdrawn ones included.
    pub databases: BTreeMap<DbId, LinkedDatabase>,
    /// The most bytes in all backlogs, unless the latest commit alone has more.
    pub backlog_limit: usize,
}

impl Linked {
    pub fn clear(&mut self) {
        (self.config, self.databases) = Default::default();
    }

    pub fn set_config(&mut self, config: Option<Config>) {
        (self.config, self.revision) = (config, self.revision + 1);
    }

    /// The database, if it is linked.
    pub fn get(&self, db: DbId) -> Option<&LinkedDatabase> {
        self.databases.get(&db).filter(|it| !it.head.is_withdrawn)
    }

    /// Takes note of a record of the hidden database, as a checkpoint is read.
    pub fn load(&mut self, key: &[u8], value: &Bytes) {
        let db = DbId(number_in(key, 0));
        match key.first() {
            Some(&CONFIG) => self.set_config(Config::from_bytes(value.clone()).ok()),
            Some(&HEAD) => {
                let database = self.databases.entry(db).or_default();
                database.head = Head::from_bytes(value.clone()).unwrap_or_default();
                database.head.seen.stamps().for_each(|stamp| database.backlog.skip_to(stamp));
            }
            Some(&MARK) => {
                let is_deleted = Mark::from_bytes(value.clone()).is_ok_and(|it| it.is_deleted);
                let sums = &mut self.databases.entry(db).or_default().sums;
                sums.count(number_in(key, 1), fingerprint(value), is_deleted, 1);
            }
            _ => {}
        }
    }

    /// Notes that `db` has had its author's next commit, which the author `via` has passed on.
    pub fn add_commit(&mut self, db: DbId, update: Update, via: u64) {
        let Some(database) = self.databases.get_mut(&db) else { return };
        database.head.seen.add(update.stamp);
        let mut links = self.config.iter().flat_map(|config| &config.links);
        if !links.any(|link| link.carries(&database.head.name)) {
            return database.backlog.skip_to(update.stamp);
        }
        database.backlog.push(update, via);
        while self.databases.values().map(|it| it.backlog.bytes).sum::<usize>() > self.backlog_limit
            && let Some((_, largest)) = (self.databases.iter_mut())
                .filter(|(id, it)| **id != db || it.backlog.has_several())
                .max_by_key(|(_, it)| it.backlog.bytes)
            && largest.backlog.drop_oldest()
        {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linked::{Edit, Link, SealedKey};

    /// Sites of different releases would remove each other's records if these changed.
    #[test]
    fn the_place_and_the_fingerprint_of_a_mark_never_change() {
        let (stamp, born) = (Stamp { time: 4, author: 3 }, Stamp { time: 2, author: 1 });
        let mark = Mark { stamp, born, is_deleted: false, key: "alice".into() };
        assert_eq!(
            (hash_of(DbId::of("users"), &mark.key), fingerprint(&mark.to_bytes())),
            ([15486246676049188331, 3159282601090220207], 14980956318563549167)
        );
    }

    #[test]
    fn large_single_commits_to_several_databases_keep_to_the_limit_of_the_backlogs() {
        let key = SealedKey::default();
        let links = vec![Link { peer: "b".into(), addresses: Vec::new(), key, databases: None }];
        let config = Some(Config { links, ..Config::default() });
        let mut linked = Linked { config, backlog_limit: 1000, ..Linked::default() };
        for (db, len) in [(DbId(1), 3000), (DbId(2), 2000)] {
            linked.databases.entry(db).or_default();
            let edits = vec![Edit { value: Some(vec![0; len].into()), ..Edit::default() }];
            linked.add_commit(db, Update { stamp: Stamp { time: 1, author: 1 }, edits }, 1);
        }
        let kept = linked.databases.values().map(|it| it.backlog.count_after(&Seen::default()));
        assert_eq!(Vec::from_iter(kept), [0, 1]);
    }
}
