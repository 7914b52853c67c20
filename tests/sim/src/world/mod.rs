//! Real cores with their real links, on virtual time, among a modelled network, storage and clients.

mod agenda;
mod ask;
mod client;
mod daemon;
mod ledger;
mod net;
mod script;
mod storage;
mod watch;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::message::Message;
use ctdb_protocol::{NodeId, Time};
use ctdbd::core::{Command, Settings};
use fastrand::Rng;
use ltdb::MemoryStore;

pub(crate) use self::agenda::Agenda;
pub use self::ask::{ALWAYS, Ask, MUTEX, Name, PAIR, PLUG_IN, PRIVATE};
pub use self::client::Client;
use self::client::{Connection, Errand};
pub use self::daemon::End;
use self::daemon::{Input, Life, Node};
use self::ledger::Ledger;
pub use self::net::{Path, Weather};
pub use self::storage::Access;
use self::storage::Volume;
use crate::history::History;
use crate::trace;

/// The core, as it is simulated.
pub type Core = ctdbd::core::Core<MemoryStore>;

/// The fastest clock gains this many parts in a million on the slowest.
const MAX_DRIFT: u64 = 20_000;

/// The cluster to simulate.
#[derive(Clone)]
pub struct Setup {
    /// How many machines there are. The map lists them all.
    pub nodes: usize,
    /// How many shards each store has.
    pub shards: usize,
    /// The settings of the daemons that start from now on.
    pub settings: Settings,
    /// Decides everything that is left to chance.
    pub seed: u64,
}

impl Setup {
    /// So many nodes, with the default settings but for a smaller cache of locations.
    pub fn of(nodes: usize) -> Self {
        let conditions = Arc::new(ask::Custom(PLUG_IN));
        let settings = Settings { conditions, locations: 1 << 12, ..Settings::default() };
        Self { nodes, shards: 4, settings, seed: 0 }
    }
}

/// Something that a driver may want to react to.
#[derive(Clone, Copy, Debug)]
pub enum News {
    /// A client's operation has ended.
    Ended(Client, u64),
    /// This node has published a generation.
    Published(usize),
    /// It has finished a recovery.
    Resumed(usize),
    /// It has taken a step in collecting a record.
    Collecting(usize),
}

enum Event {
    /// For whichever incarnation runs on this node.
    Datagram(usize, Vec<u8>),
    /// For this incarnation.
    Input(usize, Input),
    Storage(usize, storage::Request),
    /// The clients that wait for this incarnation find it gone.
    Hangup(usize),
    Reply(Client, Message),
    Unlatch(u64),
    Submit(u64),
}

/// A cluster and everything around it. It checks its invariants after every step.
pub struct Sim {
    /// The cluster.
    pub setup: Setup,
    /// The state of the network.
    pub weather: Weather,
    /// By sender and receiver.
    pub paths: Vec<Vec<Path>>,
    /// The incarnations that ended by themselves, with their nodes.
    pub ends: Vec<(usize, End)>,
    /// What came of the administrator's commands.
    pub verdicts: Vec<(Command, Result<(), String>)>,
    /// How many operations the bypass has served.
    pub bypassed: u64,
    /// What has happened and was not taken from here yet, if this is set.
    pub news: Option<VecDeque<News>>,
    now: Duration,
    random: Rng,
    agenda: Agenda<Event>,
    nodes: Vec<Node>,
    lives: Vec<Life>,
    volumes: Vec<Volume>,
    connections: Vec<Connection>,
    errands: Vec<Errand>,
    /// The records that a stopped client has hold of, by incarnation and key.
    latches: Vec<(usize, usize)>,
    watched: Vec<Name>,
    ledger: Ledger,
    history: History,
}

impl Sim {
    /// Machines and a new map. No daemon runs yet.
    pub fn new(setup: Setup) -> Self {
        let mut random = Rng::with_seed(setup.seed);
        let mut nodes: Vec<_> = (0..setup.nodes).map(|_| Node::default()).collect();
        for node in &mut nodes {
            let drifts = [0, MAX_DRIFT, random.u64(..MAX_DRIFT)];
            node.clock = (random.u64(1..1 << 50), crate::pick(&mut random, &drifts));
        }
        Self {
            weather: Weather::default(),
            paths: vec![vec![Path::default(); setup.nodes]; setup.nodes],
            ends: Vec::new(),
            verdicts: Vec::new(),
            bypassed: 0,
            news: None,
            now: Duration::ZERO,
            random,
            agenda: Agenda::default(),
            nodes,
            lives: Vec::new(),
            volumes: vec![Volume::new(0..setup.nodes)],
            connections: Vec::new(),
            errands: Vec::new(),
            latches: Vec::new(),
            watched: Vec::new(),
            ledger: Ledger::default(),
            history: History::default(),
            setup,
        }
    }

