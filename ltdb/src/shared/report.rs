//! What the LTDB reports to its daemon: statistics, and clients that failed in mid-operation.

use std::collections::VecDeque;
use std::fmt;

use ctdb_protocol::ClientId;

/// How many incidents wait to be polled. Beyond that the oldest are dropped.
const MAX_INCIDENTS: usize = 1024;

/// What an LTDB holds, and how much it has been used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// How many records the LTDB stores, copies and tombstones included.
    pub records: u64,
    /// How many bytes of the ramdisk the LTDB takes.
    pub bytes: u64,
    /// How many bypass operations have left their record as it was, over all clients so far.
    pub bypass_reads: u64,
    /// How many bypass operations have changed their record, over all clients so far.
    pub bypass_writes: u64,
}

/// A client was killed or stopped while it held a shard's lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incident {
    /// The client that held the lock.
    pub client: ClientId,
    /// The index of the shard.
    pub shard: usize,
    /// What happened to the client.
    pub cause: Cause,
}

/// Why a client did not release a shard's lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The client's process ended.
    Killed,
    /// The client kept the daemon out for longer than [`STALL_TIMEOUT`](super::STALL_TIMEOUT).
    Stopped,
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { client, shard, cause } = self;
        let (what, sequel) = match cause {
            Cause::Killed => ("was killed", "its record is intact"),
            Cause::Stopped => ("stopped", "it was expelled, and may go on when it runs again"),
        };
        write!(f, "{client} {what} in mid-operation in shard {shard} of the LTDB; {sequel}")
    }
}

/// The incidents that the daemon has not polled yet.
#[derive(Default)]
pub struct Incidents(VecDeque<Incident>);

impl Incidents {
    pub fn record(&mut self, client: ClientId, shard: usize, cause: Cause) {
        if self.0.len() == MAX_INCIDENTS {
            self.0.pop_front();
        }
        self.0.push_back(Incident { client, shard, cause });
    }

    pub fn poll(&mut self) -> Option<Incident> {
        self.0.pop_front()
    }
}
