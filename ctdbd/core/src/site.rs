//! What every part of the core works with: the store, the links, and the way out for effects.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_link::Links;
use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Status};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{DbId, Image, NodeId, Peer, Time, Vnn};
use ltdb::{Change, Flags, Header, Key, Store, View};

use super::owner::fanout::LastRead;
use super::placement::Placement;
use super::{Counters, Effect, Settings};

/// How soon to try again for a shard that a client is in.
pub const RETRY: Duration = Duration::from_micros(50);

/// This node, as the parts of the core share it.
pub struct Site<S> {
    pub me: Peer,
    pub now: Time,
    pub settings: Settings,
    pub store: S,
    pub links: Links,
    /// The generation that this node last served in. A recovery changes it only at its end.
    pub view: View,
    /// The newest generation that this node is a member of.
    pub roster: Roster,
    /// Whether a recovery is under way, or the first one is yet to come.
    pub frozen: bool,
    /// For each node, where in the stream to it this node's last step of a recovery ends.
    pub steps_end: [u64; MAX_NODES],
    pub placement: Placement,
    /// Messages to this node itself. They concern the record at hand, and are handled before the
    /// daemon leaves its shard.
    pub loopback: VecDeque<Message>,
    pub effects: VecDeque<Effect>,
    pub last_read: LastRead,
    pub counters: Counters,
}

impl<S: Store> Site<S> {
    /// Whether the node may work on the records that it owns.
    pub fn serves(&self) -> bool {
        !self.frozen && self.now < self.view.lease
    }

    /// Tells the clients' bypass how things stand.
    pub fn show(&mut self) {
        let lease = if self.frozen { Time::ZERO } else { self.view.lease };
        self.store.show(View { lease, ..self.view });
    }

    /// This node's VNN in the newest generation.
    pub fn newest_vnn(&self) -> Vnn {
        self.roster.member(self.me.node).map_or(Vnn::NONE, |member| member.vnn)
    }

    pub fn enter(&mut self, key: &Key) -> bool {
        self.store.try_enter(key.shard(self.store.shards()), self.now)
    }

    pub fn lmaster(&self, key: &Key) -> Vnn {
        self.view.span.lmaster(key.hash)
    }

    /// Sends a message of normal operation, to this node or another.
    pub fn send(&mut self, dest: Vnn, db: DbId, reqid: u32, body: Body) {
        let message = Message { db, dest, src: self.view.vnn, reqid, body };
        if dest == self.view.vnn {
            self.loopback.push_back(message);
        } else if let Some(member) = self.roster.by_vnn(dest) {
            self.links.send(member.peer, |out| message.encode(out));
        }
    }

    pub fn reply(&mut self, dest: Vnn, db: DbId, reqid: u32, reply: Reply) {
        self.send(dest, db, reqid, Body::Reply(reply));
    }

    /// Sends a message to another member of the newest generation, whether or not that serves yet.
    pub fn tell(&mut self, node: NodeId, db: DbId, reqid: u32, body: Body) {
        if let Some(member) = self.roster.member(node).filter(|_| node != self.me.node) {
            let message = Message { db, dest: member.vnn, src: self.newest_vnn(), reqid, body };
            self.links.send(member.peer, |out| message.encode(out));
            if matches!(message.body, Body::Recovery(_)) {
                let backlog = self.links.backlog(node) as u64;
                self.steps_end[node.index()] = self.links.delivered(node) + backlog;
            }
        }
    }

    /// Tells every other member.
    pub fn broadcast(&mut self, body: Body) {
        for node in self.roster.nodes().iter() {
            self.tell(node, DbId(0), 0, body.clone());
        }
    }

    /// Makes this node the DMASTER of a record that was handed to it.
    pub fn install(&mut self, key: &Key, image: &Image, flags: Flags) {
        let (rsn, base, me) = (image.rsn, image.base, self.view.vnn);
        let header = Header { rsn, base, dmaster: me, laccessor: me, flags, ..Header::default() };
        self.store.apply(key, Change::replace(header, image.borrowed()));
        self.counters.migrations_in += 1;
    }

    /// The error for a request that this node has no room for.
    pub fn no_room(&self) -> Reply {
        let why =
            format!("the LTDB of node {} is full: delete records, or enlarge it", self.me.node);
        Reply::Error(Failure::new(Status::NO_MEMORY, why))
    }

    /// Changes the header of a record that is stored.
    pub fn amend(&mut self, key: &Key, amend: impl FnOnce(&mut Header)) {
        let Some(mut header) = self.store.get(key).map(|record| record.header) else { return };
        amend(&mut header);
        self.store.apply(key, Change::Header(header));
    }
}
