//! Who a replica is, who else there is, and the way out for all that it says.

use std::collections::VecDeque;

use ctdb_protocol::message::{Body, Failure, Reply};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{NodeId, NodeSet, Peer, Time};

use super::message::{PeerMessage, ReplicaMessage};
use super::{Output, ReplyTo};

pub struct Post {
    pub me: Peer,
    pub now: Time,
    pub generation: u64,
    /// Those that stay in that generation. The lowest is the master.
    pub members: NodeSet,
    /// Notes to this node itself, with their rounds.
    pub loopback: VecDeque<(u64, ReplicaMessage)>,
    pub outputs: VecDeque<Output>,
}

impl Post {
    pub fn new(me: Peer, now: Time) -> Self {
        let (loopback, outputs) = Default::default();
        Self { me, now, generation: 0, members: NodeSet::EMPTY, loopback, outputs }
    }

    pub fn multicast(&mut self, nodes: NodeSet, round: u64, note: ReplicaMessage) {
        let others = nodes.without(self.me.node);
        if !others.is_empty() {
            let letter =
                PeerMessage::Replica { generation: self.generation, round, note: note.clone() };
            let bytes = letter.to_bytes();
            self.outputs.extend(others.iter().map(|node| Output::Send(node, bytes.clone())));
        }
        if nodes.contains(self.me.node) {
            self.loopback.push_back((round, note));
        }
    }

    pub fn send(&mut self, node: NodeId, round: u64, note: ReplicaMessage) {
        self.multicast(NodeSet::only(node), round, note);
    }

    pub fn tell_master(&mut self, round: u64, note: ReplicaMessage) {
        if let Some(master) = self.members.first() {
            self.send(master, round, note);
        }
    }

    pub fn answer(&mut self, asker: ReplyTo, answer: Result<Body, Failure>) {
        let body = answer.unwrap_or_else(|failure| Body::Reply(Reply::Error(failure)));
        self.outputs.push_back(Output::Reply(asker, body));
    }
}
