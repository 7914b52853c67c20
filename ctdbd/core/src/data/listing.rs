//! Lists the keys of a temporary database in order, a page at a time.
//!
//! For each page, every member scans its LTDB from the last page's end. It reports the records that
//! it owns, and those whose LMASTER it is. A record that moves meanwhile may be seen by neither of
//! its owners, but its LMASTER always has an entry. The client settles such a key with a fetch.
//!
//! Nothing is kept between pages, so a recovery only makes the present page start again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, KeyPage, KeyRange, Presence};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::{DbId, NodeId, NodeSet, Time};
use ltdb::{Cursor, Flags, Key, Record, Store, View};

use super::message::DataMessage;
use crate::asker::Asker;
use crate::context::Context;
use crate::outbox::Outbox;
use crate::scan::SHARD_RETRY;

/// The most pages that a node gathers at once, and the most requests that wait for their turn.
const MAX_RUNNING: usize = 8;
const MAX_WAITING: usize = 1024;
/// Each this many bytes of a key count as one more record in a slice.
const KEY_BYTES_PER_UNIT: usize = 256;

#[derive(Default)]
pub struct Listings {
    waiting: VecDeque<(Asker, KeyRange)>,
    running: BTreeMap<u64, Gathering>,
    last_id: u64,
    /// The scans of this node's LTDB, for its own pages and for other members'.
    scans: VecDeque<Scan>,
}

struct Gathering {
    asker: Asker,
    range: KeyRange,
    page: KeyPage,
    awaited: NodeSet,
}

struct Scan {
    node: NodeId,
    id: u64,
    db: DbId,
    range: KeyRange,
    page: KeyPage,
    shard: usize,
    cursor: Cursor,
}

impl Listings {
    pub fn add(&mut self, asker: Asker, range: KeyRange) -> Result<(), Failure> {
        if self.waiting.len() >= MAX_WAITING {
            return Err(Failure::new(Status::OVERFLOW, "too many listings wait; ask again later"));
        }
        self.waiting.push_back((asker, range));
        Ok(())
    }

    pub fn add_scan(&mut self, node: NodeId, id: u64, db: DbId, range: KeyRange) {
        let (page, cursor) = (KeyPage::default(), Cursor::before(db, range.start()));
        self.scans.push_back(Scan { node, id, db, range, page, shard: 0, cursor });
    }

    /// Takes one member's part of a page, and answers the client if it was the last.
    pub fn merge(
        &mut self,
        outbox: &mut Outbox,
        node: NodeId,
        id: u64,
        keys: Vec<(Bytes, u8)>,
        end: Option<Bytes>,
    ) {
        let Some(Gathering { page, awaited, .. }) = self.running.get_mut(&id) else { return };
        end.inspect(|end| page.end_at(end));
        for (key, code) in keys {
            let known =
                [Presence::Missing, Presence::Exists].into_iter().find(|&it| it as u8 == code);
            page.add(&key, known.unwrap_or(Presence::Unknown));
        }
        awaited.remove(node);
        if awaited.is_empty()
            && let Some(Gathering { asker, page, .. }) = self.running.remove(&id)
        {
            let (keys, next) = page.finish();
            let keys = keys.filter(|(_, presence)| *presence != Presence::Missing);
            let keys = keys.map(|(key, presence)| (key, presence == Presence::Exists)).collect();
            asker.answer(outbox, Ok(DataReply::Keys { keys, next }));
        }
    }

    pub fn freeze(&mut self) {
        self.scans.clear();
        while let Some((_, Gathering { asker, range, .. })) = self.running.pop_last() {
            self.waiting.push_front((asker, range));
        }
    }

