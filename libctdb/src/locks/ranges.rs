//! [`RangeLocks`]: POSIX byte-range locks, which split and merge.
//!
//! Each range that a handle holds is one piece. A change appends the pieces that it leads to, and
//! only then removes those that they replace. So no byte is ever unlocked in between, and a
//! recovery needs to know nothing of splitting.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ltdb::condition as rules;

use crate::condition::Condition;
use crate::database::Database;
use crate::error::{Conflict, Error, Result};
use crate::session::Session;
use crate::smb::ByteRange;

/// How a handle of [`RangeLocks`] holds a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RangeMode {
    /// Other handles may hold the same bytes shared, as with `F_RDLCK`.
    Shared,
    /// No other handle may hold any of the bytes, as with `F_WRLCK`.
    Exclusive,
}

/// The byte-range locks of one open file, by the rules of `fcntl`'s `F_OFD_SETLK`.
///
/// A new lock replaces this handle's own on the same bytes, and conflicts only with those of other
/// handles. A length of 0 means all bytes from the offset on. Dropping the handle unlocks all.
///
/// If the locks are lost, with the daemon or because the record is replaced, a later call fails
/// with [`Error::NotLocked`] and leaves the handle empty.
///
/// ```no_run
/// use std::time::Duration;
/// use libctdb::{Client, RangeMode};
///
/// let files = Client::connect()?.attach("example")?;
/// let mut file = files.range_locks(b"ledger.db");
/// file.lock(0, 100, RangeMode::Shared, Duration::ZERO)?;
/// file.lock(40, 20, RangeMode::Exclusive, Duration::from_secs(5))?;
/// assert_eq!(file.held().count(), 3);
/// # Ok::<(), libctdb::Error>(())
/// ```
pub struct RangeLocks {
    db: Database,
    key: Vec<u8>,
    handle: u64,
    /// The ranges that are held, by their offsets. They do not overlap.
    held: BTreeMap<u64, Span>,
    /// The session that holds them.
    session: Option<Arc<Session>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Span {
    start: u64,
    end: u64,
    exclusive: bool,
}

impl Database {
    /// Makes a handle for POSIX byte-range locks on the file `key`, which holds none yet.
    pub fn range_locks(&self, key: &[u8]) -> RangeLocks {
        let (db, handle) = (self.with_wait(Duration::ZERO), self.client().0.new_handle());
        RangeLocks { db, key: key.into(), handle, held: BTreeMap::new(), session: None }
    }
}

impl RangeLocks {
    /// Locks a range, or upgrades or downgrades it. If another handle's lock stays in the way for
    /// all of `wait`, this fails with [`Error::Conflict`] and changes nothing.
    pub fn lock(
        &mut self,
        offset: u64,
        length: u64,
        mode: RangeMode,
        wait: Duration,
    ) -> Result<()> {
        self.set(span(offset, length)?, Some(mode == RangeMode::Exclusive), wait)
    }

    /// Unlocks whatever this handle holds of a range.
    pub fn unlock(&mut self, offset: u64, length: u64) -> Result<()> {
        self.set(span(offset, length)?, None, Duration::ZERO)
    }

    /// The conflict that [`lock`](Self::lock) would meet now, if any, as `F_OFD_GETLK` tells it.
    pub fn test(&self, offset: u64, length: u64, mode: RangeMode) -> Result<Option<Conflict>> {
        span(offset, length)?;
        let exclusive = mode == RangeMode::Exclusive;
        let new = rules::ByteRange { handle: self.handle, offset, length, exclusive };
        let (record, me) = (self.db.fetch(&self.key)?, self.db.client().id()?);
        let obstacle = record.pieces().find(|piece| {
            piece.condition() == Condition::POSIX_RANGE
                && rules::ByteRange::from_bytes(piece.data())
                    .is_some_and(|held| held.blocks_posix(&new, piece.owner() == me))
        });
        Ok(obstacle.map(|piece| Conflict::new(Some(piece))))
    }

    /// The ranges that this handle has locked, in order. Neighbours of one kind are merged.
    pub fn held(&self) -> impl Iterator<Item = ByteRange> {
        self.held.values().map(|span| span.to_range(self.handle))
    }

