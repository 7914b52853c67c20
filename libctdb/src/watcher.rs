//! [`Watcher`]: follows all records whose keys start with a prefix.
//!
//! The daemon tells only which keys have changed, and the watcher fetches each. So what it reports
//! of a key never goes back in time, whichever nodes the record passes through. It first asks for
//! the changes and then lists the prefix, so that no change falls in between.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, mem};

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest};
use ctdb_protocol::{FastSet, KeyHash};

use crate::database::Database;
use crate::duration::bounded;
use crate::error::{Error, Result};
use crate::feed::{Feed, FeedEvent};
use crate::queue::Operation;
use crate::record::Record;
use crate::sys::Instant;

/// The most records that are being fetched, or wait to be reported.
const WINDOW: usize = 16;
/// How many reports are remembered, so that a state that is fetched twice is not reported again.
const REMEMBERED: usize = 1024;

/// The records under a prefix, and their changes: see [`Database::watch_prefix`].
///
/// An event loop calls [`wait`](Self::wait) with no timeout until it gives `None`, and then sleeps
/// until the descriptor ([`AsFd`]) is readable. The child of a `fork` must make its own watcher.
pub struct Watcher {
    feed: Feed,
    db: Database,
    prefix: Bytes,
    phase: Phase,
    /// For a persistent database: how far its changes have been taken.
    position: u64,
    /// Whether `position` is that of a daemon that is gone.
    is_position_lost: bool,
    /// The keys of the last page or batch of changes, each once. The first has the tag `first_tag`.
    batch: VecDeque<(Bytes, Fetch)>,
    first_tag: u64,
    /// Whether anything has been reported since the listing last started.
    has_reported: bool,
    /// The hashes and RSNs of some records that were reported.
    reported: Box<[Option<(KeyHash, u64)>]>,
}

/// What a [`Watcher`] has to report.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum WatchEvent {
    /// A record is reported for the first time, or has changed.
    #[non_exhaustive]
    Changed {
        /// The record's key.
        key: Vec<u8>,
        /// The record that the key now has. If it was deleted, it does not [exist](Record::exists).
        record: Record,
    },
    /// Every record that existed has been reported, and changes follow.
    CaughtUp,
    /// Changes may have been missed, so forget all records. Those that exist are reported again.
    FellBehind,
}

/// What is asked of the daemon once the batch is through.
enum Phase {
    Opening,
    /// The page that comes after this key.
    Listing(Option<Bytes>),
    /// Nothing: the last page is in the batch.
    Listed,
    Following,
}

enum Fetch {
    Unsent,
    Sent,
    Done(Record),
}

impl Database {
    /// Reports each record whose key starts with `prefix`, then [`WatchEvent::CaughtUp`], and then
    /// each change. Quick changes of one key may come as one, and its last state always comes.
    ///
    /// While a prefix of a temporary database is watched, changes to its records go through the
    /// daemons instead of the bypass.
    ///
    /// ```no_run
    /// use std::collections::BTreeMap;
    /// use std::time::Duration;
    /// use libctdb::{Client, WatchEvent};
    ///
    /// let mut watcher = Client::connect()?.attach("example")?.watch_prefix(b"job/")?;
    /// let mut jobs = BTreeMap::new();
    /// while let Some(event) = watcher.wait(Duration::MAX)? {
    ///     match event {
    ///         WatchEvent::Changed { key, record, .. } if record.exists() => {
    ///             jobs.insert(key, record);
    ///         }
    ///         WatchEvent::Changed { key, .. } => drop(jobs.remove(&key)),
    ///         WatchEvent::FellBehind => jobs.clear(),
    ///         _ => println!("{} jobs", jobs.len()),
    ///     }
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn watch_prefix(&self, prefix: &[u8]) -> Result<Watcher> {
        let mut watcher = Watcher {
            feed: Feed::new(self.client(), self.id())?,
            db: self.clone(),
            prefix: Bytes::copy_from_slice(prefix),
            phase: Phase::Opening,
            position: 0,
            is_position_lost: false,
            batch: VecDeque::new(),
            first_tag: 0,
            has_reported: false,
            reported: vec![None; REMEMBERED].into(),
        };
        watcher.ask()?;
        watcher.feed.queue.flush();
        Ok(watcher)
    }
}

