//! Keeps the items of this node's *feeds* until their clients take them.
//!
//! A feed is a subscription to a topic. A watch is one too: its topic stands for its prefix, and its
//! items are the keys that have changed. All feeds of a topic share one log, so an item costs the
//! same for any number of them. A log that is full drops its oldest items, and a feed that had yet
//! to take them is told how many it has missed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use ctdb_protocol::data::{DataReply, TAKE_TIMEOUT};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::{ClientId, DbId, Time};

use crate::asker::Asker;
use crate::budget::Budget;
use crate::outbox::Outbox;

/// The most feeds of one client, and of all together.
const MAX_PER_CLIENT: usize = 256;
pub const MAX_FEEDS: usize = 16 << 10;
/// The most bytes in one log.
const MAX_LOG: usize = 16 << 20;
/// While all logs together have more than this, one that grows keeps only an equal share of it.
const MAX_ALL_LOGS: usize = 256 << 20;
/// An answer takes no further item once it has this many bytes, or this many items.
const BATCH_BYTES: usize = 64 << 10;
const BATCH_ITEMS: usize = 1024;
/// The size of the length that a log has before each item.
const HEAD: usize = size_of::<u32>();
/// The topic of a watch starts with this byte, which text never has.
const WATCH: u8 = 0xfe;

/// A client, and its own number for the feed.
pub type FeedId = (ClientId, u32);

#[derive(Default)]
pub struct Feeds {
    feeds: BTreeMap<FeedId, Feed>,
    logs: BTreeMap<Bytes, Log>,
    /// The size of all logs.
    bytes: usize,
    /// The feeds that waited for an item which has now come.
    woken: VecDeque<BTreeSet<FeedId>>,
    /// When each request for items is answered even if there are none.
    deadlines: BTreeSet<(Time, FeedId)>,
    /// Whether some prefix has lost its last watcher, since this was last taken.
    pub has_unwatched: bool,
    /// Whether this node's clients have too many answers left to read. Items then stay in the logs,
    /// whose size is bounded.
    pub clients_are_behind: bool,
}

struct Feed {
    topic: Bytes,
    next: Position,
    /// The request that waits for an item.
    asker: Option<Asker>,
}

/// How many items, and how many bytes, a log has had before some point.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    items: u64,
    bytes: u64,
}

#[derive(Default)]
struct Log {
    /// The items from `start` to `end`, each behind its length.
    packed: BytesMut,
    /// The most bytes that `packed` has had since it was allocated.
    peak: usize,
    start: Position,
    end: Position,
    /// Each feed, by the position of its next item.
    readers: BTreeSet<(Position, FeedId)>,
    /// The feeds that wait for an item.
    idle: BTreeSet<FeedId>,
}

pub fn watch_topic(db: DbId, prefix: &[u8]) -> Bytes {
    [&[WATCH][..], &db.0.to_be_bytes(), prefix].concat().into()
}

pub fn watched_prefix(topic: &[u8]) -> Option<(DbId, &[u8])> {
    let (db, prefix) = topic.strip_prefix(&[WATCH])?.split_first_chunk()?;
    Some((DbId(u64::from_be_bytes(*db)), prefix))
}