    /// The time since the start.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Takes the next step and returns true, or moves on to `limit` if none is due by then.
    pub fn step(&mut self, limit: Duration) -> bool {
        let alarms = self.nodes.iter().zip(0..).filter_map(|(node, at)| Some((node.alarm?, at)));
        let (alarm, node) = alarms.min().unwrap_or((Duration::MAX, 0));
        let due = self.agenda.due();
        if alarm.min(due) > limit {
            self.advance(limit, None);
            return false;
        }
        if alarm < due {
            self.advance(alarm, Some(node));
            self.timeout(node);
        } else if let Some(event) = self.agenda.pop() {
            self.advance(due, self.scene_of(&event));
            self.happen(event);
        }
        true
    }

    /// Whether a daemon runs on `node`, paused or not.
    pub fn is_up(&self, node: usize) -> bool {
        self.nodes[node].life.is_some()
    }

    /// The core that runs on `node`.
    pub fn core(&self, node: usize) -> &Core {
        &self.lives[self.life_of(node)].core
    }

    /// Its store.
    pub fn store(&mut self, node: usize) -> &mut MemoryStore {
        let life = self.life_of(node);
        self.lives[life].core.store_mut()
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Datagram(node, datagram) => {
                if let Some(life) = self.nodes[node].life {
                    self.input(life, Input::Datagram(datagram));
                }
            }
            Event::Input(life, input) => self.input(life, input),
            Event::Storage(life, request) => self.serve_storage(life, request),
            Event::Hangup(life) => {
                for serial in 0..self.connections.len() {
                    let connection = &self.connections[serial];
                    if connection.life == life && !connection.pending.is_empty() {
                        self.disconnect(Client(serial));
                    }
                }
            }
            Event::Reply(client, message) => self.receive(client, message),
            Event::Unlatch(id) => self.unlatch(id),
            Event::Submit(id) => self.submit(id),
        }
    }

    fn scene_of(&self, event: &Event) -> Option<usize> {
        match *event {
            Event::Datagram(node, _) => Some(node),
            Event::Input(life, _) | Event::Storage(life, _) => Some(self.lives[life].node),
            Event::Reply(client, _) => Some(self.lives[self.connections[client.0].life].node),
            Event::Hangup(_) | Event::Unlatch(_) | Event::Submit(_) => None,
        }
    }

    /// No two things happen in the same nanosecond, so the history has their order.
    fn advance(&mut self, to: Duration, node: Option<usize>) {
        self.now = to.max(self.now + Duration::from_nanos(1));
        trace::set_scene(self.now, node);
    }

    /// Checks the invariants, after a step that may have changed the store of `life`.
    fn inspect(&mut self, life: usize) {
        let Life { core, sight, node, .. } = &mut self.lives[life];
        let (node, changes) = (*node, sight.renew(core, &self.watched));
        let (sight, serves) = (&self.lives[life].sight, self.has_lease(life));
        for (other, theirs) in self.lives.iter().enumerate().filter(|(other, _)| *other != life) {
            if self.nodes[theirs.node].volume != self.nodes[node].volume {
                continue;
            }
            changes.keys.iter().for_each(|&key| sight.compare(&theirs.sight, key));
            let clashes = sight.view.span != theirs.sight.view.span && self.has_lease(other);
            assert!(!(serves && clashes), "nodes {node} and {} serve two generations", theirs.node);
        }
        if changes.collecting {
            self.tell(News::Collecting(node));
        }
    }

    fn tell(&mut self, news: News) {
        if let Some(queue) = &mut self.news {
            queue.push_back(news);
        }
    }

    fn has_lease(&self, life: usize) -> bool {
        self.clock(life) < self.lives[life].sight.view.lease
    }

    fn is_running(&self, life: usize) -> bool {
        self.nodes[self.lives[life].node].life == Some(life)
    }

    fn life_of(&self, node: usize) -> usize {
        self.nodes[node].life.unwrap_or_else(|| panic!("node {node} is down"))
    }

    fn clock(&self, life: usize) -> Time {
        self.nodes[self.lives[life].node].read_clock(self.now)
    }

    fn nanos(&self) -> u64 {
        self.now.as_nanos() as u64
    }
}

fn node_id(node: usize) -> NodeId {
    NodeId::new(node).expect("a cluster has at most 64 nodes")
}
