//! Follows up what a client has begun: its calls, its traversal, and a message that had to wait.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Session as Talk, Status};
use ctdb_protocol::{ClientId, FastSet, admin};
use ctdb_samba::header;
use ctdb_samba::wire::{Function, reply};
use ltdb::shared::now;

use super::connections::Connections;
use super::session::{Pending, Unsent};
use super::topics;
use super::traversal::Step;
use crate::clients::{AdminRequest, ReplyTo, Request};
use crate::core::Core;

/// What the event loop is to do for this front end.
pub enum Event {
    Request(ClientId, Request),
    /// The client is gone.
    Closed(ClientId),
    Incident(String),
}

/// What one step works with.
pub struct Requests<'a> {
    pub core: &'a mut Core,
    pub connections: &'a mut Connections,
    pub events: &'a mut VecDeque<Event>,
    /// The clients that get another turn at the next tick.
    pub put_off: &'a mut FastSet<ClientId>,
}

impl Requests<'_> {
    /// Goes on with what a client has waited for: its unsent message, and its traversal.
    pub fn resume(&mut self, client: ClientId) {
        let is_behind = self.connections.is_behind(client);
        let session = self.connections.session(client).expect("the client has its turn");
        if let Some(Unsent { to, topic, payload }) = &session.unsent {
            if !self.core.publish(*to, topic.clone(), payload.clone()) {
                self.put_off.insert(client);
                return;
            }
            session.unsent = None;
            if self.put_off.remove(&client) {
                return self.connections.wake(client);
            }
        }
        while !is_behind && let Some(traversal) = &mut session.traversal {
            let (db, reqid, srvid) = (traversal.db, traversal.reqid, traversal.srvid);
            let request = match traversal.next_step() {
                Step::Roster => {
                    traversal.start(&self.core.status(now()).roster);
                    continue;
                }
                Step::Ask(node, question) => {
                    let ask = admin::Request::Ask { node: Some(node.get()), question };
                    let json = serde_json::to_vec(&ask).expect("a question is plain data").into();
                    let reply_to = ReplyTo { client, db, reqid: session.begin(Pending::Page) };
                    Request::Admin(AdminRequest { reply_to, user: session.user, json })
                }
                Step::Fetch(key) => session.fetch(db, key),
                Step::Wait => return,
                Step::Done => {
                    session.traversal = None;
                    return publish_here(self.core, client, srvid, reply::traversed(reqid, None));
                }
            };
            self.events.push_back(Event::Request(client, request));
        }
    }

    /// Takes the answer to a call or to a traversal's step. Returns false if there is no such client.
    pub fn handle_reply(&mut self, client: ClientId, message: &Message) -> bool {
        let Some(session) = self.connections.session(client) else { return false };
        let was_stopped = session.is_full() || session.traversal.is_some();
        let answer = match &message.body {
            Body::Reply(Reply::Fetched { image, .. }) => {
                Ok(image.value.clone().unwrap_or_default())
            }
            Body::Session(Talk::AdminReply(json)) => Ok(json.clone()),
            Body::Reply(Reply::Error(failure)) => Err(failure),
            _ => return true,
        };
        match (session.finish(message.reqid), &mut session.traversal, answer) {
            (Some(Pending::Call { reqid, function, .. }), _, Ok(value)) => {
                let header = header::owned(client.node());
                let header = if function == Function::FetchWithHeader { &header[..] } else { &[] };
                self.connections.send(client, reply::call(reqid, [header, &value]));
            }
            (Some(Pending::Call { reqid, db, function, key }), _, Err(why)) if may_pass(why) => {
                let request = session.call(reqid, db, function, key);
                self.events.push_back(Event::Request(client, request));
            }
            (Some(Pending::Page), Some(traversal), answer) => {
                let page = answer.ok().and_then(|json| serde_json::from_slice(&json).ok());
                let has_failed = page.is_none();
                traversal.handle_page(page);
                if has_failed {
                    self.put_off.insert(client);
                    return true;
                }
            }
            (Some(Pending::Value(key)), Some(traversal), Ok(value)) => {
                traversal.handle_fetch(None);
                if !value.is_empty() {
                    let record = (&key[..], &header::owned(client.node()), &value[..]);
                    let result = reply::traversed(traversal.reqid, Some(record));
                    publish_here(self.core, client, traversal.srvid, result);
                }
            }
            (Some(Pending::Value(key)), Some(traversal), Err(why)) if may_pass(why) => {
                traversal.handle_fetch(Some(key));
            }
            // Samba would take an error for a missing record, and so for a file without locks.
            (Some(_), _, Err(Failure { status, message, .. })) => {
                let why = format!("its request has failed with status {}: {message}", status.0);
                self.connections.expel(client, why);
            }
            _ => {}
        }
        if was_stopped {
            self.connections.wake(client);
        }
        true
    }
}

/// Whether a failure may be over at the next try. Samba waits for as long as the cluster takes.
fn may_pass(failure: &Failure) -> bool {
    [Status::UNAVAILABLE, Status::NOT_DMASTER].contains(&failure.status)
}

/// Publishes on the node of `client`, which needs no link and so always succeeds.
fn publish_here(core: &mut Core, client: ClientId, srvid: u64, payload: Bytes) {
    let is_sent = core.publish(Some(client.node()), topics::of_srvid(srvid), payload);
    debug_assert!(is_sent);
}