    /// Makes `range` exclusive, shared, or with `None` unlocked.
    fn set(&mut self, range: Range<u64>, kind: Option<bool>, wait: Duration) -> Result<()> {
        if self.held.is_empty() {
            self.session = Some(Arc::clone(&*self.db.client().0.ready_session()?));
        }
        let (old, new) = self.plan(range, kind);
        let result = self.check_session().and_then(|()| self.replace(&old, &new, wait));
        let result = self.check_session().and(result);
        if result == Err(Error::NotLocked) {
            self.clear();
        }
        result
    }

    /// The spans that a change replaces, and those that replace them. Only the first of these can
    /// meet a conflict, since the handle holds the bytes of the others already.
    fn plan(&self, range: Range<u64>, kind: Option<bool>) -> (Vec<Span>, Vec<Span>) {
        let (mut old, mut new, mut merged) = (Vec::new(), Vec::new(), range.clone());
        let before = self.held.range(..=range.end).rev().map(|(_, span)| *span);
        for span in before.take_while(|span| span.end >= range.start) {
            if Some(span.exclusive) == kind {
                merged = merged.start.min(span.start)..merged.end.max(span.end);
            } else if span.start < range.end && range.start < span.end {
                let rests = [Span { end: range.start, ..span }, Span { start: range.end, ..span }];
                new.extend(rests.into_iter().filter(|rest| rest.start < rest.end));
            } else {
                continue;
            }
            old.push(span);
        }
        let Range { start, end } = merged;
        new.splice(..0, kind.map(|exclusive| Span { start, end, exclusive }));
        if old == new { Default::default() } else { (old, new) }
    }

    fn replace(&mut self, old: &[Span], new: &[Span], mut wait: Duration) -> Result<()> {
        for (done, span) in new.iter().enumerate() {
            let data = span.to_range(self.handle).to_bytes();
            let db = self.db.with_wait(std::mem::take(&mut wait));
            if let Err(error) = db.append(&self.key, Condition::POSIX_RANGE, &data) {
                new[..done].iter().for_each(|span| _ = self.remove(span));
                return Err(error);
            }
        }
        old.iter().for_each(|span| _ = self.held.remove(&span.start));
        self.held.extend(new.iter().map(|span| (span.start, *span)));
        let results = Vec::from_iter(old.iter().map(|span| self.remove(span)));
        // The daemon finishes a remove whose answer comes too late, so only a lost piece matters.
        if results.contains(&Err(Error::NotHeld)) { Err(Error::NotLocked) } else { Ok(()) }
    }

    fn check_session(&self) -> Result<()> {
        let is_open = self.session.as_ref().is_some_and(|session| session.connection.is_open());
        if is_open { Ok(()) } else { Err(Error::NotLocked) }
    }

    fn remove(&self, span: &Span) -> Result<()> {
        self.db.remove(&self.key, Condition::POSIX_RANGE, &span.to_range(self.handle).to_bytes())
    }

    /// Removes every piece, those that an append has made in a later session included.
    fn clear(&mut self) {
        for span in std::mem::take(&mut self.held).values() {
            if self.db.client().0.session.load().is_ready() {
                let _ = self.remove(span);
            }
        }
    }
}

impl Span {
    fn to_range(self, handle: u64) -> ByteRange {
        let length =
            if self.end == rules::ByteRange::POSIX_END { 0 } else { self.end - self.start };
        ByteRange { handle, offset: self.start, length, exclusive: self.exclusive }
    }
}

fn span(offset: u64, length: u64) -> Result<Range<u64>> {
    let why = || format!("{length} bytes at {offset} end beyond the largest file offset, 2^63 - 1");
    let range = rules::ByteRange { handle: 0, offset, length, exclusive: false };
    range.posix_span().ok_or_else(|| Error::Invalid(why()))
}

impl Drop for RangeLocks {
    fn drop(&mut self) {
        if self.check_session().is_ok() {
            self.clear();
        }
    }
}

impl fmt::Debug for RangeLocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.held()).finish()
    }
}