impl Feeds {
    /// Opens a feed, which gets the items that come from now on.
    pub fn open(&mut self, id: FeedId, topic: Bytes) -> Result<(), Failure> {
        if self.feeds.contains_key(&id) {
            return Err(Failure::new(Status::INVALID, "the client has a feed with this number"));
        }
        if self.feeds.len() >= MAX_FEEDS || self.of_client(id.0).count() >= MAX_PER_CLIENT {
            let why = format!(
                "too many subscriptions and watches: a client may have {MAX_PER_CLIENT}, and a \
                 node {MAX_FEEDS}; end some first"
            );
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        let log = self.logs.entry(topic.clone()).or_default();
        log.readers.insert((log.end, id));
        self.feeds.insert(id, Feed { topic, next: log.end, asker: None });
        Ok(())
    }

    pub fn close(&mut self, outbox: &mut Outbox, id: FeedId) {
        let Some(Feed { topic, next, asker }) = self.feeds.remove(&id) else { return };
        if let Some(asker) = asker {
            self.deadlines.remove(&(asker.asked + TAKE_TIMEOUT, id));
            asker.answer(outbox, Err(closed()));
        }
        let log = self.logs.get_mut(&topic).expect("each feed has a log");
        log.readers.remove(&(next, id));
        log.idle.remove(&id);
        self.bytes -= log.trim();
        if log.readers.is_empty() {
            self.logs.remove(&topic);
            self.has_unwatched |= watched_prefix(&topic).is_some();
        }
    }

    pub fn disconnect(&mut self, outbox: &mut Outbox, client: ClientId) {
        Vec::from_iter(self.of_client(client)).into_iter().for_each(|id| self.close(outbox, id));
    }

    /// Closes every watch, since it may miss a change. Its client opens another, and reads anew.
    pub fn close_watches(&mut self, outbox: &mut Outbox) {
        let watches = self.feeds.iter().filter(|(_, it)| watched_prefix(&it.topic).is_some());
        for id in Vec::from_iter(watches.map(|(&id, _)| id)) {
            self.close(outbox, id);
        }
    }

    pub fn watched_prefixes(&self) -> impl Iterator<Item = (DbId, &[u8])> {
        self.logs.keys().filter_map(|topic| watched_prefix(topic))
    }

    /// Adds an item for the feeds of `topic`, if it has any.
    pub fn push(&mut self, topic: &[u8], item: &[u8]) {
        let (size, mut share) = (HEAD + item.len(), MAX_ALL_LOGS / self.logs.len().max(1));
        // An item that is above the share would be dropped at once, so the largest log makes room.
        if size > share
            && self.bytes + size > MAX_ALL_LOGS
            && self.logs.contains_key(topic)
            && let Some(largest) = self.logs.values_mut().max_by_key(|log| log.packed.len())
            && let Some(rest) = largest.packed.len().checked_sub(size)
        {
            self.bytes -= largest.shrink_to(rest);
            share = size;
        }
        let Some(log) = self.logs.get_mut(topic) else { return };
        log.packed.put_u32(item.len() as u32);
        log.packed.put_slice(item);
        log.end = log.end.after(item.len());
        log.peak = log.peak.max(log.packed.len());
        self.bytes += size;
        // A log that is above its share shrinks slowly, so that no push takes long.
        let limit = if self.bytes > MAX_ALL_LOGS { share.min(MAX_LOG) } else { MAX_LOG };
        self.bytes -= log.shrink_to(limit.max(log.packed.len().saturating_sub(2 * size)));
        if !log.idle.is_empty() {
            self.woken.push_back(std::mem::take(&mut log.idle));
        }
    }

    /// Gives a key that has changed to the watches of each of its prefixes.
    pub fn note_change(&mut self, budget: &mut Budget, db: DbId, key: &[u8]) {
        let whole = watch_topic(db, key);
        let mut rest = &whole[..];
        // The next lower topic is the longest prefix, or else shows how long any prefix can be.
        while let Some((topic, _)) =
            self.logs.range::<[u8], _>((Bound::Unbounded, Bound::Included(rest))).next_back()
            && watched_prefix(topic).is_some_and(|(other, _)| other == db)
        {
            let common = topic.iter().zip(rest).take_while(|(a, b)| a == b).count();
            let is_prefix = common == topic.len();
            if is_prefix {
                self.push(&whole[..common], key);
            }
            budget.charge(key.len());
            rest = &whole[..common - usize::from(is_prefix)];
        }
    }

    /// Takes a request for a feed's next items.
    pub fn take(
        &mut self,
        outbox: &mut Outbox,
        asker: Asker,
        feed: u32,
        now: Time,
    ) -> Result<(), Failure> {
        let id = (asker.client, feed);
        let feed = self.feeds.get_mut(&id).ok_or_else(closed)?;
        if feed.asker.is_some() {
            return Err(Failure::new(Status::INVALID, "another request waits for this feed"));
        }
        feed.asker = Some(asker);
        let log = self.logs.get_mut(&feed.topic).expect("each feed has a log");
        if feed.next == log.end {
            log.idle.insert(id);
        } else if self.clients_are_behind {
            self.woken.push_back([id].into());
        } else {
            self.answer(outbox, id);
            return Ok(());
        }
        self.deadlines.insert((now + TAKE_TIMEOUT, id));
        Ok(())
    }

    pub fn has_work(&self, now: Time) -> bool {
        !self.woken.is_empty() && !self.clients_are_behind
            || self.deadlines.first().is_some_and(|&(at, _)| at <= now)
    }

    /// Answers the requests that have items or are out of time, up to `budget` units of work.
    pub fn work(&mut self, outbox: &mut Outbox, now: Time, serves: bool, budget: usize) {
        let mut spent = 0;
        while spent < budget && self.has_work(now) {
            spent += 1;
            if let Some(woken) = self.woken.front_mut().filter(|_| !self.clients_are_behind) {
                match woken.pop_first() {
                    Some(id) => spent += self.answer(outbox, id),
                    None => drop(self.woken.pop_front()),
                }
            } else if let Some((_, id)) = self.deadlines.pop_first() {
                // An empty answer would tell a watcher that nothing has changed, which a node that
                // is cut off cannot know.
                if !serves && watched_prefix(&self.feeds[&id].topic).is_some() {
                    self.close(outbox, id);
                }
                self.answer(outbox, id);
            }
        }
    }

    /// Answers the request that waits for a feed, if one does. Returns the units of work.
    fn answer(&mut self, outbox: &mut Outbox, id: FeedId) -> usize {
        let Some(feed) = self.feeds.get_mut(&id) else { return 0 };
        let Some(asker) = feed.asker.take() else { return 0 };
        let log = self.logs.get_mut(&feed.topic).expect("each feed has a log");
        self.deadlines.remove(&(asker.asked + TAKE_TIMEOUT, id));
        log.idle.remove(&id);
        log.readers.remove(&(feed.next, id));

        // A watcher that has missed a change reads all records anew, and needs no older item.
        let skips = feed.next < log.start && watched_prefix(&feed.topic).is_some();
        let first = if skips { log.end } else { feed.next.max(log.start) };
        let (missed, mut items) = (first.items - feed.next.items, Vec::new());
        feed.next = first;
        while feed.next < log.end
            && !self.clients_are_behind
            && items.len() < BATCH_ITEMS
            && feed.next.bytes - first.bytes < BATCH_BYTES as u64
        {
            let item = log.item_at(feed.next);
            items.push(Bytes::copy_from_slice(item));
            feed.next = feed.next.after(item.len());
        }
        let units = items.len() / 16 + (feed.next.bytes - first.bytes) as usize / 1024;
        asker.answer(outbox, Ok(DataReply::Items { missed, items, position: feed.next.items }));
        log.readers.insert((feed.next, id));
        self.bytes -= log.trim();
        units
    }

    fn of_client(&self, client: ClientId) -> impl Iterator<Item = FeedId> {
        self.feeds.range((client, 0)..=(client, u32::MAX)).map(|(&id, _)| id)
    }
}

impl Position {
    /// The position after an item of `len` bytes that starts here.
    fn after(self, len: usize) -> Self {
        Self { items: self.items + 1, bytes: self.bytes + (HEAD + len) as u64 }
    }
}

impl Log {
    fn item_at(&self, position: Position) -> &[u8] {
        let mut rest = &self.packed[(position.bytes - self.start.bytes) as usize..];
        let len = rest.get_u32() as usize;
        &rest[..len]
    }

