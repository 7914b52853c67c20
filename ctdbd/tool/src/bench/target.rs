//! The operations that a workload needs of a database, and their implementation for CTDB.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use libctdb::{Client, Condition, Database, Event, Operation, Queue, Record};

use super::workload::Workload;

/// A record's name.
pub type Key = [u8; 24];
/// What an append adds to a record.
pub type Piece = [u8; 32];
/// The size of a value. Its first eight bytes count the writes to it.
pub const VALUE_LEN: usize = 100;

/// A connection to one node of the database under test.
pub trait Target: Sized {
    /// Connects, and opens the database in which `workload` runs.
    fn connect(address: &Path, workload: Workload) -> Result<Self>;

    /// Reads a record, and returns its [`write_count`].
    fn read(&mut self, key: &Key) -> Result<u64>;

    /// Locks a record, applies [`count_write`] to its value, and stores it.
    fn write(&mut self, key: &Key) -> Result<()>;

    /// Stores a [`first_value`] under a fresh key.
    fn create(&mut self, key: &Key) -> Result<()> {
        self.write(key)
    }

    /// Appends a piece on the condition that no equal one is there, and fails if one is.
    fn append(&mut self, key: &Key, piece: &Piece) -> Result<()>;

    /// Removes a piece, and fails if it is not there.
    fn remove(&mut self, key: &Key, piece: &Piece) -> Result<()>;

    /// How many pieces a record has.
    fn pieces(&mut self, key: &Key) -> Result<usize>;

    /// Starts a [`create`](Self::create), and does not wait for it.
    fn submit(&mut self, _tag: u64, _key: &Key) -> Result<()> {
        bail!("this database takes one request at a time")
    }

    /// Waits for a submitted request to complete, and returns its tag.
    fn complete(&mut self) -> Result<u64> {
        bail!("nothing is in flight")
    }

    /// How many calls so far took the bypass and how many went to a daemon, if that is known.
    fn routes(&self) -> [u64; 2] {
        [0, 0]
    }
}

/// How often a value has been written.
#[inline]
pub fn write_count(value: &[u8]) -> Result<u64> {
    match value.first_chunk() {
        Some(count) if value.len() == VALUE_LEN => Ok(u64::from_le_bytes(*count)),
        _ => bail!("a value has {} bytes, though {VALUE_LEN} were stored", value.len()),
    }
}

/// Counts a write in `value`, which has [`VALUE_LEN`] bytes.
#[inline]
pub fn count_write(value: &mut [u8]) {
    if let Some(count) = value.first_chunk_mut() {
        *count = u64::from_le_bytes(*count).wrapping_add(1).to_le_bytes();
    }
}

/// A value that has been written once.
#[inline]
pub fn first_value() -> [u8; VALUE_LEN] {
    let mut value = [0; VALUE_LEN];
    count_write(&mut value);
    value
}

/// CTDB, through the public API of `libctdb` with its default settings.
pub struct CtdbTarget {
    db: Database,
    queue: Option<Queue>,
    record: Record,
}

impl Target for CtdbTarget {
    fn connect(socket: &Path, workload: Workload) -> Result<Self> {
        let client = Client::connect_to(socket)?;
        let queue = (workload == Workload::Pipeline).then(|| client.queue()).transpose()?;
        let db = client.attach(&format!("bench-{workload}"))?;
        Ok(Self { db, queue, record: Record::default() })
    }

    #[inline]
    fn read(&mut self, key: &Key) -> Result<u64> {
        self.db.fetch_into(key, &mut self.record)?;
        write_count(self.record.value().unwrap_or_default())
    }

    #[inline]
    fn write(&mut self, key: &Key) -> Result<()> {
        Ok(self.db.fetch_locked(key)?.update(|value| {
            value.resize(VALUE_LEN, 0);
            count_write(value);
        })?)
    }

    #[inline]
    fn create(&mut self, key: &Key) -> Result<()> {
        Ok(self.db.store(key, &first_value())?)
    }

    #[inline]
    fn append(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        Ok(self.db.append(key, Condition::UNIQUE, piece)?)
    }

    #[inline]
    fn remove(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        Ok(self.db.remove(key, Condition::UNIQUE, piece)?)
    }

    fn pieces(&mut self, key: &Key) -> Result<usize> {
        Ok(self.db.fetch(key)?.pieces().len())
    }

    fn submit(&mut self, tag: u64, key: &Key) -> Result<()> {
        let queue = self.queue.as_mut().context("this workload has no queue")?;
        Ok(queue.submit(tag, &self.db, key, Operation::Store(&first_value()))?)
    }

    fn complete(&mut self) -> Result<u64> {
        const COMPLETION_TIMEOUT: Duration = Duration::from_secs(90);
        match self.queue.as_mut().and_then(|queue| queue.wait(COMPLETION_TIMEOUT)) {
            Some(Event::Completed(tag, result)) => Ok(result.map(|_| tag)?),
            Some(_) => bail!("the daemon went away"),
            None => bail!("no request has ended in {COMPLETION_TIMEOUT:?}"),
        }
    }

    fn routes(&self) -> [u64; 2] {
        let stats = self.db.client().stats();
        [stats.bypass, stats.socket]
    }
}
