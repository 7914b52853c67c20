//! One site: real replicas that get each other's messages in order, and at random speeds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::message::Body;
use ctdb_protocol::persistent::{Change, PersistentRequest};
use ctdb_protocol::{ClientId, DbId, Incarnation, NodeId, Peer, Time};
use ctdb_replica::linked::Link;
use ctdb_replica::sites::{SiteEvent, SiteOutput};
use ctdb_replica::{Event, Output, Replica, ReplyTo, Settings};
use fastrand::Rng;
use ltdb::persistent::stored::{StoredRecord, lmdb_key};

use crate::persistent::disk::SimDisk;
use crate::persistent::run::ROOT;
use crate::persistent::thread::decode;

/// The time of day at which a run starts, on a clock that is right.
pub const EPOCH: Duration = Duration::from_secs(1_700_000_000);

pub struct Site {
    pub nodes: Vec<Node>,
    /// The replies to clients, by REQID.
    pub replies: BTreeMap<u32, Body>,
    log_bytes: u64,
    generation: u64,
}

#[derive(Default)]
pub struct Node {
    pub disk: SimDisk,
    pub replica: Option<Replica<SimDisk, SimDisk>>,
    pub inbox: VecDeque<Input>,
    /// The links whose peers may call.
    pub links: Vec<Link>,
    /// The time of day that the node's clock showed at the start of the run.
    pub epoch: Duration,
    has_work: bool,
}

pub enum Input {
    Local(Event),
    Site(SiteEvent),
}

fn id(node: usize) -> NodeId {
    NodeId::new(node).unwrap()
}

impl Site {
    /// A site whose log, and so its backlog, has about `log_bytes`.
    pub fn new(nodes: usize, log_bytes: u64) -> Self {
        let nodes = (0..nodes).map(|_| Node { epoch: EPOCH, ..Node::default() }).collect();
        Self { nodes, replies: BTreeMap::new(), log_bytes, generation: 0 }
    }

    /// Starts those of the `nodes` that are down.
    pub fn start(&mut self, nodes: std::ops::Range<usize>, now: Time, random: &mut Rng) {
        let mut has_changed = false;
        for number in nodes {
            let Node { disk, replica: replica @ None, .. } = &mut self.nodes[number] else {
                continue;
            };
            let me = Peer { node: id(number), incarnation: Incarnation(random.u64(1..)) };
            disk.0.borrow_mut().lease = (me.incarnation, Time(u64::MAX));
            let settings = Settings { log_bytes: self.log_bytes, is_mirror: false, is_kept: true };
            *replica =
                Some(Replica::new(me, disk.clone(), disk.clone(), settings, random.u64(..), now));
            has_changed = true;
        }
        if has_changed {
            self.start_generation();
        }
    }

    pub fn crash(&mut self, number: usize, random: &mut Rng) {
        let Node { disk, epoch, .. } = std::mem::take(&mut self.nodes[number]);
        disk.0.borrow_mut().lose_power(random);
        self.nodes[number] = Node { disk, epoch, ..Node::default() };
        self.start_generation();
    }

    pub fn start_generation(&mut self) {
        self.generation += 1;
        let (generation, all) = (self.generation, 0..self.nodes.len());
        let members = all.clone().filter(|&it| self.nodes[it].replica.is_some()).map(id).collect();
        let listed = all.clone().map(id).collect();
        all.for_each(|it| {
            self.send(it, Input::Local(Event::Generation { generation, members, listed }))
        });
    }

    pub fn send(&mut self, number: usize, input: Input) {
        let node = &mut self.nodes[number];
        node.inbox.extend(node.replica.is_some().then_some(input));
    }

    pub fn ask(&mut self, number: usize, reqid: u32, db: DbId, request: PersistentRequest) {
        let reply_to = ReplyTo { client: ClientId(0), user: ROOT, db, reqid, ticket: 0 };
        self.send(number, Input::Local(Event::Ask(reply_to, request)));
    }

    pub fn serves(&self, number: usize) -> bool {
        self.nodes[number].replica.as_ref().is_some_and(Replica::serves)
    }

    /// A record's value in a node's table.
    pub fn read(&self, number: usize, db: DbId, key: &[u8]) -> Option<Vec<u8>> {
        let (disk, name) = (self.nodes[number].disk.0.borrow(), lmdb_key(key));
        let entry = disk.tables.get(&db)?.get(&name)?;
        Some(StoredRecord::unpack(&name, entry).expect("no fault damages a table").value.into())
    }

    pub fn is_due(&self, number: usize, now: Time) -> bool {
        let Node { replica, inbox, has_work, .. } = &self.nodes[number];
        replica
            .as_ref()
            .is_some_and(|it| *has_work || !inbox.is_empty() || it.poll_timeout() <= now)
    }

    /// Lets a node take some of its events and do one step. Returns what it asks of the network.
    pub fn step(&mut self, number: usize, now: Time, random: &mut Rng) -> Vec<SiteOutput> {
        let Node { replica: Some(replica), inbox, epoch, has_work, .. } = &mut self.nodes[number]
        else {
            return Vec::new();
        };
        replica.set_wall_clock(*epoch + (now - Time::ZERO));
        let count = inbox.len().min(if random.bool() { 1 } else { usize::MAX });
        for input in inbox.drain(..count) {
            match input {
                Input::Local(event) => replica.handle(now, event),
                Input::Site(event) => replica.handle_site(now, event),
            }
        }
        *has_work = replica.work(now);
        let outputs = Vec::from_iter(std::iter::from_fn(|| replica.poll_output()));
        let mut site_outputs = Vec::from_iter(std::iter::from_fn(|| replica.poll_site_output()));
        for output in outputs {
            match output {
                Output::Reply(reply_to, body) => drop(self.replies.insert(reply_to.reqid, body)),
                Output::Send(to, bytes) if SiteEvent::is_news(&bytes) => {
                    self.send(to.get().into(), Input::Site(SiteEvent::News(id(number), bytes)));
                }
                Output::Send(to, bytes) => {
                    self.send(to.get().into(), Input::Local(decode(id(number), bytes)))
                }
                _ => {}
            }
        }
        site_outputs.retain(|output| {
            match output {
                SiteOutput::Listen { links, .. } => self.nodes[number].links.clone_from(links),
                SiteOutput::Create { name } => {
                    let change = Change::Create { name: name.clone() };
                    self.ask(
                        number,
                        u32::MAX,
                        DbId::of(name),
                        PersistentRequest::Commit { change },
                    );
                }
                SiteOutput::Report(_) => {}
                _ => return true,
            }
            false
        });
        site_outputs
    }
}
