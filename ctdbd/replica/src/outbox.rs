//! Queues a replica's messages and replies, and knows who it is and who its peers are.

use std::collections::VecDeque;

use ctdb_protocol::message::{Body, Failure, Reply};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{Generation, NodeId, NodeSet, Peer, Time};

use crate::api::{Output, ReplyTo};
use crate::format::Origin;
use crate::message::{PeerMessage, ReplicaMessage};

pub struct Outbox {
    pub me: Peer,
    /// The time that the replica was last given.
    pub now: Time,
    /// The time of day, in microseconds since 1970. It may jump either way.
    pub wall: u64,
    pub generation: Generation,
    /// The generation's members, except those that are leaving. The lowest is the coordinator.
    pub members: NodeSet,
    /// Messages from this node to itself, with their rounds.
    pub loopback: VecDeque<(u64, ReplicaMessage)>,
    pub outputs: VecDeque<Output>,
}

impl Outbox {
    pub fn new(me: Peer, now: Time) -> Self {
        let (loopback, outputs) = Default::default();
        let (generation, members) = (Generation::NONE, NodeSet::EMPTY);
        Self { me, now, wall: 0, generation, members, loopback, outputs }
    }

    /// The origin of this node's request with the number `serial`.
    pub fn origin(&self, serial: u64) -> Origin {
        Origin { node: self.me.node, life: self.me.incarnation, serial }
    }

    pub fn multicast(&mut self, nodes: NodeSet, round: u64, message: ReplicaMessage) {
        let (others, generation) = (nodes.without(self.me.node), self.generation.0);
        if !others.is_empty() {
            let bytes =
                PeerMessage::Replica { generation, round, note: message.clone() }.to_bytes();
            self.outputs.extend(others.iter().map(|node| Output::Send(node, bytes.clone())));
        }
        if nodes.contains(self.me.node) {
            self.loopback.push_back((round, message));
        }
    }

    pub fn send(&mut self, node: NodeId, round: u64, message: ReplicaMessage) {
        self.multicast(NodeSet::only(node), round, message);
    }

    pub fn broadcast(&mut self, round: u64, message: ReplicaMessage) {
        self.multicast(self.members, round, message);
    }

    pub fn send_to_coordinator(&mut self, round: u64, message: ReplicaMessage) {
        if let Some(coordinator) = self.members.first() {
            self.send(coordinator, round, message);
        }
    }

    pub fn reply(&mut self, reply_to: ReplyTo, result: Result<Body, Failure>) {
        let body = result.unwrap_or_else(|failure| Body::Reply(Reply::Error(failure)));
        self.outputs.push_back(Output::Reply(reply_to, body));
    }
}
