//! What a replica needs of its machine. The daemon gives it files and LMDB, and the simulator a
//! disk that loses what was not synced.

use std::io;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ltdb::persistent::{Changes, Visit};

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

    /// Makes a file's contents last.
    fn sync(&mut self, name: &str) -> io::Result<()>;

    /// Renames a file over any other, for good.
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file, if it is there, for good.
    fn remove(&mut self, name: &str) -> io::Result<()>;

    /// Fails with [`io::ErrorKind::StorageFull`] unless this many more bytes fit with room to spare.
    fn check_room(&mut self, bytes: usize) -> io::Result<()>;
}

/// The databases as readers see them. Nothing here need survive a crash.
///
/// Damage shows as [`io::ErrorKind::InvalidData`].
pub trait Tables {
    /// Removes all tables.
    fn clear(&mut self);

    /// Creates a table if there is none, and lets only these users read what is written from now on.
    fn admit(&mut self, db: DbId, users: &[u32]) -> io::Result<()>;

    /// Removes a table. If there is an `heir`, the entries replace those of that table.
    fn remove(&mut self, db: DbId, heir: Option<DbId>);

    /// Fails if a table is unsafe to look at. This comes before a series of [`Self::get`].
    fn check(&self, db: DbId) -> io::Result<()>;

    /// Up to `limit` bytes of the entry called `name`.
    fn get(&self, db: DbId, name: &[u8], limit: usize) -> io::Result<Option<Vec<u8>>>;

    /// Visits the entries whose names come after `after`, in order, until `visit` breaks.
    fn scan(&self, db: DbId, after: &[u8], visit: &mut Visit) -> io::Result<()>;

    /// Shows all the changes at once.
    fn write(&mut self, db: DbId, changes: &Changes) -> io::Result<()>;

    /// Where the bypass finds a table.
    fn locate(&self, db: DbId) -> Option<Location>;

    /// Keeps the bypass off a key, or off all.
    fn hold(&mut self, key: Option<KeyHash>);

    /// Ends all holds.
    fn release(&mut self);

    /// Says in which life of the node, if any, the bypass may read.
    fn set_current(&mut self, life: Option<Incarnation>);

    /// Until when that life serves. It is zero during a recovery.
    fn lease(&self, life: Incarnation) -> Time;
}

/// Why a volume cannot do something.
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
    /// The same fault, said of a file.
    #[must_use]
    pub fn in_file(self, name: &str) -> Self {
        match self {
            Self::Files(why) => Self::Files(format!("the file {name:?} is damaged: {why}")),
            Self::Unusable(why) => Self::Unusable(format!("the file {name:?}: {why}")),
            other => other,
        }
    }
}
