//! Shows who holds a fair lock: the leader of an election, or the instances of a service.

use std::time::Duration;

use ctdb_protocol::{ClientId, ConditionId};
use ltdb::condition::FairLock;

use crate::database::Database;
use crate::duration::countdown;
use crate::error::{Error, Result};
use crate::record::Record;

/// A client that holds a [`Lock`](crate::Lock).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    token: u64,
    owner: ClientId,
    is_shared: bool,
    value: Vec<u8>,
}

impl Holder {
    /// The holders in a record of [`Database::lock_records`], oldest first. An event loop fetches
    /// or watches that record through its queue, and then calls this.
    pub fn all_in(record: &Record) -> Vec<Self> {
        let mut holders = Vec::<Self>::new();
        for (piece, token) in record.pieces_with_rsns() {
            let is_lock = piece.condition().0 == ConditionId::LOCK;
            let Some(place) = FairLock::from_bytes(piece.data()).filter(|_| is_lock) else {
                continue;
            };
            if holders.last().is_some_and(|ahead| !(ahead.is_shared && place.shared)) {
                break;
            }
            let (owner, value) = (ClientId(piece.owner()), piece.data()[FairLock::LEN..].into());
            holders.push(Self { token, owner, is_shared: place.shared, value });
        }
        holders
    }

    /// The holder's [fencing token](crate::Lock::token).
    pub fn token(&self) -> u64 {
        self.token
    }

    /// The [value](crate::LockOptions::value) that the holder has given.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// Whether the holder shares the lock.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// The number of the node that the holder runs on.
    pub fn node(&self) -> u32 {
        self.owner.node().get().into()
    }

    /// The holder's process id, on its node.
    pub fn pid(&self) -> u32 {
        self.owner.pid()
    }
}

impl Database {
    /// The holders of the lock called `key`, oldest first: one exclusive, any number shared, or none.
    pub fn holders(&self, key: &[u8]) -> Result<Vec<Holder>> {
        Ok(Holder::all_in(&self.lock_records()?.fetch(key)?))
    }

    /// The client whose [`campaign`](Self::campaign) for `key` has won, if there is one.
    pub fn leader(&self, key: &[u8]) -> Result<Option<Holder>> {
        Ok(self.holders(key)?.into_iter().next())
    }

    /// Returns the [`holders`](Self::holders) once they differ from `seen`, or fails with
    /// [`Error::Timeout`] after `wait`. As for a lock, the longest waits have no limit.
    ///
    /// ```no_run
    /// # let db = libctdb::Client::connect()?.attach("example")?;
    /// let mut servers = Vec::new();
    /// loop {
    ///     servers = db.watch_holders(b"web", &servers, std::time::Duration::MAX)?;
    ///     println!("{} servers are up", servers.len());
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn watch_holders(
        &self,
        key: &[u8],
        seen: &[Holder],
        wait: Duration,
    ) -> Result<Vec<Holder>> {
        let (records, left) = (self.lock_records()?, countdown(wait));
        let mut record = records.fetch(key)?;
        loop {
            let (holders, left) = (Holder::all_in(&record), left());
            if holders != seen {
                return Ok(holders);
            }
            if left.is_zero() {
                return Err(Error::Timeout("the holders have not changed".into()));
            }
            record = match records.watch(key, record.rsn(), left) {
                Err(Error::Timeout(_)) if left == Duration::MAX => record,
                changed => changed?,
            };
        }
    }
}
