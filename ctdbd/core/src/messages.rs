//! Messages between clients, and the question whether a client on some node still lives.
//!
//! A client *subscribes* to topics, and gets whatever is published to them on its node. The links
//! keep each sender's messages in order, and lose none between nodes that stay members.
//!
//! A *probe* asks whether a process has subscribed to a topic. Whoever hears "no" may take what
//! that process held, so that answer is given only while this node serves. By then every node that
//! was excluded has been fenced.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{ClientId, DbId, FastMap, NodeId, Peer, Time, wire_enum};

use crate::api::Effect;
use crate::cluster::Cluster;
use crate::error::{MAX_TOPICS, TooManyTopics};
use crate::feeds::Feeds;
use crate::outbox::Outbox;

/// Nothing is published to a node while its link has this many bytes yet to deliver.
pub const MAX_BACKLOG: usize = 32 << 20;

wire_enum! {
    /// These share the PERSISTENT message with the catalog and the replicas.
    pub enum ClientMessage {
        /// Deliver this to the receiver's subscribers.
        Published { topic: Bytes, payload: Bytes } = 6,
        /// Has a client with this pid subscribed to this topic?
        Probe { id: u64, pid: u32, topic: Bytes } = 7,
        /// The answer to `Probe`.
        Probed { id: u64, exists: bool } = 8,
    }
}

impl ClientMessage {
    /// Returns `None` for a message that is another part's.
    pub fn from_message(message: &Message) -> Option<Self> {
        let Body::Session(Session::Persistent(bytes)) = &message.body else { return None };
        Self::from_bytes(bytes.clone()).ok()
    }

    fn to_message(&self) -> Message {
        Message::local(DbId(0), 0, Body::Session(Session::Persistent(self.to_bytes())))
    }
}

/// A client's question about a process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    /// The client that asks.
    pub client: ClientId,
    /// The client's number for the question, which [`Effect::Probed`] repeats.
    pub reqid: u32,
    /// The node that the process is said to run on.
    pub node: NodeId,
    /// The process's id on that node.
    pub pid: u32,
    /// The topic that the process must have subscribed to.
    pub topic: Bytes,
}

#[derive(Default)]
pub struct Messages {
    /// The subscriptions whose clients ask for their messages. The others' are sent at once.
    pub feeds: Feeds,
    subscribers: FastMap<Bytes, BTreeSet<ClientId>>,
    topics: FastMap<ClientId, BTreeSet<Bytes>>,
    /// The probes that await another node's answer, by their ids.
    sent: BTreeMap<u64, (Peer, Probe)>,
    last_id: u64,
    /// The probes whose answer is "no", until this node serves.
    held: Vec<Probe>,
}

impl Messages {
    pub fn subscribe(&mut self, client: ClientId, topic: Bytes) -> Result<(), TooManyTopics> {
        let topics = self.topics.entry(client).or_default();
        if topics.len() == MAX_TOPICS && !topics.contains(&topic) {
            return Err(TooManyTopics);
        }
        topics.insert(topic.clone());
        self.subscribers.entry(topic).or_default().insert(client);
        Ok(())
    }

    /// Returns whether the client had subscribed.
    pub fn unsubscribe(&mut self, client: ClientId, topic: &[u8]) -> bool {
        self.topics.get_mut(&client).map(|topics| topics.remove(topic));
        let Some(subscribers) = self.subscribers.get_mut(topic) else { return false };
        let had_subscribed = subscribers.remove(&client);
        if subscribers.is_empty() {
            self.subscribers.remove(topic);
        }
        had_subscribed
    }

    pub fn disconnect(&mut self, client: ClientId) {
        self.held.retain(|probe| probe.client != client);
        self.sent.retain(|_, (_, probe)| probe.client != client);
        for topic in self.topics.remove(&client).unwrap_or_default() {
            self.unsubscribe(client, &topic);
        }
    }

