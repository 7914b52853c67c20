//! Connects replicas directly, with no cluster around them. It also has the scenarios' imports.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
pub use ctdb_protocol::message::{Body, Failure, Reply, Status};
pub use ctdb_protocol::persistent::{Change, Grant, PersistentRequest, Rights, Step};
pub use ctdb_protocol::{ClientId, DbId, Incarnation, NodeId, NodeSet, Peer, Time};
pub use ctdb_replica::disk::Files;
use ctdb_replica::format::User;
pub use ctdb_replica::report::ReplicaStatus;
pub use ctdb_replica::{Event, Output, Replica, ReplicaMessage, ReplyTo, Settings};

use crate::persistent::disk::SimDisk;
pub use crate::persistent::run::{NAME, ROOT};
use crate::persistent::thread::decode;
pub use crate::{ms, secs};

pub const STRANGER: User = User { id: 1000, is_admin: false };
pub const INCARNATION: Incarnation = Incarnation(1);

/// Nodes that always have their leases, on a network that takes no time.
#[derive(Default)]
pub struct Rig {
    pub nodes: Vec<Node>,
    now: Time,
    /// Counts generations, requests and starts.
    pub serial: u32,
    /// The replies that no scenario has taken yet, by REQID.
    pub replies: BTreeMap<u32, Body>,
    /// While the shared storage hangs, the terms that wait for their markers.
    pub pending_markers: Option<Vec<u64>>,
    /// What each node has done, in order.
    pub trace: Vec<(usize, Action)>,
}

#[derive(Debug)]
pub enum Action {
    Sync,
    /// A message to this node, in this generation and round.
    Send(usize, (u64, u64), ReplicaMessage),
    Reply(Body),
}

#[derive(Default)]
pub struct Node {
    pub disk: SimDisk,
    pub replica: Option<Replica<SimDisk, SimDisk>>,
    /// Whether its disk hangs, so that the replica takes events but does no work.
    pub hangs: bool,
    /// The peers of a mirror, starting with the one that gets the next pull.
    pub peers: Vec<usize>,
}

pub fn id(node: usize) -> NodeId {
    NodeId::new(node).unwrap()
}

pub fn put(key: &'static str, value: impl Into<Bytes>) -> Change {
    Change::Write { steps: vec![Step::Set { key: key.into(), value: Some(value.into()) }] }
}

pub fn grant(rights: Rights) -> Change {
    Change::Grant { grant: Grant { user: STRANGER.id, rights } }
}

pub fn fetch(key: &'static str, after: Option<u64>) -> PersistentRequest {
    PersistentRequest::Fetch { key: key.into(), after, wait_ms: 60_000 }
}

impl Rig {
    /// A cluster with an empty database.
    pub fn of(members: usize) -> Self {
        let mut rig = Self::default();
        rig.nodes.resize_with(members, Node::default);
        rig.restart(&Vec::from_iter(0..members));
        rig.commit(Change::Create { name: NAME.into() }).unwrap();
        rig
    }

    pub fn start(&mut self, node: usize) {
        self.serial += 1;
        let Node { disk, replica, peers, .. } = &mut self.nodes[node];
        disk.0.borrow_mut().lease = (INCARNATION, Time(u64::MAX));
        let settings = Settings { log_bytes: 1 << 30, is_mirror: !peers.is_empty(), is_kept: true };
        let (me, seed) = (Peer { node: id(node), incarnation: INCARNATION }, self.serial.into());
        *replica = Some(Replica::new(me, disk.clone(), disk.clone(), settings, seed, self.now));
    }

    /// Restarts these nodes, and makes them a new generation.
    pub fn restart(&mut self, members: &[usize]) {
        members.iter().for_each(|&node| self.start(node));
        self.start_generation(members);
    }

    pub fn start_generation(&mut self, nodes: &[usize]) {
        self.serial += 1;
        let (generation, members) = (self.serial.into(), nodes.iter().copied().map(id).collect());
        for &node in nodes {
            self.send(node, Event::Generation { generation, members, listed: NodeSet::EMPTY });
        }
        self.settle();
    }

    pub fn replica(&mut self, node: usize) -> &mut Replica<SimDisk, SimDisk> {
        self.nodes[node].replica.as_mut().unwrap()
    }

