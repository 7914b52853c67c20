//! The daemon's shell: it feeds a core its events, and carries out its effects.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_protocol::message::Message;
use ctdb_protocol::{ClientId, Incarnation, NodeId, Peer, Time};
use ctdbd::core::{Command, Effect};
use ctdbd::link::ClusterKey;
use ctdbd::storage::Snapshot;
use ltdb::MemoryStore;

use super::client::SOCKET;
use super::storage::Request;
use super::watch::Sight;
use super::{Access, Client, Core, Event, News, Sim, node_id};
use crate::{ms, up_to, us};

const KEY: ClusterKey = ClusterKey::from_bytes([7; 32]);
/// A paused daemon's socket drops the datagrams beyond this many.
const SOCKET_BUFFER: usize = 128;

/// A machine.
#[derive(Default)]
pub(super) struct Node {
    /// The incarnation that runs on it.
    pub life: Option<usize>,
    /// The first incarnation of the same process.
    first_life: usize,
    pub paused: bool,
    /// What has come while it was paused.
    inbox: VecDeque<Input>,
    /// When its core's next timeout is.
    pub alarm: Option<Duration>,
    /// How many short timeouts it has had in a row.
    spins: u32,
    /// What its clock read at the start, and how fast it runs, in parts per million.
    pub clock: (u64, u64),
    pub volume: usize,
    pub access: Access,
    hung: Vec<(usize, Request)>,
}

/// An incarnation. It is kept after its end, since clients may still have its store mapped.
pub(super) struct Life {
    pub node: usize,
    pub peer: Peer,
    pub core: Core,
    pub sight: Sight,
    pub has_served: bool,
    /// The commands that it has yet to answer.
    pub commands: Vec<Command>,
    /// The session messages from other nodes that nobody has taken.
    letters: Vec<(NodeId, Message)>,
}

pub(super) enum Input {
    Datagram(Vec<u8>),
    Request(ClientId, Message),
    Disconnect(ClientId),
    Storage(Result<Snapshot, String>),
    Command(Command),
}

/// How an incarnation ended by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// It was excluded, and the daemon started another.
    Excluded(String),
    /// It left.
    Left,
    /// It could not go on.
    Fatal(String),
}

impl Sim {
    /// Starts the daemon on `node`, unless it is up.
    pub fn start(&mut self, node: usize) {
        if !self.is_up(node) {
            self.nodes[node].first_life = self.lives.len();
            self.incarnate(node);
        }
    }

    fn incarnate(&mut self, node: usize) {
        self.advance(self.now, Some(node));
        let life = self.lives.len();
        // Its order says nothing, and its low digits are its place in `lives`.
        let incarnation = Incarnation(self.random.u64(1..1000) * 1000 + life as u64);
        tracing::debug!("starts as {incarnation:?}");
        let peer = Peer { node: node_id(node), incarnation };
        let (store, settings) = (MemoryStore::new(self.setup.shards), self.setup.settings.clone());
        let now = self.nodes[node].read_clock(self.now);
        let core = Core::new(peer, store, &KEY, settings, self.random.u64(..), now);
        let (sight, commands, letters) = (Sight::default(), Vec::new(), Vec::new());
        self.lives.push(Life { node, peer, core, sight, has_served: false, commands, letters });
        self.nodes[node].life = Some(life);
        self.volumes[self.nodes[node].volume].locks.insert(peer.node);
        self.flush(life);
    }

    /// Kills the daemon. A client finds out only when it needs the socket.
    pub fn kill(&mut self, node: usize) {
        let machine = &mut self.nodes[node];
        let Some(life) = machine.life.take() else { return };
        (machine.paused, machine.alarm) = (false, None);
        machine.inbox.clear();
        self.volumes[machine.volume].locks.remove(node_id(node));
        self.advance(self.now, Some(node));
        tracing::debug!("ends");
        self.ledger.stopped(self.lives[life].peer, self.nanos());
        // Its last replies are read first.
        self.agenda.plan(self.now + SOCKET, Event::Hangup(life));
    }

    /// Stops the daemon, as SIGSTOP does. Its clients run on.
    pub fn pause(&mut self, node: usize) {
        self.nodes[node].paused = self.is_up(node);
        self.nodes[node].alarm = None;
    }

