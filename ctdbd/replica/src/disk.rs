//! The I/O that a replica needs, as traits. The daemon implements them with files and LMDB, and the
//! simulator with a disk that loses what was not synced.

use std::io;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ltdb::persistent::{Changes, EntryVisitor};

/// A directory of files. Its errors name the file.
///
/// A crash may undo any part of a write or a truncation, until [`Self::sync`] has returned.
pub trait Files {
    /// The files' names.
    fn list(&mut self) -> io::Result<Vec<String>>;

    /// Reads `len` bytes, or as many as there are.
    fn read(&mut self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// Writes to a file, which it creates if need be.
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Shortens a file, which it creates if need be.
    fn truncate(&mut self, name: &str, len: u64) -> io::Result<()>;

    /// Makes a file's contents survive a crash.
    fn sync(&mut self, name: &str) -> io::Result<()>;

    /// Renames a file over any other. Once this returns, a crash cannot undo it.
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file, if it is there. Once this returns, a crash cannot undo it.
    fn remove(&mut self, name: &str) -> io::Result<()>;

    /// Fails with [`io::ErrorKind::StorageFull`] unless this many more bytes fit with room to
    /// spare.
    fn check_room(&mut self, bytes: usize) -> io::Result<()>;
}

/// The databases as readers see them: a table for each, which maps LMDB keys to stored records.
/// Nothing here need survive a crash.
///
/// Damage shows as [`io::ErrorKind::InvalidData`].
pub trait Tables {
    /// Removes all tables.
    fn clear(&mut self);

    /// Creates a table if there is none, and lets only these users read what is written from now
    /// on.
    fn admit(&mut self, db: DbId, users: &[u32]) -> io::Result<()>;

    /// Removes a table. If it `replaces` another table, that one gets its records.
    fn remove(&mut self, db: DbId, replaces: Option<DbId>);

    /// Fails if a table is unsafe to read, as when its file is truncated. The replica calls this
    /// before each series of [`Self::get`].
    fn check(&self, db: DbId) -> io::Result<()>;

    /// Up to `limit` bytes of the record under `lmdb_key`.
    fn get(&self, db: DbId, lmdb_key: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>>;

    /// EntryVisitors the records whose LMDB keys come after `after`, in order, until `visit`
    /// breaks.
    fn scan(&self, db: DbId, after: &[u8], visit: &mut EntryVisitor) -> io::Result<()>;

    /// Writes the changes, so that readers see all of them or none.
    fn write(&mut self, db: DbId, changes: &Changes) -> io::Result<()>;

    /// Where the bypass finds a table.
    fn locate(&self, db: DbId) -> Option<Location>;

    /// Stops the bypass from reading one key or, with `None`, any key.
    fn hold(&mut self, key: Option<KeyHash>);

    /// Undoes every [`Self::hold`].
    fn release(&mut self);

    /// Lets the clients of one incarnation of the node read by bypass or, with `None`, no client.
    fn set_current(&mut self, incarnation: Option<Incarnation>);

    /// When an incarnation's lease ends. It is zero during a recovery.
    fn lease(&self, incarnation: Incarnation) -> Time;
}

/// Why an operation on a node's copy has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The disk is full.
    #[error("{0}")]
    Full(String),
    /// The system has refused for another reason, or a later release has written the file.
    #[error("{0}")]
    Unusable(String),
    /// The checkpoint or the log is damaged.
    #[error("{0}")]
    Files(String),
    /// The copy in LMDB is damaged.
    #[error("{0}")]
    Tables(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, InvalidData, NotFound, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full(error.to_string()),
            InvalidData => Self::Tables(error.to_string()),
            NotFound => Self::Files(error.to_string()),
            _ => Self::Unusable(error.to_string()),
        }
    }
}

impl Fault {
    /// The same fault, with the name of the file in its message.
    #[must_use]
    pub fn in_file(self, name: &str) -> Self {
        match self {
            Self::Files(why) => Self::Files(format!("the file {name:?} is damaged: {why}")),
            Self::Unusable(why) => Self::Unusable(format!("the file {name:?}: {why}")),
            other => other,
        }
    }

    pub(crate) fn misplaced_frame() -> Self {
        Self::Files("a frame is out of place".into())
    }

    pub(crate) fn bad_record() -> Self {
        Self::Tables("a record fails its checksum".into())
    }
}