    pub fn status(&mut self, node: usize) -> ReplicaStatus {
        self.replica(node).status(ROOT)
    }

    pub fn send(&mut self, node: usize, event: Event) {
        if let Some(replica) = &mut self.nodes[node].replica {
            replica.handle(self.now, event);
        }
    }

    /// Sends a client's request, and returns its REQID.
    pub fn request(&mut self, node: usize, user: User, db: DbId, ask: PersistentRequest) -> u32 {
        self.serial += 1;
        let reply_to = ReplyTo { client: ClientId(0), user, db, reqid: self.serial, ticket: 0 };
        self.send(node, Event::Ask(reply_to, ask));
        reply_to.reqid
    }

    pub fn take_reply(&mut self, reqid: u32) -> Result<Body, Failure> {
        let Some(reply) = self.replies.remove(&reqid) else {
            self.trace.iter().for_each(|step| println!("{:.300}", format!("{step:?}")));
            panic!("request {reqid} has no reply after these steps");
        };
        match reply {
            Body::Reply(Reply::Error(failure)) => Err(failure),
            body => Ok(body),
        }
    }

    pub fn call(
        &mut self,
        node: usize,
        user: User,
        ask: PersistentRequest,
    ) -> Result<Body, Failure> {
        let reqid = self.request(node, user, DbId::of(NAME), ask);
        self.settle();
        self.take_reply(reqid)
    }

    pub fn commit(&mut self, change: Change) -> Result<Body, Failure> {
        self.call(0, ROOT, PersistentRequest::Commit { change })
    }

    pub fn get(&mut self, node: usize, key: &'static str) -> Bytes {
        match self.call(node, ROOT, fetch(key, None)) {
            Ok(Body::Reply(Reply::Fetched { image, .. })) => image.value.unwrap(),
            answer => panic!("{answer:?}"),
        }
    }

    /// Has a node do one step, passes its outputs on, and says whether anything happened.
    pub fn step(&mut self, node: usize) -> bool {
        let Node { replica: Some(replica), hangs: false, .. } = &mut self.nodes[node] else {
            return false;
        };
        let (now, mut worked) = (self.now, replica.work(self.now));
        if std::mem::take(&mut self.nodes[node].disk.0.borrow_mut().syncs) > 0 {
            self.trace.push((node, Action::Sync));
        }
        while let Some(output) = self.replica(node).poll_output() {
            worked = true;
            match output {
                Output::Reply(reply_to, body) => {
                    self.trace.push((node, Action::Reply(body.clone())));
                    self.replies.insert(reply_to.reqid, body);
                }
                Output::Send(to, bytes) => {
                    let (to, event) = (to.get().into(), decode(id(node), bytes));
                    if let Event::Note { generation, round, ref note, .. } = event {
                        self.trace
                            .push((node, Action::Send(to, (generation, round), note.clone())));
                    }
                    self.send(to, event);
                }
                Output::Mark(term, _) => match &mut self.pending_markers {
                    Some(terms) => terms.push(term),
                    None => self.send(node, Event::Marked(term, Ok(()))),
                },
                Output::Pull { pull, next_peer } => {
                    self.nodes[node].peers.rotate_left(next_peer.into());
                    let peer = self.nodes[node].peers[0];
                    let reply =
                        self.nodes[peer].replica.as_mut().map(|it| it.answer_mirror(now, &pull));
                    let result =
                        reply.map(|reply| (peer.to_string(), reply)).ok_or("it is down".into());
                    self.send(node, Event::Fed(result));
                    let peer = self.nodes[peer].replica.as_ref();
                    if let Some(checksum) = peer.and_then(Replica::checksum_for_mirrors) {
                        self.replica(node).compare_with_cluster(checksum);
                    }
                }
                Output::Names(_) => {}
            }
        }
        worked
    }

    /// Steps all nodes until none has anything to do.
    pub fn settle(&mut self) {
        while (0..self.nodes.len()).filter(|&node| self.step(node)).count() > 0 {}
    }

    /// Moves the time on in one step.
    pub fn skip(&mut self, span: Duration) {
        self.now += span;
    }

    pub fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now += ms(25);
            self.settle();
        }
    }
}
