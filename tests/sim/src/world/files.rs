//! A model of one node's tdb files: the records in them, and the locks on their chains.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ctdb_core::{Access, Files, Obstacle};
use ctdb_protocol::{ClientId, Time};
use ltdb::Key;

use crate::time::{ms, us};

/// Each database has so few chains that keys often share one.
const CHAINS: u64 = 3;
/// How long a record stays for the process that it was put in for, unless that process uses it.
const HOLD: Duration = us(300);
/// The shortest and the longest pause between two tries of a chain.
const RETRY: (Duration, Duration) = (us(20), ms(20));

/// The files of one incarnation.
#[derive(Default)]
pub struct TdbFiles {
    /// By the hashes of their keys.
    records: BTreeMap<u64, FileRecord>,
    /// The process that has locked each chain, and since when.
    locks: BTreeMap<(u64, u64), (ClientId, Time)>,
    /// The chains whose holder sleeps in a call for one of their records. The daemon borrows those.
    lent: BTreeSet<(u64, u64)>,
    /// Makes it fail to put in a record that is not there.
    pub full: bool,
}

/// A record in a file.
#[derive(Debug)]
pub struct FileRecord {
    /// It is empty if the record has no value.
    pub value: Vec<u8>,
    /// What the processes may do with the record.
    pub access: Access,
    hold: Option<(ClientId, Time)>,
}

fn chain_of(key: &Key) -> (u64, u64) {
    (key.db.0, key.hash.0 % CHAINS)
}

impl TdbFiles {
    /// The record of `key`, whoever has its chain.
    pub fn get(&self, key: &Key) -> Option<&FileRecord> {
        self.records.get(&key.hash.0)
    }

    /// Every record of every file.
    pub fn records(&self) -> impl Iterator<Item = &FileRecord> {
        self.records.values()
    }

    /// The process that has locked the chain of `key`.
    pub(super) fn holder(&self, key: &Key) -> Option<ClientId> {
        self.locks.get(&chain_of(key)).map(|lock| lock.0)
    }

    /// Locks the chain of a record that is there, and ends any hold for `process`.
    pub(super) fn lock(&mut self, key: &Key, process: ClientId, now: Time) {
        self.locks.insert(chain_of(key), (process, now));
        self.record(key).hold.take_if(|hold| hold.0 == process);
    }

    pub(super) fn unlock(&mut self, key: &Key) {
        self.locks.remove(&chain_of(key));
        self.lent.remove(&chain_of(key));
    }

    /// Says whether `process` sleeps in a call for `key`, which matters if it has that key's chain.
    pub(super) fn set_calling(&mut self, key: &Key, process: ClientId, is_calling: bool) {
        match self.holder(key) == Some(process) {
            true if is_calling => _ = self.lent.insert(chain_of(key)),
            true => _ = self.lent.remove(&chain_of(key)),
            false => {}
        }
    }

    pub(super) fn record(&mut self, key: &Key) -> &mut FileRecord {
        self.records.get_mut(&key.hash.0).expect("a record stays while its chain is locked")
    }

    fn try_chain(&self, key: &Key, now: Time) -> Result<(), Obstacle> {
        let lock = self.locks.get(&chain_of(key)).filter(|_| !self.lent.contains(&chain_of(key)));
        let Some(&(_, since)) = lock else { return Ok(()) };
        Err(Obstacle::Busy(now + ((now - since) / 2).clamp(RETRY.0, RETRY.1)))
    }

    /// Takes a record out, unless it is held for another process than `by`.
    fn remove(
        &mut self,
        key: &Key,
        by: Option<ClientId>,
        now: Time,
    ) -> Result<Option<Vec<u8>>, Obstacle> {
        match self.get(key).and_then(|record| record.hold) {
            Some((process, until)) if Some(process) != by && now < until => {
                Err(Obstacle::Busy(until.min(now + HOLD / 4)))
            }
            _ => Ok(self.records.remove(&key.hash.0).map(|record| record.value)),
        }
    }

    fn is_writable(&self, key: &Key) -> bool {
        self.get(key).is_some_and(|record| record.access == Access::Write)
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
        self.try_chain(key, now)?;
        let hold = Some((client, now + HOLD));
        if self.is_writable(key) {
            assert_eq!(access, Access::Write, "a read copy was put over a writable record");
            self.record(key).hold = hold;
        } else if self.full && self.get(key).is_none() {
            return Err(Obstacle::Failed("the file is full".into()));
        } else {
            self.records.insert(key.hash.0, FileRecord { value: value.into(), access, hold });
        }
        Ok(())
    }

    fn read(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        assert!(self.is_writable(key), "the core reads a record that it has not checked out");
        self.try_chain(key, now)?;
        Ok(self.get(key).map(|record| record.value.clone()))
    }

    fn take(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        assert!(self.is_writable(key), "the core takes a record that it has not checked out");
        self.try_chain(key, now)?;
        self.remove(key, None, now)
    }

    fn revoke(&mut self, key: &Key, by: Option<ClientId>, now: Time) -> Result<(), Obstacle> {
        if self.get(key).is_none_or(|record| record.access == Access::Write) {
            return Ok(());
        }
        self.try_chain(key, now)?;
        self.remove(key, by, now).map(drop)
    }

    fn revoke_all(&mut self, limit: usize, _: Time) -> bool {
        let mut copies = 0;
        self.records.retain(|_, record| {
            copies += usize::from(record.access == Access::Read);
            record.access == Access::Write || copies > limit
        });
        copies <= limit
    }
}
