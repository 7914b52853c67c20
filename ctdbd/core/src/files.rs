//! The files in which Samba's processes work on records, as the core sees them.
//!
//! Those processes know nothing of the LTDB, of RSNs or of leases. They use whatever their node's
//! files hold, and ask the daemon only for what is missing. So the core *checks a record out* into
//! a file, and *checks it in* again before anybody else may have it.

use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, Rsn, Time};
use ltdb::Key;

/// What a checkout lets the node's processes do with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The file gets a read copy. Any number of nodes can have one.
    Read,
    /// The record moves to this node, and the file has its only current value.
    Write,
}

impl Access {
    /// A checkout travels as a fetch that waits for a change from one of these RSNs. No generation
    /// reaches them.
    const READ: Rsn = Rsn(0xffff_ffff_ffff_ff01);
    const WRITE: Rsn = Rsn(0xffff_ffff_ffff_ff02);

    /// The request for this checkout. Its reply is that of a fetch, with no value for a write.
    pub fn op(self) -> Op {
        Op::Fetch { after: Some(if self == Self::Read { Self::READ } else { Self::WRITE }) }
    }

    /// The checkout that `op` asks for, if it asks for one.
    #[inline]
    pub fn of(op: &Op) -> Option<Self> {
        match *op {
            Op::Fetch { after: Some(Self::READ) } => Some(Self::Read),
            Op::Fetch { after: Some(Self::WRITE) } => Some(Self::Write),
            _ => None,
        }
    }
}

/// Why a file cannot be used just now. The file is as it was.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A process is at work on the record, or has yet to use it. Try again at this time.
    Busy(Time),
    /// Trying again would not help, as when the file is full. This text gives the cause.
    Failed(String),
}

/// One node's files. No method waits, and each is atomic to the processes that use the files.
///
/// An empty value stands for a record with no value. A record that was put in for a client may be
/// *held* for a bounded time, so that the client can use it before it is taken away again.
pub trait Files {
    /// Puts a record in for `client`. A record that is there for writing keeps its value.
    fn put(
        &mut self,
        key: &Key,
        value: &[u8],
        access: Access,
        client: ClientId,
        now: Time,
    ) -> Result<(), Obstacle>;

    /// The value of a record that was put in for writing. `None` means that the file has lost the
    /// record, as it can if a process is killed while it stores.
    fn read(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle>;

    /// Reads a record that was put in for writing, and takes it out.
    fn take(&mut self, key: &Key, now: Time) -> Result<Option<Vec<u8>>, Obstacle>;

    /// Takes a read copy out, if there is one. A hold for `by` is no obstacle.
    fn revoke(&mut self, key: &Key, by: Option<ClientId>, now: Time) -> Result<(), Obstacle>;

    /// Takes up to `limit` read copies out, and returns whether none is left. This waits for no
    /// lock, because a process may keep its locks until the recovery that calls this is over.
    fn revoke_all(&mut self, limit: usize, now: Time) -> bool;
}

/// The files of a node that has none.
#[derive(Clone, Copy, Debug, Default)]
pub struct NoFiles;

impl Files for NoFiles {
    fn put(&mut self, _: &Key, _: &[u8], _: Access, _: ClientId, _: Time) -> Result<(), Obstacle> {
        Err(Obstacle::Failed("this node has no files to check records out to".into()))
    }

    fn read(&mut self, _: &Key, _: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        Ok(None)
    }

    fn take(&mut self, _: &Key, _: Time) -> Result<Option<Vec<u8>>, Obstacle> {
        Ok(None)
    }

    fn revoke(&mut self, _: &Key, _: Option<ClientId>, _: Time) -> Result<(), Obstacle> {
        Ok(())
    }

    fn revoke_all(&mut self, _: usize, _: Time) -> bool {
        true
    }
}