    /// Lets a paused daemon go on.
    pub fn resume(&mut self, node: usize) {
        if std::mem::take(&mut self.nodes[node].paused) {
            let life = self.life_of(node);
            self.advance(self.now, Some(node));
            for input in std::mem::take(&mut self.nodes[node].inbox) {
                self.feed(life, input);
            }
            self.flush(life);
        }
    }

    /// Gives an administrator's command to the daemon on `node`, if it is up.
    pub fn command(&mut self, node: usize, command: Command) {
        if let Some(life) = self.nodes[node].life {
            self.lives[life].commands.push(command);
            self.agenda.plan(self.now + SOCKET, Event::Input(life, Input::Command(command)));
        }
    }

    /// The incarnation that runs on `node`.
    pub fn peer(&self, node: usize) -> Peer {
        self.lives[self.life_of(node)].peer
    }

    /// What the clock of `node` reads.
    pub fn time(&self, node: usize) -> Time {
        self.nodes[node].read_clock(self.now)
    }

    /// Has the daemon on `node` send a session message.
    pub fn send_letter(&mut self, node: usize, to: NodeId, message: Message) {
        let life = self.life_of(node);
        self.lives[life].core.send(to, message);
        self.flush(life);
    }

    /// The session messages that it has received.
    pub fn take_letters(&mut self, node: usize) -> Vec<(NodeId, Message)> {
        let life = self.life_of(node);
        std::mem::take(&mut self.lives[life].letters)
    }

    /// Changes how shared storage treats `node`.
    pub fn set_access(&mut self, node: usize, access: Access) {
        self.nodes[node].access = access;
        for (life, request) in std::mem::take(&mut self.nodes[node].hung) {
            self.agenda.plan(self.now, Event::Storage(life, request));
        }
    }

    pub(super) fn input(&mut self, life: usize, input: Input) {
        if !self.is_running(life) {
            return;
        }
        let node = &mut self.nodes[self.lives[life].node];
        node.spins = 0;
        if !node.paused {
            self.feed(life, input);
            self.flush(life);
        } else if node.inbox.len() < SOCKET_BUFFER || !matches!(input, Input::Datagram(_)) {
            node.inbox.push_back(input);
        }
    }

    pub(super) fn timeout(&mut self, node: usize) {
        let life = self.life_of(node);
        let now = self.clock(life);
        self.lives[life].core.handle_timeout(now);
        self.flush(life);
    }

    /// A request gets to shared storage.
    pub(super) fn serve_storage(&mut self, life: usize, request: Request) {
        let (node, now) = (self.lives[life].node, self.nanos());
        let (access, volume) = (self.nodes[node].access, self.nodes[node].volume);
        // The storage thread outlasts an exclusion, but not the process.
        if !self.is_up(node) || life < self.nodes[node].first_life {
            return;
        }
        let answer = match (access, request) {
            (Access::Hung, request) => return self.nodes[node].hung.push((life, request)),
            (Access::Failing, _) => Err("the storage has failed".into()),
            (_, Some(swap)) if self.volumes[volume].publish(&swap.0, &swap.1) => {
                tracing::debug!("publishes {:?}", swap.1.to_string());
                self.ledger.published(&swap.1.roster, now);
                self.tell(News::Published(node));
                let answer = self.volumes[volume].read(node_id(node));
                if access == Access::Forgetful { Err("no answer".into()) } else { Ok(answer) }
            }
            _ => Ok(self.volumes[volume].read(node_id(node))),
        };
        let at = self.now + self.storage_delay(node);
        self.agenda.plan(at, Event::Input(life, Input::Storage(answer)));
    }

    fn feed(&mut self, life: usize, input: Input) {
        let now = self.clock(life);
        let core = &mut self.lives[life].core;
        match input {
            Input::Datagram(mut datagram) => _ = core.handle_datagram(now, &mut datagram),
            Input::Request(client, message) => core.handle_client(now, client, message),
            Input::Disconnect(client) => core.handle_disconnect(now, client),
            Input::Storage(answer) => core.handle_storage(now, answer),
            Input::Command(command) => {
                tracing::debug!("is told to {command:?}");
                core.handle_command(now, command);
            }
        }
    }