    /// Sends a message to one node, or to all. Returns false, and sends nothing, if a link is full.
    pub fn publish(
        &mut self,
        (cluster, outbox): (&Cluster, &mut Outbox),
        to: Option<NodeId>,
        topic: Bytes,
        payload: Bytes,
    ) -> bool {
        let is_meant = |node: &NodeId| to.is_none_or(|to| to == *node);
        let others = (cluster.roster.staying() - cluster.old_nodes).without(cluster.me.node);
        let others = || others.iter().filter(is_meant);
        if others().any(|node| outbox.links.backlog(node) > MAX_BACKLOG) {
            return false;
        }
        if is_meant(&cluster.me.node) {
            self.deliver(outbox, topic.clone(), payload.clone());
        }
        if others().next().is_some() {
            let message = ClientMessage::Published { topic, payload }.to_message();
            others().for_each(|node| outbox.send_to_member(cluster, node, message.clone()));
        }
        true
    }

    pub fn probe(&mut self, (cluster, outbox): (&Cluster, &mut Outbox), probe: Probe, now: Time) {
        let member = cluster.roster.member(probe.node);
        match member.filter(|_| !cluster.old_nodes.contains(probe.node)) {
            Some(member) if member.peer != cluster.me => {
                self.last_id += 1;
                let (id, pid, topic) = (self.last_id, probe.pid, probe.topic.clone());
                let question = ClientMessage::Probe { id, pid, topic };
                outbox.send_to_member(cluster, probe.node, question.to_message());
                self.sent.insert(id, (member.peer, probe));
            }
            _ => {
                let is_here = probe.node == cluster.me.node;
                let exists = is_here && self.exists(probe.node, probe.pid, &probe.topic);
                self.answer((cluster, outbox), probe, exists, now);
            }
        }
    }

    /// Takes another member's message.
    pub fn handle(
        &mut self,
        (cluster, outbox): (&Cluster, &mut Outbox),
        from: Peer,
        message: ClientMessage,
        now: Time,
    ) {
        match message {
            ClientMessage::Published { topic, payload } => self.deliver(outbox, topic, payload),
            ClientMessage::Probe { id, pid, topic } => {
                let exists = self.exists(cluster.me.node, pid, &topic);
                let answer = ClientMessage::Probed { id, exists };
                outbox.send_to_member(cluster, from.node, answer.to_message());
            }
            ClientMessage::Probed { id, exists } => {
                if self.sent.get(&id).is_some_and(|(asked, _)| *asked == from)
                    && let Some((_, probe)) = self.sent.remove(&id)
                {
                    self.answer((cluster, outbox), probe, exists, now);
                }
            }
        }
    }

    /// Asks again the probes that were held, or whose node will never answer, if this node serves.
    pub fn resume(&mut self, (cluster, outbox): (&Cluster, &mut Outbox), now: Time) {
        if !cluster.serves(now) {
            return;
        }
        let is_mute =
            |peer: Peer| !cluster.roster.includes(peer) || cluster.old_nodes.contains(peer.node);
        let mut again = std::mem::take(&mut self.held);
        self.sent.retain(|_, (peer, probe)| {
            again.extend(is_mute(*peer).then(|| probe.clone()));
            !is_mute(*peer)
        });
        again.into_iter().for_each(|probe| self.probe((cluster, outbox), probe, now));
    }

    pub fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.held.is_empty()
    }

    fn answer(
        &mut self,
        (cluster, outbox): (&Cluster, &mut Outbox),
        probe: Probe,
        exists: bool,
        now: Time,
    ) {
        if exists || cluster.serves(now) {
            let Probe { client, reqid, .. } = probe;
            outbox.effects.push_back(Effect::Probed { client, reqid, exists });
        } else {
            self.held.push(probe);
        }
    }

    fn exists(&self, me: NodeId, pid: u32, topic: &[u8]) -> bool {
        let of_process = ClientId::new(me, pid, 0)..=ClientId::new(me, pid, u32::MAX);
        let first = self.subscribers.get(topic).and_then(|all| all.range(of_process).next());
        first.is_some_and(|client| client.pid() == pid)
    }

    fn deliver(&mut self, outbox: &mut Outbox, topic: Bytes, payload: Bytes) {
        self.feeds.push(&topic, &payload);
        if let Some(subscribers) = self.subscribers.get(&topic) {
            let clients = subscribers.iter().copied().collect();
            outbox.effects.push_back(Effect::Deliver { clients, topic, payload });
        }
    }
}