    /// Does a slice of work, and returns when to do the next, if that is before the next tick.
    pub fn work<S: Store>(&mut self, cx: &mut Context<S>) -> Option<Time> {
        self.running.retain(|_, it| !it.asker.fail_if_overdue(cx.outbox, cx.now));
        while self.waiting.front().is_some_and(|it| it.0.fail_if_overdue(cx.outbox, cx.now)) {
            self.waiting.pop_front();
        }
        if !cx.serves() {
            return None;
        }
        while self.running.len() < MAX_RUNNING
            && let Some((asker, range)) = self.waiting.pop_front()
        {
            self.start(cx, asker, range);
        }
        let mut scan = self.scans.pop_front()?;
        let is_let_in = scan.step(cx);
        if scan.shard < cx.store.shards() {
            self.scans.push_back(scan);
            return Some(if is_let_in { cx.now } else { cx.now + SHARD_RETRY });
        }
        let (id, (keys, end)) = (scan.id, scan.page.finish());
        let keys = keys.map(|(key, presence)| (key, presence as u8)).collect();
        if scan.node == cx.cluster.me.node {
            self.merge(cx.outbox, scan.node, id, keys, end);
        } else {
            DataMessage::Scanned { id, keys, end }.send(cx, scan.node);
        }
        Some(cx.now)
    }

    fn start<S: Store>(&mut self, cx: &mut Context<S>, asker: Asker, range: KeyRange) {
        let (me, awaited) = (cx.cluster.me.node, cx.cluster.roster.staying());
        if let Err(failure) = cx.cluster.require_upgraded(awaited, "list keys in order") {
            return asker.answer(cx.outbox, Err(failure));
        }
        self.last_id += 1;
        let (id, KeyRange { prefix, after }) = (self.last_id, range.clone());
        let message = DataMessage::Scan { id, db: asker.db, prefix, after };
        awaited.without(me).iter().for_each(|node| message.send(cx, node));
        self.add_scan(me, id, asker.db, range.clone());
        self.running.insert(id, Gathering { asker, range, page: KeyPage::default(), awaited });
    }
}

impl Scan {
    /// Visits a slice of records. Returns false if it has stopped at a shard that a client is in.
    fn step<S: Store>(&mut self, cx: &mut Context<S>) -> bool {
        let (view, slice, shards) = (cx.cluster.view, cx.settings.slice, cx.store.shards());
        // The hash spreads the keys evenly, so the shards' quotas end at about the same key.
        let (quota, mut visited) = (slice.div_ceil(shards).max(16), 0);
        while self.shard < shards && visited < slice {
            if !cx.store.try_enter(self.shard, cx.now) {
                return false;
            }
            let (Self { db, range, page, cursor, .. }, mut is_done) = (&mut *self, false);
            let full = visited + quota;
            let is_at_end = cx.store.scan(cursor, |key, record| {
                visited += 1 + key.bytes.len() / KEY_BYTES_PER_UNIT;
                // Keys are in order only by their stems. No key that follows is at or below this one.
                let stem = &key.bytes[..key.bytes.len().min(Cursor::SORTED_BYTES)];
                is_done = key.db > *db || key.db == *db && range.ends_before(stem);
                if key.db == *db && !is_done {
                    let presence =
                        presence(&view, &key, record).filter(|_| range.contains(key.bytes));
                    presence.inspect(|&presence| page.add(key.bytes, presence));
                    if visited >= full && range.is_ahead(stem) {
                        page.end_at(stem);
                        is_done = true;
                    }
                    is_done |= page.ends_before(stem);
                }
                if is_done || visited >= full {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            if is_done || is_at_end {
                self.shard += 1;
                self.cursor = Cursor::before(self.db, self.range.start());
            }
        }
        true
    }
}

/// What this node has to report about a stored record, if anything.
fn presence(view: &View, key: &Key, record: &Record) -> Option<Presence> {
    let is_lmaster = view.span.lmaster(key.hash) == view.vnn;
    if record.header.dmaster != view.vnn {
        is_lmaster.then_some(Presence::Unknown)
    } else if record.header.flags.has(Flags::CHECKED_OUT) {
        Some(Presence::Unknown)
    } else if record.is_vacant() {
        (!is_lmaster).then_some(Presence::Missing)
    } else {
        Some(Presence::Exists)
    }
}
