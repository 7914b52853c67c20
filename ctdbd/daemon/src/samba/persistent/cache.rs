//! One cache: a tdb file, and the changes that it has yet to get.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::Time;
use ctdb_replica::Delta;
use ctdb_samba::header::{self, Header};
use ltdb::tdb::{Error, Options, Tdb};

/// A file cannot get more chains later, and an idmap database may come to hold a million records.
/// smbd walks every chain of one such file for each file that it opens, so there are few chains.
const OPTIONS: Options = Options { chains: 4093, is_traversed: true };
/// The header of every record. Samba takes no notice of it in a persistent database.
const HEADER: Header = [0; header::LEN];
/// The most memory that changes may take while they wait for the file.
const MAX_UNWRITTEN: usize = 1 << 30;
/// What each change counts against that limit, beside its own bytes.
const CHANGE_OVERHEAD: usize = 128;
/// The bounds of the pause between two tries, which grows as long as the file stays blocked.
const MIN_PAUSE: Duration = Duration::from_micros(200);
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// How long a cache may be held up.
#[derive(Clone, Copy)]
pub struct Limits {
    /// After this long, a process that keeps the file locked is reported, and so killed.
    pub stall: Duration,
}

impl Limits {
    /// After this long, a cache that has not got a commit is given up.
    pub fn lag(self) -> Duration {
        self.stall + Duration::from_secs(10)
    }
}

pub enum Trouble {
    /// This thread has had a lock in the file for too long.
    Stalled { holder: u32 },
    /// The cache cannot follow its database any more, for this reason.
    Failed(String),
}

pub struct Cache {
    file: Tdb,
    stage: Stage,
    /// Keys and their records' data, in order.
    unwritten: Vec<(Bytes, Option<Vec<u8>>)>,
    unwritten_bytes: usize,
    /// Whether `unwritten` replaces all that the file holds.
    starts_over: bool,
    /// Whether the file and `unwritten` together are one moment of the database.
    is_whole: bool,
    blocked: Option<Blocked>,
}

#[derive(PartialEq, Eq)]
enum Stage {
    /// The first delta is yet to come. Until then, deltas were meant for an earlier cache.
    New,
    /// Nobody reads the file yet, so it takes the records as they come.
    Filling,
    /// The file must go from one moment of the database straight to a later one.
    Filled,
}

struct Blocked {
    since: Time,
    retry_at: Time,
    /// The last thread that was in the way, and since when.
    holder: (u32, Time),
}

impl Cache {
    pub fn create(path: &Path) -> Result<Self, Error> {
        Ok(Self {
            file: Tdb::create(path, OPTIONS)?,
            stage: Stage::New,
            unwritten: Vec::new(),
            unwritten_bytes: 0,
            starts_over: false,
            is_whole: false,
            blocked: None,
        })
    }

    pub fn add(&mut self, delta: Delta) {
        match self.stage {
            Stage::New if !delta.starts_over => return,
            Stage::New => self.stage = Stage::Filling,
            _ if delta.starts_over => {
                (self.unwritten, self.unwritten_bytes, self.starts_over) = (Vec::new(), 0, true);
            }
            _ => {}
        }
        self.is_whole = delta.is_whole;
        for (key, value) in delta.records {
            // Samba has no empty records: it deletes by storing one.
            let data = value.filter(|it| !it.is_empty()).map(|it| [&HEADER, &it[..]].concat());
            self.unwritten_bytes += CHANGE_OVERHEAD + key.len() + data.as_ref().map_or(0, Vec::len);
            self.unwritten.push((key, data));
        }
    }

    /// Whether the file has all that the deltas so far have brought, and that is a whole database.
    pub fn is_current(&self) -> bool {
        self.is_whole && !self.has_changes()
    }

    fn has_changes(&self) -> bool {
        self.starts_over || !self.unwritten.is_empty()
    }

    /// When to call [`Self::write`] if no delta comes.
    pub fn retry_at(&self) -> Option<Time> {
        self.blocked.as_ref().map(|blocked| blocked.retry_at)
    }

    /// Writes what can be written now.
    pub fn write(&mut self, now: Time, limits: Limits) -> Result<(), Trouble> {
        if self.unwritten_bytes > MAX_UNWRITTEN {
            let why = format!("over {} GiB of changes wait for it", MAX_UNWRITTEN >> 30);
            return Err(Trouble::Failed(why));
        }
        if !self.has_changes() || (self.stage == Stage::Filled && !self.is_whole) {
            self.blocked = None;
        } else if self.retry_at().is_none_or(|at| now >= at) {
            let changes: Vec<_> =
                self.unwritten.iter().map(|(key, data)| (&key[..], data.as_deref())).collect();
            let write = if self.starts_over { Tdb::try_replace_all } else { Tdb::try_write_all };
            if let Err(error) = write(&mut self.file, &changes) {
                return self.handle_error(now, limits, error);
            }
            (self.unwritten, self.unwritten_bytes, self.starts_over, self.blocked) =
                Default::default();
        }
        if self.is_current() {
            self.stage = Stage::Filled;
        }
        Ok(())
    }

    fn handle_error(&mut self, now: Time, limits: Limits, error: Error) -> Result<(), Trouble> {
        let holder = match error {
            Error::Busy { holder } => holder,
            Error::Full(_) if self.stage == Stage::Filled => 0,
            _ => return Err(Trouble::Failed(error.to_string())),
        };
        let blocked =
            self.blocked.get_or_insert(Blocked { since: now, retry_at: now, holder: (0, now) });
        blocked.retry_at = now + ((now - blocked.since) / 2).clamp(MIN_PAUSE, MAX_PAUSE);
        if now - blocked.since >= limits.lag() {
            return Err(Trouble::Failed(error.to_string()));
        }
        if blocked.holder.0 != holder {
            blocked.holder = (holder, now);
        } else if holder != 0 && now - blocked.holder.1 >= limits.stall {
            blocked.holder.1 = now;
            return Err(Trouble::Stalled { holder });
        }
        Ok(())
    }
}