impl Watcher {
    /// Takes the next event, and waits up to `timeout` for one.
    ///
    /// An error loses no change: the next call tries again.
    pub fn wait(&mut self, timeout: Duration) -> Result<Option<WatchEvent>> {
        self.feed.queue.check_process()?;
        let deadline = Instant::now() + bounded(timeout);
        loop {
            if let Some(event) = self.next_event() {
                self.has_reported = true;
                return Ok(Some(event));
            }
            self.ask()?;
            match self.feed.wait(deadline) {
                None => return Ok(None),
                Some(FeedEvent::Lost) => self.is_position_lost = self.db.is_persistent(),
                Some(FeedEvent::Fetched(tag, result)) => {
                    let fetch = &mut self.batch[(tag - self.first_tag) as usize].1;
                    *fetch = Fetch::Unsent;
                    *fetch = Fetch::Done(result?);
                }
                Some(FeedEvent::Reply(reply)) => {
                    if self.take_reply(reply)? && mem::take(&mut self.has_reported) {
                        self.reported.fill(None);
                        return Ok(Some(WatchEvent::FellBehind));
                    }
                }
            }
        }
    }

    fn next_event(&mut self) -> Option<WatchEvent> {
        while let Some((_, Fetch::Done(_))) = self.batch.front()
            && let Some((key, Fetch::Done(record))) = self.batch.pop_front()
        {
            self.first_tag += 1;
            // A missing record has no RSN of its own.
            let (hash, exists) = (KeyHash::of(self.db.id(), &key), record.exists());
            let state = Some((hash, if exists { record.rsn() } else { 0 }));
            let is_new =
                mem::replace(&mut self.reported[hash.0 as usize % REMEMBERED], state) != state;
            if is_new && (exists || matches!(self.phase, Phase::Following)) {
                return Some(WatchEvent::Changed { key: key.into(), record });
            }
        }
        let is_caught_up = self.batch.is_empty() && matches!(self.phase, Phase::Listed);
        is_caught_up.then(|| {
            self.phase = Phase::Following;
            WatchEvent::CaughtUp
        })
    }

    /// Fetches the first records of the batch, or asks for the next batch.
    fn ask(&mut self) -> Result<()> {
        for ((key, fetch), tag) in self.batch.iter_mut().take(WINDOW).zip(self.first_tag..) {
            if matches!(fetch, Fetch::Unsent) {
                self.feed.queue.submit(tag, &self.db, key, Operation::Fetch)?;
                *fetch = Fetch::Sent;
            }
        }
        if !self.batch.is_empty() {
            return Ok(());
        }
        let (prefix, is_persistent) = (self.prefix.clone(), self.db.is_persistent());
        self.feed.ask(|feed| match &self.phase {
            Phase::Listing(after) => {
                DataRequest::List { prefix, after: after.clone(), is_persistent }
            }
            Phase::Opening if is_persistent => DataRequest::Changes { prefix, position: None },
            Phase::Opening => DataRequest::Watch { feed, prefix },
            _ if is_persistent => DataRequest::Changes { prefix, position: Some(self.position) },
            _ => DataRequest::Take { feed },
        })
    }

    /// Returns whether the listing starts again.
    fn take_reply(&mut self, reply: Result<DataReply>) -> Result<bool> {
        match (&self.phase, reply) {
            (Phase::Opening, Ok(reply)) => {
                if let DataReply::Items { position, .. } = reply {
                    self.position = position;
                }
                (self.phase, self.is_position_lost) = (Phase::Listing(None), false);
                return Ok(false);
            }
            (_, Ok(DataReply::Keys { keys, next })) => {
                self.phase = next.map_or(Phase::Listed, |next| Phase::Listing(Some(next)));
                self.batch.extend(keys.into_iter().map(|(key, _)| (key, Fetch::Unsent)));
                return Ok(false);
            }
            (_, Err(Error::NotHeld)) => self.phase = Phase::Opening,
            (_, Ok(_)) if self.is_position_lost => self.phase = Phase::Opening,
            (_, Ok(DataReply::Items { missed: 0, mut items, position })) => {
                let mut seen = FastSet::default();
                items.retain(|key| seen.insert(key.clone()));
                self.batch.extend(items.into_iter().map(|key| (key, Fetch::Unsent)));
                self.position = position;
                return Ok(false);
            }
            (_, Ok(DataReply::Items { position, .. })) => {
                (self.phase, self.position) = (Phase::Listing(None), position);
            }
            (_, reply) => return Err(reply.err().unwrap_or_else(Error::unexpected_answer)),
        }
        Ok(true)
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.feed.queue.as_fd()
    }
}

impl AsRawFd for Watcher {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Watcher");
        fields.field("db", &self.db).field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
