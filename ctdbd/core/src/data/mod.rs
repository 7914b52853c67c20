//! Serves the clients' [`DataRequest`]s: listings, watches of a prefix, publishing and subscribing.
//!
//! Whatever needs the other members waits while this node does not serve, so a recovery only delays
//! it.

mod listing;
mod message;
mod watches;

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest, KeyRange};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::{NodeId, Time};
use ltdb::Store;

use self::listing::Listings;
pub use self::message::DataMessage;
use self::watches::Watches;
use crate::asker::Asker;
use crate::context::Context;
use crate::feeds::{self, Feeds};
use crate::messages::Messages;

/// The most bytes of messages that wait to be published. Each counts for `HELD_COST` more.
const MAX_HELD_BYTES: usize = 64 << 20;
const HELD_COST: usize = 1024;

#[derive(Default)]
pub struct Data {
    listings: Listings,
    watches: Watches,
    /// The messages that wait for the node to serve or for a link to have room, with their topics.
    held: VecDeque<(Asker, Bytes, Bytes)>,
    held_bytes: usize,
    /// When there is work that no tick may be waited for.
    due: Option<Time>,
}

impl Data {
    /// Takes a client's request, which gets exactly one reply.
    pub fn submit<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        messages: &mut Messages,
        asker: Asker,
        request: DataRequest,
    ) {
        if let Err(failure) =
            request.check().and_then(|()| self.start(cx, messages, asker, request))
        {
            asker.answer(cx.outbox, Err(failure));
        }
    }

    /// Takes a message that another member has sent in the newest generation.
    pub fn handle<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        feeds: &mut Feeds,
        from: NodeId,
        message: DataMessage,
    ) {
        match message {
            DataMessage::Scan { id, db, prefix, after } => {
                self.listings.add_scan(from, id, db, KeyRange { prefix, after });
            }
            DataMessage::Scanned { id, keys, end } => {
                self.listings.merge(cx.outbox, from, id, keys, end);
            }
            DataMessage::Watching { round, filter } => {
                self.watches.set_filter(cx, from, &filter);
                DataMessage::Watched { round }.send(cx, from);
            }
            DataMessage::Watched { round } => self.watches.confirm(from, round),
            DataMessage::Changed { keys } => {
                return keys.iter().for_each(|(db, key)| feeds.note_change(cx.budget, *db, key));
            }
            DataMessage::Overrun => feeds.close_watches(cx.outbox),
        }
        self.due = Some(cx.now);
    }

    /// Tells the watchers of the changes that the last event has made.
    pub fn report_changes<S: Store>(&mut self, cx: &mut Context<S>, feeds: &mut Feeds) {
        self.watches.report_changes(cx, feeds);
    }

    /// Does a slice of what is due.
    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, messages: &mut Messages) {
        let has_more = self.publish_held(cx, messages);
        let serves = cx.serves();
        messages.feeds.work(cx.outbox, cx.now, serves, cx.settings.slice);
        self.watches.work(cx, &mut messages.feeds);
        let listing = self.listings.work(cx);
        self.due = if has_more { Some(cx.now) } else { listing };
    }

    /// When [`Self::work`] must run, if that is before the next tick.
    pub fn next_deadline(&self, feeds: &Feeds, now: Time) -> Option<Time> {
        if feeds.has_work(now) { Some(now) } else { self.due }
    }

    /// Drops what belongs to the generation that is over.
    pub fn freeze<S: Store>(&mut self, cx: &mut Context<S>, feeds: &mut Feeds) {
        self.listings.freeze();
        self.watches.freeze(cx);
        feeds.close_watches(cx.outbox);
    }

    /// The node serves again.
    pub fn resume(&mut self, now: Time) {
        self.due = Some(now);
    }

    fn start<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        messages: &mut Messages,
        asker: Asker,
        request: DataRequest,
    ) -> Result<(), Failure> {
        let (feed, topic) = match request {
            DataRequest::Publish { topic, message } => {
                return self.publish(cx, messages, asker, topic.into(), message);
            }
            DataRequest::Take { feed } => {
                return messages.feeds.take(cx.outbox, asker, feed, cx.now);
            }
            DataRequest::Close { feed } => {
                messages.feeds.close(cx.outbox, (asker.client, feed));
                asker.answer(cx.outbox, Ok(DataReply::Done));
                self.due = Some(cx.now);
                return Ok(());
            }
            DataRequest::List { prefix, after, .. } => {
                self.due = Some(cx.now);
                return self.listings.add(asker, KeyRange { prefix, after });
            }
            DataRequest::Subscribe { feed, topic } => (feed, topic.into()),
            DataRequest::Watch { feed, prefix } => {
                cx.cluster.require_upgraded(cx.cluster.roster.nodes(), "watch a prefix")?;
                (feed, feeds::watch_topic(asker.db, &prefix))
            }
            _ => return Err(Failure::new(Status::INVALID, "the database is not persistent")),
        };
        // While this node serves, every member sends it all messages, so nobody need be asked.
        let is_complete = cx.serves() && feeds::watched_prefix(&topic).is_none();
        self.watches.check_room()?;
        messages.feeds.open((asker.client, feed), topic)?;
        if is_complete {
            asker.answer(cx.outbox, Ok(DataReply::Done));
        } else {
            self.watches.add(asker, feed);
            self.due = Some(cx.now);
        }
        Ok(())
    }

    fn publish<S: Store>(
        &mut self,
        cx: &mut Context<S>,
        messages: &mut Messages,
        asker: Asker,
        topic: Bytes,
        message: Bytes,
    ) -> Result<(), Failure> {
        if self.held.is_empty() && try_publish(cx, messages, &topic, &message) {
            asker.answer(cx.outbox, Ok(DataReply::Done));
            return Ok(());
        }
        if self.held_bytes + message.len() > MAX_HELD_BYTES {
            let why = "too many messages wait for the other nodes; publish again later";
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        self.held_bytes += HELD_COST + message.len();
        // A slice would keep all the packets that arrived with this one in memory.
        self.held.push_back((asker, topic, Bytes::copy_from_slice(&message)));
        Ok(())
    }

    /// Publishes or fails the oldest held messages. Returns whether more could follow at once.
    fn publish_held<S: Store>(&mut self, cx: &mut Context<S>, messages: &mut Messages) -> bool {
        let mut spent = 0;
        while let Some((asker, topic, message)) = self.held.front() {
            if spent >= cx.settings.slice * HELD_COST {
                return true;
            } else if try_publish(cx, messages, topic, message) {
                asker.answer(cx.outbox, Ok(DataReply::Done));
            } else if !asker.fail_if_overdue(cx.outbox, cx.now) {
                break;
            }
            spent += HELD_COST + message.len();
            self.held_bytes -= HELD_COST + message.len();
            self.held.pop_front();
        }
        false
    }
}

/// A node that does not serve may not know all members, or may be one no longer.
fn try_publish<S: Store>(
    cx: &mut Context<S>,
    messages: &mut Messages,
    topic: &Bytes,
    message: &Bytes,
) -> bool {
    cx.serves() && messages.publish((cx.cluster, cx.outbox), None, topic.clone(), message.clone())
}
