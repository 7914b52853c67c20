//! Has every member report the changes to the prefixes that this node's clients watch.
//!
//! In a *round*, a node sends the filter of its clients' prefixes to all members. Each shows the
//! union of the filters to its bypass, which leaves changes to those keys to the daemon, and
//! confirms. A watch starts once a round that began after it is confirmed by all. A change by bypass
//! that was under way then is over before a listing can enter its shard, so a watcher that lists the
//! prefix next misses nothing.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use ctdb_protocol::data::{DataReply, PrefixFilter};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::{NodeId, NodeSet};
use ltdb::Store;

use super::message::DataMessage;
use crate::asker::Asker;
use crate::context::Context;
use crate::feeds::{Feeds, MAX_FEEDS};
use crate::messages::MAX_BACKLOG;

#[derive(Default)]
pub struct Watches {
    /// The requests to open a feed, oldest first, each with the feed's number and the round that it
    /// waits for.
    opening: VecDeque<(Asker, u32, u64)>,
    /// The last round that this node has begun, and the members that have yet to confirm it.
    round: u64,
    awaited: NodeSet,
    /// What each member watches, this one included.
    filters: BTreeMap<NodeId, PrefixFilter>,
    /// The members that have not been told of some change.
    overrun: NodeSet,
}

impl Watches {
    pub fn check_room(&self) -> Result<(), Failure> {
        let why = "too many subscriptions and watches wait to start; ask again later";
        if self.opening.len() < MAX_FEEDS {
            Ok(())
        } else {
            Err(Failure::new(Status::OVERFLOW, why))
        }
    }

    /// Answers the request that has opened `feed`, once the next round is confirmed.
    pub fn add(&mut self, asker: Asker, feed: u32) {
        self.opening.push_back((asker, feed, self.round + 1));
    }

    pub fn confirm(&mut self, node: NodeId, round: u64) {
        if round == self.round {
            self.awaited.remove(node);
        }
    }

    pub fn set_filter<S: Store>(&mut self, cx: &mut Context<S>, node: NodeId, words: &[u64]) {
        let mut filter = PrefixFilter::default();
        filter.merge(words);
        self.filters.insert(node, filter);
        self.show(cx);
    }

    pub fn freeze<S: Store>(&mut self, cx: &mut Context<S>) {
        (self.awaited, self.overrun) = (NodeSet::EMPTY, NodeSet::EMPTY);
        self.opening.iter_mut().for_each(|(_, _, round)| *round = self.round + 1);
        if !mem::take(&mut self.filters).is_empty() {
            self.show(cx);
        }
    }

    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, feeds: &mut Feeds) {
        self.answer(cx, feeds);
        if self.awaited.is_empty()
            && cx.serves()
            && mem::take(&mut feeds.has_unwatched) | !self.opening.is_empty()
        {
            self.begin_round(cx, feeds);
            self.answer(cx, feeds);
        }
        for node in self.overrun.iter() {
            if cx.outbox.links.backlog(node) <= MAX_BACKLOG / 2 {
                DataMessage::Overrun.send(cx, node);
                self.overrun.remove(node);
            }
        }
    }

    /// Sends the keys that have changed to the members that watch them.
    pub fn report_changes<S: Store>(&mut self, cx: &mut Context<S>, feeds: &mut Feeds) {
        let changed = mem::take(&mut cx.outbox.changed);
        for (&node, filter) in &self.filters {
            let mut keys = changed.clone();
            keys.retain(|(db, key)| filter.covers(*db, key));
            if node == cx.cluster.me.node {
                keys.iter().for_each(|(db, key)| feeds.note_change(cx.budget, *db, key));
            } else if keys.is_empty() || self.overrun.contains(node) {
            } else if cx.outbox.links.backlog(node) > MAX_BACKLOG + (1 << 20) {
                self.overrun.insert(node);
            } else {
                DataMessage::Changed { keys }.send(cx, node);
            }
        }
    }

    fn answer<S: Store>(&mut self, cx: &mut Context<S>, feeds: &mut Feeds) {
        while let Some(&(asker, feed, round)) = self.opening.front() {
            if round <= self.round && self.awaited.is_empty() {
                asker.answer(cx.outbox, Ok(DataReply::Done));
            } else if asker.fail_if_overdue(cx.outbox, cx.now) {
                feeds.close(cx.outbox, (asker.client, feed));
            } else {
                return;
            }
            self.opening.pop_front();
        }
    }

    fn begin_round<S: Store>(&mut self, cx: &mut Context<S>, feeds: &Feeds) {
        let (me, mut filter) = (cx.cluster.me.node, PrefixFilter::default());
        feeds.watched_prefixes().for_each(|(db, prefix)| filter.insert(db, prefix));
        self.round += 1;
        self.awaited = (cx.cluster.roster.staying() - cx.cluster.old_nodes).without(me);
        let message = DataMessage::Watching { round: self.round, filter: filter.0.to_vec() };
        self.awaited.iter().for_each(|node| message.send(cx, node));
        self.filters.insert(me, filter);
        self.show(cx);
    }

    fn show<S: Store>(&self, cx: &mut Context<S>) {
        cx.outbox.watched = PrefixFilter::default();
        self.filters.values().for_each(|filter| cx.outbox.watched.merge(&filter.0[..]));
        cx.store.show_watched(&cx.outbox.watched);
    }
}
