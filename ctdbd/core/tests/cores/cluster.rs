//! Three cores, their shared storage, and a network that loses nothing.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ctdb_core::{Core, Effect, Settings, Violation};
use ctdb_link::ClusterKey;
use ctdb_protocol::data::DataReply;
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::vnnmap::{Roster, Snapshot, VnnMap};
use ctdb_protocol::{ClientId, DbId, FastMap, Incarnation, KeyHash, NodeId, Peer, Time};
use ltdb::MemoryStore;

pub const NODES: usize = 3;
pub const DB: DbId = DbId(9);

pub struct Cluster {
    pub now: Time,
    pub cores: Vec<Core<MemoryStore>>,
    pub map: VnnMap,
    /// Every message that any node has received.
    pub messages: Arc<Mutex<Vec<Message>>>,
    pub violations: Vec<Violation>,
    /// The answers to clients, by ticket.
    pub replies: FastMap<u32, Reply>,
    pub data_replies: FastMap<u32, DataReply>,
    /// When a node last began to leave.
    pub left_at: Time,
    /// The datagrams from the first of these nodes to the second are lost.
    pub cut: Option<(usize, usize)>,
    last_ticket: u32,
}

pub fn peer(node: usize) -> Peer {
    Peer { node: NodeId::new(node).unwrap(), incarnation: Incarnation(node as u64 + 1) }
}

pub fn client(node: usize, number: u32) -> ClientId {
    ClientId::new(peer(node).node, 1, number)
}

/// A request that waits for as long as any test runs.
pub fn request(key: &Bytes, op: Op) -> Request {
    Request { key: key.clone(), op, timeout_ms: 60_000, wait_ms: 60_000, route: Route::default() }
}

impl Cluster {
    pub fn start(settings: Settings) -> Self {
        let (now, messages) = (Time(1), Arc::<Mutex<Vec<_>>>::default());
        let start = |node| {
            let (key, store) = (ClusterKey::from_bytes([7; 32]), MemoryStore::new(2));
            let mut core = Core::new(peer(node), store, &key, settings.clone(), node as u64, now);
            let messages = messages.clone();
            core.observe(move |_, message| messages.lock().unwrap().push(message.clone()));
            core
        };
        let nodes = (0..NODES).map(|node| (peer(node).node, format!("n{node}:1").parse().unwrap()));
        let map = VnnMap { nodes: nodes.collect(), roster: Roster::default() };
        let cores = (0..NODES).map(start).collect();
        let (violations, replies, data_replies, left_at, cut, last_ticket) = Default::default();
        let mut cluster = Self {
            now,
            cores,
            map,
            messages,
            violations,
            replies,
            data_replies,
            left_at,
            cut,
            last_ticket,
        };
        (0..300).for_each(|_| cluster.step(Duration::from_millis(10), 0..NODES));
        assert_eq!(cluster.map.roster.members.len(), NODES);
        cluster
    }

    /// Lets `span` pass, and gives one turn to each of `nodes`.
    pub fn step(&mut self, span: Duration, nodes: impl IntoIterator<Item = usize>) {
        self.now += span;
        for node in nodes {
            let core = &mut self.cores[node];
            core.handle_timeout(self.now);
            while let Some(effect) = core.poll_effect() {
                match effect {
                    Effect::Publish { base, next } if base == self.map.roster => self.map = next,
                    Effect::Publish { .. } | Effect::ReadMap => {}
                    Effect::Violation(_, violation) => {
                        self.violations.push(violation);
                        continue;
                    }
                    Effect::Reply(_, Message { reqid, body: Body::Reply(reply), .. }) => {
                        self.replies.insert(reqid, reply);
                        continue;
                    }
                    Effect::Reply(
                        _,
                        Message { reqid, body: Body::Session(Session::Persistent(bytes)), .. },
                    ) => {
                        self.data_replies.insert(reqid, DataReply::from_bytes(bytes).unwrap());
                        continue;
                    }
                    Effect::Leaving => {
                        self.left_at = self.now;
                        continue;
                    }
                    _ => continue,
                }
                let (map, edited) = (self.map.clone(), Ok(self.map.nodes.clone()));
                let running = map.nodes.keys().copied().collect();
                core.handle_storage(self.now, Ok(Snapshot { map, edited, running }.into()));
            }
            let mut datagram = Vec::new();
            while let Some(to) = self.cores[node].poll_transmit(self.now, &mut datagram) {
                if self.cut != Some((node, to.index())) {
                    self.cores[to.index()].handle_datagram(self.now, &mut datagram).ok();
                }
                datagram.clear();
            }
        }
    }

    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(10);
        while !done(self) {
            assert!(self.now < deadline, "gave up waiting");
            self.step(Duration::from_micros(100), 0..NODES);
        }
    }

    /// A key whose LMASTER is `node`. Each `stem` gives another.
    pub fn key_of(&self, node: usize, stem: &str) -> Bytes {
        let view = self.cores[node].view();
        let mut keys = (0..).map(|number| Bytes::from(format!("{stem}{number}")));
        keys.find(|key| view.span.lmaster(KeyHash::of(DB, key)) == view.vnn).unwrap()
    }

    /// Makes a request, and returns its ticket.
    pub fn begin(&mut self, client: ClientId, key: &Bytes, op: Op) -> u32 {
        self.send(client, Body::Request(request(key, op)))
    }

    pub fn send(&mut self, client: ClientId, body: Body) -> u32 {
        self.last_ticket += 1;
        let message = Message::local(DB, self.last_ticket, body);
        self.cores[client.node().index()].handle_client(self.now, client, message);
        self.last_ticket
    }

    pub fn wait(&mut self, ticket: u32) -> Reply {
        self.run_until(|cluster| cluster.replies.contains_key(&ticket));
        self.replies.remove(&ticket).unwrap()
    }

    /// Makes a request that must succeed, and returns its answer.
    pub fn must(&mut self, client: ClientId, key: &Bytes, op: Op) -> Reply {
        let ticket = self.begin(client, key, op);
        let reply = self.wait(ticket);
        assert!(!matches!(reply, Reply::Error(_)), "{reply:?}");
        reply
    }

    /// How many requests wait for `key` at `node`.
    pub fn waiting(&self, node: usize, key: &Bytes) -> usize {
        self.cores[node].oldest_waiters(DB, key.clone(), 0).1
    }
}