    /// Takes all that the core has to say.
    fn flush(&mut self, life: usize) {
        let (node, now, mut end) = (self.lives[life].node, self.clock(life), None);
        while let Some(effect) = self.lives[life].core.poll_effect() {
            end = self.carry_out(life, effect).or(end);
        }
        let mut datagram = Vec::new();
        while let Some(to) = self.lives[life].core.poll_transmit(now, &mut datagram) {
            let path = &mut self.paths[node][to.index()];
            let arrivals = path.arrivals(&self.weather, datagram.len(), self.now, &mut self.random);
            for at in arrivals.into_iter().flatten() {
                self.agenda.plan(at, Event::Datagram(to.index(), datagram.clone()));
            }
            datagram.clear();
        }
        self.inspect(life);
        let wait = self.lives[life].core.poll_timeout() - now;
        self.nodes[node].set_alarm(self.now, wait);

        if let Some(end) = end {
            tracing::debug!("{end:?}");
            self.kill(node);
            if matches!(end, End::Excluded(_)) {
                self.incarnate(node);
            }
            self.ends.push((node, end));
        }
    }

    fn carry_out(&mut self, life: usize, effect: Effect) -> Option<End> {
        let node = self.lives[life].node;
        match effect {
            Effect::Reply(client, message) => {
                let client = Client(client.pid() as usize);
                self.agenda.plan(self.now + SOCKET, Event::Reply(client, message));
            }
            Effect::ReadMap => self.ask_storage(life, None),
            Effect::Publish { base, next } => self.ask_storage(life, Some(Box::new((base, next)))),
            Effect::Resumed => {
                self.lives[life].has_served = true;
                let roster = self.lives[life].core.status(self.clock(life)).roster;
                self.ledger.resumed(&roster, self.nanos());
                self.tell(News::Resumed(node));
            }
            Effect::Done(command, result) => {
                tracing::debug!("{command:?} is done: {result:?}");
                self.lives[life].commands.retain(|&other| other != command);
                self.verdicts.push((command, result));
            }
            Effect::Nodes(_) => {}
            Effect::Peer(from, message) => self.lives[life].letters.push((from, message)),
            Effect::Excluded(why) => return Some(End::Excluded(why)),
            Effect::Left => {
                // It also says this when it gives up: unannounced, dropped, or after waiting in vain.
                let Life { peer, core, .. } = &self.lives[life];
                let status = core.status(self.clock(life));
                let stays = status.roster.staying();
                let is_heard = stays.iter().all(|node| core.links().backlog(node) == 0);
                let is_newest = self.volumes[0].map.roster.includes(*peer);
                let is_prompt = self.ledger.is_recent(*peer, self.nanos());
                if !stays.contains(peer.node) && is_heard && is_newest && is_prompt {
                    self.ledger.handed_over(*peer, &status.roster);
                }
                return Some(End::Left);
            }
            Effect::Fatal(why) => return Some(End::Fatal(why)),
        }
        None
    }

    fn ask_storage(&mut self, life: usize, request: Request) {
        let at = self.now + self.storage_delay(self.lives[life].node);
        self.agenda.plan(at, Event::Storage(life, request));
    }

    fn storage_delay(&mut self, node: usize) -> Duration {
        let most = if let Access::Slow(most) = self.nodes[node].access { most } else { ms(1) };
        up_to(&mut self.random, most)
    }
}

impl Node {
    pub fn read_clock(&self, now: Duration) -> Time {
        let (now, (offset, drift)) = (now.as_nanos() as u64, self.clock);
        Time(offset + now + now * drift / 1_000_000)
    }

    /// A core that keeps retrying is woken late, as a busy machine would, or it would fill the run.
    fn set_alarm(&mut self, now: Duration, wait: Duration) {
        self.spins = if wait <= us(50) && !wait.is_zero() { self.spins + 1 } else { 0 };
        let wait = if self.spins > 8 { ms(10) } else { wait };
        let nanos = wait.as_nanos() as u64 * 1_000_000 / (1_000_000 + self.clock.1);
        self.alarm = Some(now + Duration::from_nanos(nanos) + us(1));
    }
}
