//! Scenarios that each pin down one fault, on replicas that are joined by hand.

mod disks;
mod forces;
mod histories;
mod reads;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{Ask, Change, Grant, Rights, Step};
use ctdb_protocol::{ClientId, DbId, Incarnation, NodeId, NodeSet, Peer, Time};
use ctdb_replica::disk::Files;
use ctdb_replica::format::User;
use ctdb_replica::report::ReplicaStatus;
use ctdb_replica::{Event, Output, Replica, ReplyTo, Settings};

use super::disk::Shared;
use super::keeper::note;
use super::{NAME, ROOT};
use crate::{ms, secs};

const STRANGER: User = User { id: 1000, is_admin: false };
const LIFE: Incarnation = Incarnation(1);

/// Nodes that always have their leases, on a network that takes no time.
#[derive(Default)]
struct Rig {
    nodes: Vec<Node>,
    now: Time,
    /// Counts generations, requests and starts.
    serial: u32,
    answers: BTreeMap<u32, Body>,
    /// While the shared storage hangs, the terms that wait for their marks.
    unmarked: Option<Vec<u64>>,
}

#[derive(Default)]
struct Node {
    disk: Shared,
    replica: Option<Replica<Shared, Shared>>,
    /// Its disk hangs: it hears, and does no work.
    hangs: bool,
    /// Whom it pulls from, if it is a mirror. The first is next.
    peers: Vec<usize>,
}

fn id(node: usize) -> NodeId {
    NodeId::new(node).unwrap()
}

fn put(key: &'static str, value: impl Into<Bytes>) -> Change {
    Change::Write { steps: vec![Step::Set { key: key.into(), value: Some(value.into()) }] }
}

fn grant(rights: Rights) -> Change {
    Change::Grant { grant: Grant { user: STRANGER.id, rights } }
}

fn fetch(key: &'static str, after: Option<u64>) -> Ask {
    Ask::Fetch { key: key.into(), after, wait_ms: 60_000 }
}

impl Rig {
    /// A cluster with an empty database.
    fn of(members: usize) -> Self {
        let mut rig = Self::default();
        rig.nodes.resize_with(members, Node::default);
        rig.restart(&Vec::from_iter(0..members));
        rig.commit(Change::Create { name: NAME.into() }).unwrap();
        rig
    }

    fn start(&mut self, node: usize) {
        self.serial += 1;
        let Node { disk, replica, peers, .. } = &mut self.nodes[node];
        disk.0.borrow_mut().lease = (LIFE, Time(u64::MAX));
        let settings = Settings { log_bytes: 1 << 30, is_mirror: !peers.is_empty(), is_kept: true };
        let (me, seed) = (Peer { node: id(node), incarnation: LIFE }, self.serial.into());
        *replica = Some(Replica::new(me, disk.clone(), disk.clone(), settings, seed, self.now));
    }

    /// Starts these nodes afresh, as a generation.
    fn restart(&mut self, members: &[usize]) {
        members.iter().for_each(|&node| self.start(node));
        self.regroup(members);
    }

    fn regroup(&mut self, nodes: &[usize]) {
        self.serial += 1;
        let (generation, members) = (self.serial.into(), nodes.iter().copied().map(id).collect());
        for &node in nodes {
            self.tell(node, Event::Generation { generation, members, listed: NodeSet::EMPTY });
        }
        self.settle();
    }

    fn replica(&mut self, node: usize) -> &mut Replica<Shared, Shared> {
        self.nodes[node].replica.as_mut().unwrap()
    }

    fn status(&mut self, node: usize) -> ReplicaStatus {
        self.replica(node).status(ROOT)
    }

    fn tell(&mut self, node: usize, event: Event) {
        if let Some(replica) = &mut self.nodes[node].replica {
            replica.handle(self.now, event);
        }
    }

    /// Returns the REQID.
    fn ask(&mut self, node: usize, user: User, db: DbId, ask: Ask) -> u32 {
        self.serial += 1;
        let asker = ReplyTo { client: ClientId(0), user, db, reqid: self.serial, ticket: 0 };
        self.tell(node, Event::Ask(asker, ask));
        asker.reqid
    }

    fn answer(&mut self, reqid: u32) -> Result<Body, Failure> {
        match self.answers.remove(&reqid).expect("it is answered") {
            Body::Reply(Reply::Error(failure)) => Err(failure),
            body => Ok(body),
        }
    }

    fn call(&mut self, node: usize, user: User, ask: Ask) -> Result<Body, Failure> {
        let reqid = self.ask(node, user, DbId::of(NAME), ask);
        self.settle();
        self.answer(reqid)
    }

    fn commit(&mut self, change: Change) -> Result<Body, Failure> {
        self.call(0, ROOT, Ask::Commit { change })
    }

    fn get(&mut self, node: usize, key: &'static str) -> Bytes {
        match self.call(node, ROOT, fetch(key, None)) {
            Ok(Body::Reply(Reply::Fetched { image, .. })) => image.value.unwrap(),
            answer => panic!("{answer:?}"),
        }
    }

    /// Has a node do one step, passes its outputs on, and says whether anything happened.
    fn step(&mut self, node: usize) -> bool {
        let Node { replica: Some(replica), hangs: false, .. } = &mut self.nodes[node] else {
            return false;
        };
        let (now, mut worked) = (self.now, replica.work(self.now));
        while let Some(output) = self.replica(node).poll_output() {
            worked = true;
            match output {
                Output::Reply(asker, body) => drop(self.answers.insert(asker.reqid, body)),
                Output::Send(to, bytes) => self.tell(to.get().into(), note(id(node), bytes)),
                Output::Mark(term, _) => match &mut self.unmarked {
                    Some(terms) => terms.push(term),
                    None => self.tell(node, Event::Marked(term, Ok(()))),
                },
                Output::Pull { pull, next_peer } => {
                    self.nodes[node].peers.rotate_left(next_peer.into());
                    let peer = self.nodes[node].peers[0];
                    let feed =
                        self.nodes[peer].replica.as_mut().map(|it| it.answer_mirror(now, &pull));
                    let fed = feed.map(|feed| (peer.to_string(), feed)).ok_or("it is down".into());
                    self.tell(node, Event::Fed(fed));
                }
                Output::Names(_) => {}
            }
        }
        worked
    }

    fn settle(&mut self) {
        while (0..self.nodes.len()).filter(|&node| self.step(node)).count() > 0 {}
    }

    fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now += ms(25);
            self.settle();
        }
    }
}