    /// Drops what every feed has taken, and returns how many bytes that was.
    fn trim(&mut self) -> usize {
        self.drop_before(self.readers.first().map_or(self.end, |&(next, _)| next.max(self.start)))
    }

    /// Drops the oldest items until at most `limit` bytes are left, and returns how many went.
    fn shrink_to(&mut self, limit: usize) -> usize {
        let mut start = self.start;
        while self.end.bytes - start.bytes > limit as u64 {
            start = start.after(self.item_at(start).len());
        }
        self.drop_before(start)
    }

    fn drop_before(&mut self, position: Position) -> usize {
        let len = (position.bytes - self.start.bytes) as usize;
        self.start = position;
        self.packed.advance(len);
        // The limits count only what is left, so that must not keep a large allocation alive.
        if self.packed.len() <= self.peak / 4 {
            (self.packed, self.peak) = (BytesMut::from(&self.packed[..]), self.packed.len());
        }
        len
    }
}

fn closed() -> Failure {
    Failure::new(Status::NOT_HELD, "the feed is closed")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds whose topics are the numbers below `count`, each with a client that takes nothing.
    fn feeds(count: u16) -> Feeds {
        let mut feeds = Feeds::default();
        for topic in 0..count {
            feeds.open((ClientId(topic.into()), 0), topic.to_string().into()).unwrap();
        }
        feeds
    }

    #[test]
    fn stopped_subscribers_of_other_topics_do_not_cost_a_prompt_one_its_message() {
        let (mut feeds, item) = (feeds(300), vec![7; (1 << 20) - HEAD]);
        (0..256).for_each(|n| feeds.push((n % 16).to_string().as_bytes(), &item));
        feeds.push(b"299", &item);
        assert_eq!((feeds.logs[&b"299"[..]].start.items, feeds.bytes), (0, MAX_ALL_LOGS));
    }

    #[test]
    fn a_change_is_charged_for_each_prefix_that_it_is_copied_to() {
        let (mut feeds, mut budget, key) = (Feeds::default(), Budget::default(), [7; 200]);
        for len in 0..200 {
            feeds.open((ClientId(1), len), watch_topic(DbId(1), &key[..len as usize])).unwrap();
        }
        budget.refill(200);
        feeds.note_change(&mut budget, DbId(1), &key[..1]);
        assert!(!budget.is_spent());
        feeds.note_change(&mut budget, DbId(1), &key);
        assert!(budget.is_spent());
    }

    #[test]
    fn a_log_that_has_shrunk_gives_its_memory_back() {
        let mut feeds = feeds(1);
        (0..1000).for_each(|_| feeds.push(b"0", &[7; 1000]));
        let log = feeds.logs.get_mut(&b"0"[..]).unwrap();
        log.shrink_to(2000);
        assert_eq!(log.item_at(log.start), [7; 1000]);
        assert!(!log.packed.try_reclaim(100_000));
    }
}
