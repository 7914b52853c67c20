//! Where the parts of the core put what they have to say: to other nodes, to this node, and to the
//! driver.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_link::Links;
use ctdb_protocol::data::PrefixFilter;
use ctdb_protocol::message::{Body, Message};
use ctdb_protocol::{DbId, NodeId, Vnn};
use ltdb::Key;

use crate::api::Effect;
use crate::cluster::Cluster;

pub struct Outbox {
    pub links: Links,
    /// Messages to this node itself. They concern the record at hand, and are handled before the
    /// daemon leaves that record's shard.
    pub loopback: VecDeque<Message>,
    pub effects: VecDeque<Effect>,
    /// What the members' clients watch, and those of its keys that the present event has changed.
    pub watched: PrefixFilter,
    pub changed: Vec<(DbId, Bytes)>,
}

impl Outbox {
    pub fn new(links: Links) -> Self {
        let (loopback, effects, watched, changed) = Default::default();
        Self { links, loopback, effects, watched, changed }
    }

    /// Notes that the contents of a record which this node owns have changed.
    #[inline]
    pub fn note_change(&mut self, key: &Key) {
        if self.watched.covers(key.db, key.bytes) {
            self.changed.push((key.db, Bytes::copy_from_slice(key.bytes)));
        }
    }

    /// Sends a message within the generation that this node serves in, to this node or another.
    pub fn send(&mut self, cluster: &Cluster, dest: Vnn, db: DbId, reqid: u32, body: Body) {
        let message = Message { db, dest, src: cluster.vnn(), reqid, body };
        if dest == cluster.vnn() {
            self.loopback.push_back(message);
        } else if let Some(member) = cluster.roster.by_vnn(dest) {
            self.links.send(member.peer, |out| message.encode(out));
        }
    }

    /// Sends a message to another member of the newest generation, whether or not that generation
    /// serves yet. The message's VNNs are filled in here.
    pub fn send_to_member(&mut self, cluster: &Cluster, node: NodeId, message: Message) {
        if let Some(member) = cluster.roster.member(node).filter(|_| node != cluster.me.node) {
            let message = Message { dest: member.vnn, src: cluster.newest_vnn(), ..message };
            self.links.send(member.peer, |out| message.encode(out));
        }
    }
}
