//! The machines and their daemons: feeds each core its events, and carries out its effects.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use ctdb_core::{
    Command, CreateError, CreationId, DbKind, Effect, Fingerprint, PersistentNames, Status,
    StorageFailure, Trouble,
};
use ctdb_link::ClusterKey;
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::{ClusterId, Roster};
use ctdb_protocol::{ClientId, DbId, Generation, Incarnation, NodeId, Peer, Time};
use fastrand::Rng;
use ltdb::{MemoryStore, Store, View};

use super::agenda::Agenda;
use super::catalog::{CatalogChecker, Creation, Reservation, reports_plugins};
use super::daemon::{Daemon, Exit};
use super::departures::DepartureTracker;
use super::event::{
    Client, ClientEvent, DaemonId, Event, Input, Observation, SOCKET_LATENCY, Smbd, SmbdEvent,
};
use super::files::TdbFiles;
use super::invariants::{MAX_WATCHED, RecordState, check_bounds, check_files};
use super::machine::Machine;
use super::meter::MeteredStore;
use super::network::{Network, Path};
use super::request::RecordKey;
use super::setup::{Core, Setup, node_id};
use super::storage::{SharedStorage, StorageMode, StorageRequest};
use crate::history::Departure;
use crate::trace;

const CLUSTER_KEY: ClusterKey = ClusterKey::from_bytes([7; 32]);
/// The time that one access to a record, or one answer, takes where work is charged for.
const WORK_UNIT: Duration = Duration::from_nanos(250);

/// Machines, a network and shared storage. The invariants are checked whenever a core has run.
pub struct Cluster {
    /// What is simulated.
    pub setup: Setup,
    /// How the network treats every datagram.
    pub network: Network,
    /// The paths between the nodes, by sender and receiver.
    pub paths: Vec<Vec<Path>>,
    /// The incarnations that ended without being killed, with their nodes.
    pub exits: Vec<(usize, Exit)>,
    /// The answers to the administrator's commands.
    pub command_results: Vec<(Command, Result<(), Trouble>)>,
    /// What has happened and was not taken yet. Nothing is kept unless a driver has asked for it.
    observations: Option<(Sender<Observation>, Receiver<Observation>)>,
    observes_messages: bool,
    now: Duration,
    random: Rng,
    /// Draws the delays of name markers, so that those do not change what else a seed draws.
    marker_random: Rng,
    agenda: Agenda<Event>,
    machines: Vec<Machine>,
    daemons: Vec<Daemon>,
    /// The first is the cluster's. Any other is mounted by nodes that are set up wrongly.
    storages: Vec<SharedStorage>,
    /// The keys whose invariants are checked.
    watched: Vec<RecordKey>,
    /// The last state in which each watched key was served, by mount and key.
    served: BTreeMap<(usize, usize), RecordState>,
    departures: DepartureTracker,
    catalog: CatalogChecker,
}

/// What can be done to the cluster.
impl Cluster {
    /// Starts the daemon on `node`, unless it is up.
    pub fn start(&mut self, node: usize) {
        if !self.is_up(node) {
            let machine = &mut self.machines[node];
            machine.first_of_process = DaemonId(self.daemons.len());
            machine.loaded_plugins = machine.installed_plugins.clone();
            self.start_incarnation(node, PersistentNames::new(false));
        }
    }

    /// Kills the daemon alone. Its watchdog fences the node after `delay`, and tells the others.
    pub fn kill_daemon(&mut self, node: usize, delay: Duration) {
        let Some(id) = self.machines[node].daemon else { return };
        self.kill(node);
        self.plan(delay, Event::Client(ClientEvent::Leaving(id)));
        self.plan(delay + SOCKET_LATENCY, Event::Will(id));
    }

    /// Has the watchdog of a `dead` incarnation send its notices once more.
    pub fn repeat_notices(&mut self, dead: Peer) {
        let id = self.daemons.iter().position(|it| it.peer == dead).expect("it has run");
        self.plan(Duration::ZERO, Event::Will(DaemonId(id)));
    }

    /// Kills the daemon and its watchdog. A client finds out only when it needs the socket.
    pub fn kill(&mut self, node: usize) {
        let machine = &mut self.machines[node];
        let Some(id) = machine.daemon.take() else { return };
        (machine.is_paused, machine.alarm) = (false, None);
        machine.inbox.clear();
        let storage = &mut self.storages[machine.mount];
        storage.locks.remove(node_id(node));
        storage.dead.insert(self.daemons[id.0].peer);
        self.advance(self.now, Some(node));
        tracing::debug!("ends");
        self.departures.stopped(self.daemon(id).peer, self.nanos());
        // Clients read the daemon's last replies before they find the socket closed.
        self.plan(SOCKET_LATENCY, Event::Client(ClientEvent::Hangup(id)));
    }

    /// Kills the daemon so that nothing proves it dead, and the file server keeps its lock.
    pub fn cut_power(&mut self, node: usize) {
        let Machine { daemon: Some(id), mount, .. } = self.machines[node] else { return };
        self.kill(node);
        self.storages[mount].dead.remove(&self.daemons[id.0].peer);
        self.storages[mount].locks.insert(node_id(node));
    }

    /// Has the file server drop the lock of `node`, until its daemon next reads the map.
    pub fn lose_lock(&mut self, node: usize) {
        self.storages[self.machines[node].mount].locks.remove(node_id(node));
    }

    /// Stops the daemon, as SIGSTOP does. Its clients run on.
    pub fn pause(&mut self, node: usize) {
        self.machines[node].is_paused = self.is_up(node);
        self.machines[node].alarm = None;
    }

    /// Lets a paused daemon go on.
    pub fn resume(&mut self, node: usize) {
        if std::mem::take(&mut self.machines[node].is_paused) {
            let id = self.daemon_on(node);
            self.advance(self.now, Some(node));
            for input in std::mem::take(&mut self.machines[node].inbox) {
                self.feed(id, input);
            }
            self.flush(id);
        }
    }

    /// Gives an administrator's command to the daemon on `node`, if it is up.
    pub fn command(&mut self, node: usize, command: Command) {
        if let Some(id) = self.machines[node].daemon {
            self.daemon_mut(id).commands.push(command);
            self.plan(SOCKET_LATENCY, Event::Input(id, Input::Command(command)));
        }
    }

    /// Attaches a database on `node`, which must be responsive.
    pub fn attach(&mut self, node: usize, name: &str) -> DbKind {
        let (id, now) = self.begin_call(node);
        // No client of the workload has this id, so it never goes, and its names stay in use.
        let kind = self.daemon_mut(id).core.handle_attach(now, ClientId(u64::MAX), name.into());
        tracing::debug!("attaches {name:?}: {kind:?}");
        if kind == Ok(DbKind::Temporary) {
            self.catalog.attached_as_temporary(self.peer(node), name);
        }
        self.flush(id);
        kind.expect("the name is valid")
    }

    /// Starts to reserve a name for a persistent database on `node`, which must be responsive.
    pub fn create(&mut self, node: usize, name: &str) -> Creation {
        let (id, now) = self.begin_call(node);
        let began = self.daemon_mut(id).core.handle_create(now, name.into());
        tracing::debug!("creates {name:?}: {began:?}");
        let creation = self.catalog.began(self.peer(node), name, began);
        self.flush(id);
        creation
    }

    /// Replaces the plug-ins on the disk of `node`. Its daemon loads them when it next starts.
    pub fn install_plugins(&mut self, node: usize, plugins: Vec<Fingerprint>) {
        self.machines[node].installed_plugins = plugins;
    }

    /// Has the daemon on `node` send a session message.
    pub fn send_session_message(&mut self, node: usize, to: NodeId, message: Message) {
        let id = self.daemon_on(node);
        self.daemon_mut(id).core.send(to, message);
        self.flush(id);
    }

    /// Takes the session messages that the daemon on `node` has received.
    pub fn take_session_messages(&mut self, node: usize) -> Vec<(NodeId, Message)> {
        std::mem::take(&mut self.daemon_mut(self.daemon_on(node)).session_messages)
    }

    /// Cuts every path between `side` and the other nodes.
    pub fn partition(&mut self, side: &[usize]) {
        for (from, paths) in self.paths.iter_mut().enumerate() {
            for (to, path) in paths.iter_mut().enumerate() {
                path.cut |= side.contains(&from) != side.contains(&to);
            }
        }
    }

    /// Repairs every path.
    pub fn heal(&mut self) {
        self.paths.iter_mut().flatten().for_each(|path| *path = Path::default());
    }

    /// Changes how shared storage treats `node`.
    pub fn set_storage_mode(&mut self, node: usize, mode: StorageMode) {
        self.machines[node].storage_mode = mode;
        for (id, request) in std::mem::take(&mut self.machines[node].hung_requests) {
            self.plan(Duration::ZERO, Event::Storage(id, request));
        }
    }

    /// Lists just these nodes in the map file. The cluster follows only after a reload.
    pub fn edit_map(&mut self, nodes: impl IntoIterator<Item = usize>) {
        self.storages[0].edit(nodes);
    }

    /// Gives these nodes, which are down, a new map of their own that looks like the shared one.
    pub fn separate_map(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|&node| self.machines[node].mount = self.storages.len());
        self.storages.push(SharedStorage::new(0..self.setup.nodes));
    }

    /// Gives these nodes, which are down, the map of another cluster that has the same key.
    pub fn foreign_map(&mut self, nodes: &[usize]) {
        let mount = self.storages.len();
        self.separate_map(nodes);
        self.storages[mount].cluster = mount as u8;
    }

    /// The store of the daemon on `node`.
    pub fn store(&mut self, node: usize) -> &mut MemoryStore {
        self.daemon_mut(self.daemon_on(node)).core.store_mut()
    }

    /// The files of the daemon on `node`.
    pub fn files(&mut self, node: usize) -> &mut TdbFiles {
        self.daemon_mut(self.daemon_on(node)).core.store_and_files().1
    }
}

/// What can be asked about the cluster.
impl Cluster {
    /// The time since the start of the run.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Every node.
    pub fn all(&self) -> Vec<usize> {
        (0..self.setup.nodes).collect()
    }

    /// Whether a daemon runs on `node`, paused or not.
    pub fn is_up(&self, node: usize) -> bool {
        self.machines[node].daemon.is_some()
    }

    /// Whether a daemon runs on `node`, and is not paused.
    pub fn is_responsive(&self, node: usize) -> bool {
        self.is_up(node) && !self.machines[node].is_paused
    }

    /// The answer to a creation, if it has one.
    pub fn creation_result(&self, creation: Creation) -> Option<&Result<(), CreateError>> {
        self.catalog.result(creation)
    }

    /// The core that runs on `node`.
    pub fn core(&self, node: usize) -> &Core {
        &self.daemon(self.daemon_on(node)).core
    }

    /// The incarnation that runs on `node`.
    pub fn peer(&self, node: usize) -> Peer {
        self.daemon(self.daemon_on(node)).peer
    }

    /// What the clock of `node` reads.
    pub fn time(&self, node: usize) -> Time {
        self.machines[node].read_clock(self.now)
    }

    /// What the daemon on `node` knows of the cluster.
    pub fn status(&self, node: usize) -> Status {
        self.core(node).status(self.time(node))
    }

    /// The newest generation on shared storage.
    pub fn generation(&self) -> Generation {
        self.storages[0].generation()
    }

    /// The members of that generation.
    pub fn roster(&self) -> &Roster {
        &self.storages[0].map.roster
    }

    /// Whether the bypass on `node` has a lease.
    pub fn serves(&self, node: usize) -> bool {
        self.machines[node].daemon.is_some_and(|id| self.has_lease(id))
    }

    /// Whether these nodes are the whole of the newest generation, and serve in it.
    pub fn is_cluster(&self, nodes: &[usize]) -> bool {
        let span = self.roster().serving_vnns();
        let serves = |&node: &usize| self.serves(node) && self.core(node).view().span == span;
        span.count as usize == nodes.len() && nodes.iter().all(serves)
    }

    /// The node that owns a key's record, unless the record is in transit.
    pub fn dmaster(&self, key: usize) -> Option<usize> {
        let key = RecordKey::of(key);
        self.all().into_iter().filter(|&node| self.serves(node)).find(|&node| {
            let store = self.core(node).store();
            store.view.owned(&key.borrowed(), store.client_get(&key.borrowed())).is_some()
        })
    }

    /// The first key that has `node`, which serves, as its LMASTER.
    pub fn key_of(&self, node: usize) -> usize {
        self.keys_of(node).next().expect("some key hashes to each node")
    }

    /// All such keys.
    pub fn keys_of(&self, node: usize) -> impl Iterator<Item = usize> + use<> {
        let view = self.core(node).view();
        let lmaster = move |key| view.span.lmaster(RecordKey::of(key).borrowed().hash);
        (0..usize::MAX).filter(move |&key| lmaster(key) == view.vnn)
    }

    /// Keeps [`Observation`]s from now on. With `messages`, they include what is received by the
    /// daemons that start from now on.
    pub fn observe(&mut self, messages: bool) {
        (self.observations, self.observes_messages) = (Some(mpsc::channel()), messages);
    }

    /// Takes the oldest observation.
    pub fn next_observation(&self) -> Option<Observation> {
        self.observations.as_ref()?.1.try_recv().ok()
    }
}

/// What the clients and the [`Sim`](super::Sim) build on.
impl Cluster {
    pub(super) fn new(setup: Setup) -> Self {
        let mut random = Rng::with_seed(setup.seed);
        Self {
            network: Network::default(),
            paths: vec![vec![Path::default(); setup.nodes]; setup.nodes],
            exits: Vec::new(),
            command_results: Vec::new(),
            observations: None,
            observes_messages: false,
            now: Duration::ZERO,
            agenda: Agenda::default(),
            machines: (0..setup.nodes).map(|_| Machine::new(&mut random)).collect(),
            random,
            marker_random: Rng::with_seed(!setup.seed),
            daemons: Vec::new(),
            storages: vec![SharedStorage::new(0..setup.nodes)],
            watched: Vec::new(),
            served: BTreeMap::new(),
            departures: DepartureTracker::default(),
            catalog: CatalogChecker::default(),
            setup,
        }
    }

    /// When the next timeout or event is due.
    pub(super) fn due(&self) -> Duration {
        self.next_alarm().0.min(self.agenda.due())
    }

    /// Handles the next timeout or event. An event for the clients is returned instead.
    pub(super) fn step(&mut self) -> Option<ClientEvent> {
        let ((alarm, node), due) = (self.next_alarm(), self.agenda.due());
        if alarm < due {
            self.advance(alarm, Some(node));
            let (id, now) = (self.daemon_on(node), self.time(node));
            for input in std::mem::take(&mut self.machines[node].inbox) {
                self.feed(id, input);
            }
            self.count_work(id);
            self.daemon_mut(id).turn = 0;
            self.daemon_mut(id).core.handle_timeout(now);
            self.flush(id);
            return None;
        }
        let event = self.agenda.pop()?;
        let node = match event {
            Event::Datagram(node, _) => Some(node),
            Event::Input(id, _) | Event::Storage(id, _) | Event::Will(id) => {
                Some(self.daemon(id).node)
            }
            Event::Client(_) => None,
        };
        self.advance(due, node);
        match event {
            Event::Datagram(node, datagram) => {
                self.deliver(self.machines[node].daemon?, Input::Datagram(datagram));
            }
            Event::Input(id, input) => self.deliver(id, input),
            Event::Storage(id, request) => self.serve_storage(id, request),
            Event::Will(id) => self.carry_out_will(id),
            Event::Client(event) => return Some(event),
        }
        None
    }

    /// Moves the time on to `to`, and attributes the next lines of the trace to `node`.
    ///
    /// No two things happen in the same nanosecond, so the history's times give their order.
    pub(super) fn advance(&mut self, to: Duration, node: Option<usize>) {
        self.now = to.max(self.now + Duration::from_nanos(1));
        trace::set_context(self.now, node);
    }

    pub(super) fn plan(&mut self, delay: Duration, event: Event) {
        self.agenda.plan(self.now + delay, event);
    }

    /// The time since the start of the run, in the history's unit.
    pub(super) fn nanos(&self) -> u64 {
        self.now.as_nanos() as u64
    }

    pub(super) fn daemon_on(&self, node: usize) -> DaemonId {
        self.machines[node].daemon.unwrap_or_else(|| panic!("node {node} is down"))
    }

    pub(super) fn daemon(&self, id: DaemonId) -> &Daemon {
        &self.daemons[id.0]
    }

    pub(super) fn daemon_mut(&mut self, id: DaemonId) -> &mut Daemon {
        &mut self.daemons[id.0]
    }

    pub(super) fn is_running(&self, id: DaemonId) -> bool {
        self.machines[self.daemon(id).node].daemon == Some(id)
    }

    /// Whether this daemon's watchdog lets Samba's processes run. It outlives the daemon.
    pub(super) fn lets_smbds_run(&self, id: DaemonId) -> bool {
        let daemon = self.daemon(id);
        Some(self.time(daemon.node)) < daemon.smbd_lease
    }

    /// Whether the map file has an edit that no generation has taken on yet.
    pub(super) fn needs_reload(&self) -> bool {
        self.storages[0].map.nodes != self.storages[0].edited
    }

    /// Whether the daemons, which must all be up, have answered every creation.
    pub(super) fn creations_are_answered(&self) -> bool {
        (0..self.setup.nodes).all(|node| self.catalog.has_answered_all(self.peer(node)))
    }

    /// Whether they have the same database names.
    pub(super) fn names_agree(&self) -> bool {
        let member = |node| (self.peer(node), self.core(node).catalog());
        self.catalog.names_agree(&Vec::from_iter((0..self.setup.nodes).map(member)))
    }

    /// Whether each reports just the differences in plug-ins that exist.
    pub(super) fn plugins_are_reported(&self) -> bool {
        let loaded: Vec<_> = self.machines.iter().map(|it| &it.loaded_plugins[..]).collect();
        (0..self.setup.nodes).all(|node| reports_plugins(self.core(node).catalog(), node, &loaded))
    }

    pub(super) fn failed_joins(&self) -> &[std::ops::RangeInclusive<u64>] {
        &self.departures.failed_joins
    }

    pub(super) fn departures(&self) -> &[Departure] {
        &self.departures.departures
    }

    pub(super) fn record(&self, observation: Observation) {
        if let Some((sender, _)) = &self.observations {
            sender.send(observation).expect("the cluster has the receiver");
        }
    }

    /// Checks the invariants of `key` from now on, unless its number is too high.
    pub(super) fn watch(&mut self, key: usize) {
        self.watched.extend((self.watched.len()..=key.min(MAX_WATCHED - 1)).map(RecordKey::of));
    }

    /// Checks the invariants, after a step that may have changed this daemon's store.
    pub(super) fn check_invariants(&mut self, id: DaemonId) {
        let Daemon { core, summary, .. } = &mut self.daemons[id.0];
        let changes = summary.refresh(core, &self.watched);
        let (ours, serves) = (self.daemon(id), self.has_lease(id));
        let (node, mount) = (ours.node, self.machines[ours.node].mount);
        for (other, theirs) in (0..).map(DaemonId).zip(&self.daemons) {
            if other == id || self.machines[theirs.node].mount != mount {
                continue;
            }
            changes.keys.iter().for_each(|&key| ours.summary.compare(&theirs.summary, key));
            let differs = ours.summary.view.span != theirs.summary.view.span;
            let clashes = serves && differs && self.has_lease(other);
            assert!(!clashes, "nodes {node} and {} serve two generations", theirs.node);
        }
        if serves {
            for (key, state) in self.daemons[id.0].summary.owned() {
                state.check_follows(self.served.insert((mount, key), state), key);
            }
        }
        self.check_files(id);
        self.check_names(id);
        if changes.collecting {
            self.record(Observation::Collecting(node));
        }
    }
}

/// The daemon's event loop, as far as the core can tell.
impl Cluster {
    fn start_incarnation(&mut self, node: usize, names: PersistentNames) {
        self.advance(self.now, Some(node));
        let id = DaemonId(self.daemons.len());
        // Real incarnations come in no order. The low digits make these easy to find in a trace.
        let incarnation = Incarnation(self.random.u64(1..1000) * 1000 + id.0 as u64);
        tracing::debug!("starts as {incarnation:?}");
        let peer = Peer { node: node_id(node), incarnation };
        let (store, settings) = (MeteredStore::new(self.setup.shards), self.setup.settings.clone());
        let (seed, now) = (self.random.u64(..), self.time(node));
        let mut core = Core::new(peer, store, &CLUSTER_KEY, settings, seed, now);
        let cluster = self.storages[self.machines[node].mount].cluster;
        core.set_cluster_id(ClusterId::from_bytes([cluster; 8]));
        core.open_catalog(names, self.machines[node].loaded_plugins.clone());
        if let Some((sender, _)) = self.observations.as_ref().filter(|_| self.observes_messages) {
            let sender = sender.clone();
            core.observe(move |from, message| {
                let received = Observation::Received(from, node, message.clone());
                sender.send(received).expect("the cluster has the receiver");
            });
        }
        self.daemons.push(Daemon::new(peer, core));
        self.machines[node].daemon = Some(id);
        self.storages[self.machines[node].mount].locks.insert(peer.node);
        self.flush(id);
    }

    /// The earliest timeout of any core, and its node.
    fn next_alarm(&self) -> (Duration, usize) {
        let alarms = self.machines.iter().zip(0..).filter_map(|(it, node)| Some((it.alarm?, node)));
        alarms.min().unwrap_or((Duration::MAX, 0))
    }

    fn has_lease(&self, id: DaemonId) -> bool {
        let daemon = self.daemon(id);
        self.time(daemon.node) < daemon.summary.view.lease
    }

    /// Checks the files that are in use against this daemon's store and files, and the other way.
    fn check_files(&self, id: DaemonId) {
        let all = || (0..self.daemons.len()).map(DaemonId);
        let has_records = |&it: &DaemonId| self.daemon(it).core.files().records().next().is_some();
        // The watchdog kills a dead daemon's processes, whatever is left of their lease.
        let is_in_use = |it| self.is_running(it) && self.lets_smbds_run(it);
        for user in all().filter(has_records).filter(|&it| is_in_use(it)) {
            for other in all().filter(|&other| user == id || other == id) {
                let (serves, runs) = (self.has_lease(other), is_in_use(other));
                let (theirs, ours) = (&self.daemon(other).core, self.daemon(user));
                let files = (runs && other != user).then(|| theirs.files());
                let store = serves.then(|| &**theirs.store());
                check_files(ours.core.files(), ours.peer.node, files, store, &self.watched);
            }
        }
    }

    fn check_names(&self, id: DaemonId) {
        let daemon = self.daemon(id);
        if let Some(roster) = daemon.served_in.as_ref().filter(|_| self.has_lease(id)) {
            self.catalog.check_member(daemon.peer, roster);
        }
    }

    /// Prepares for a direct call of the core on `node`, and returns its daemon and its time.
    fn begin_call(&mut self, node: usize) -> (DaemonId, Time) {
        assert!(self.is_responsive(node), "node {node} is down or paused");
        self.advance(self.now, Some(node));
        (self.daemon_on(node), self.time(node))
    }

    /// Gives an input to a daemon, now or when it resumes. One that has ended gets nothing.
    fn deliver(&mut self, id: DaemonId, input: Input) {
        if !self.is_running(id) {
            return;
        }
        let machine = &mut self.machines[self.daemons[id.0].node];
        machine.spins = 0;
        if machine.is_paused {
            return machine.buffer(input);
        }
        if self.now < machine.busy_until || !machine.inbox.is_empty() {
            machine.alarm = Some(machine.busy_until);
            return machine.buffer(input);
        }
        self.feed(id, input);
        self.flush(id);
    }

    /// Adds what the core has just done to its turn, and checks the turn and the queues.
    fn count_work(&mut self, id: DaemonId) {
        let Daemon { core, turn, node, .. } = &mut self.daemons[id.0];
        let work = std::mem::take(&mut core.store_mut().accesses);
        *turn += work;
        check_bounds(core, *turn, &self.setup);
        if self.setup.charges_work {
            let busy_until = &mut self.machines[*node].busy_until;
            *busy_until = self.now.max(*busy_until) + WORK_UNIT * work as u32;
        }
    }

    fn feed(&mut self, id: DaemonId, input: Input) {
        let now = self.time(self.daemon(id).node);
        let core = &mut self.daemons[id.0].core;
        match input {
            Input::Datagram(mut datagram) => _ = core.handle_datagram(now, &mut datagram),
            Input::Request(client, message) => core.handle_client(now, client, message),
            Input::Disconnect(client) => core.handle_disconnect(now, client),
            Input::Map(Ok((survey, markers))) => {
                core.learn_persistent_names(&markers);
                core.handle_storage(now, Ok(survey));
            }
            Input::Map(Err(failure)) => core.handle_storage(now, Err(failure)),
            Input::NameMarker(db, result) => core.handle_name_marker(db, result),
            Input::Subscribe(client, topic) => {
                core.subscribe(client, topic).expect("a process has two topics");
            }
            Input::Publish(to, topic, payload) => {
                assert!(core.publish(to, topic, payload), "a link has no room for a message");
            }
            Input::Probe(probe) => core.handle_probe(now, probe),
            Input::Emptied(key) => {
                core.handle_emptied(key.as_ref().map(RecordKey::borrowed).as_ref())
            }
            Input::Command(command) => {
                tracing::debug!("is told to {command:?}");
                core.handle_command(now, command);
            }
        }
    }

    /// Carries out the core's effects, sends its datagrams, and sets its alarm.
    fn flush(&mut self, id: DaemonId) {
        let node = self.daemon(id).node;
        let (now, mut exit) = (self.time(node), None);
        while let Some(effect) = self.daemon_mut(id).core.poll_effect() {
            let is_answer = matches!(effect, Effect::Reply(..));
            self.daemon_mut(id).core.store_mut().accesses += usize::from(is_answer);
            exit = self.carry_out(id, effect).or(exit);
        }
        self.count_work(id);
        let Daemon { core, smbd_lease, .. } = self.daemon_mut(id);
        *smbd_lease = smbd_lease.map(|lease| lease.max(core.view().lease));
        let mut datagram = Vec::new();
        while let Some(to) = self.daemon_mut(id).core.poll_transmit(now, &mut datagram) {
            self.transmit(node, to.index(), &datagram);
            datagram.clear();
        }
        self.check_invariants(id);
        let wait = self.daemon(id).core.poll_timeout() - now;
        self.machines[node].set_alarm(self.now, wait);

        if let Some(exit) = exit {
            tracing::debug!("{exit:?}");
            self.kill(node);
            if matches!(exit, Exit::Excluded(_)) {
                self.start_incarnation(node, self.daemon(id).core.catalog().persistent().clone());
            }
            self.exits.push((node, exit));
        }
    }

    fn transmit(&mut self, from: usize, to: usize, datagram: &[u8]) {
        let path = &mut self.paths[from][to];
        let arrivals = path.arrivals(&self.network, datagram.len(), self.now, &mut self.random);
        for at in arrivals.into_iter().flatten() {
            self.agenda.plan(at, Event::Datagram(to, datagram.to_vec()));
        }
    }

    fn carry_out_will(&mut self, id: DaemonId) {
        tracing::debug!("its watchdog ends the lease, and sends the notices");
        self.daemon_mut(id).core.store_mut().show(View::default());
        self.check_invariants(id);
        let node = self.daemon(id).node;
        for to in self.all().into_iter().filter(|&to| to != node) {
            self.transmit(node, to, &self.daemon(id).core.links().death_notice(node_id(to)));
        }
    }

    /// Carries out one effect, and says so if it ends the incarnation.
    fn carry_out(&mut self, id: DaemonId, effect: Effect) -> Option<Exit> {
        let node = self.daemon(id).node;
        match effect {
            Effect::Reply(client, message) if Smbd::of(client).is_some() => {
                self.tell_smbd(client, SmbdEvent::Reply(message));
            }
            Effect::Probed { client, exists, .. } => {
                self.tell_smbd(client, SmbdEvent::Probed(exists))
            }
            Effect::Deliver { clients, payload, .. } => {
                for client in clients {
                    self.tell_smbd(client, SmbdEvent::Message(payload.clone()));
                }
            }
            Effect::Leaving => {
                self.daemon_mut(id).smbd_lease = None;
                self.plan(SOCKET_LATENCY, Event::Client(ClientEvent::Leaving(id)));
            }
            Effect::Reply(client, message) => {
                let client = Client(client.pid() as usize);
                self.plan(SOCKET_LATENCY, Event::Client(ClientEvent::Reply(client, message)));
            }
            Effect::ReadMap => self.request_storage(id, StorageRequest::ReadMap),
            Effect::Publish { base, next } => {
                self.request_storage(id, StorageRequest::Publish(Box::new((base, next))));
            }
            Effect::Challenge(next) => {
                self.request_storage(id, StorageRequest::Challenge(Box::new(next)));
            }
            Effect::PublishChallenge(base) => {
                self.request_storage(id, StorageRequest::PublishChallenge(Box::new(base)));
            }
            Effect::Resumed => {
                let roster = self.status(node).roster;
                self.departures.resumed(&roster, self.nanos());
                self.daemon_mut(id).served_in = Some(roster);
                self.daemon_mut(id).smbd_lease.get_or_insert(Time::ZERO);
                self.record(Observation::Resumed(node));
            }
            Effect::Done(command, result) => {
                tracing::debug!("{command:?} is done: {result:?}");
                self.daemon_mut(id).commands.retain(|&other| other != command);
                self.command_results.push((command, result));
            }
            Effect::Nodes(_) => {}
            Effect::Peer(from, message) => {
                self.daemon_mut(id).session_messages.push((from, message));
            }
            Effect::WriteNameMarker(db) => {
                let delay = self.machines[node].storage_mode.delay(&mut self.marker_random);
                self.plan(delay, Event::Storage(id, StorageRequest::WriteNameMarker(db)));
            }
            Effect::NameReserved(creation, result) => self.record_creation(id, creation, result),
            Effect::NameBecamePersistent(name) => {
                tracing::debug!("finds that {name:?} is persistent");
                self.catalog.became_persistent(self.peer(node), &name);
                self.record(Observation::NameBecamePersistent(node, name));
            }
            Effect::Violation(from, violation) => {
                panic!("node {node} says that node {from} broke the protocol: {violation}")
            }
            Effect::Excluded(why) => return Some(Exit::Excluded(why)),
            Effect::Left => {
                self.record_leave(id);
                return Some(Exit::Left);
            }
            Effect::Fatal(why) => return Some(Exit::Fatal(why)),
        }
        None
    }

    fn tell_smbd(&mut self, client: ClientId, event: SmbdEvent) {
        let smbd = Smbd::of(client).expect("the library's clients neither subscribe nor probe");
        self.plan(SOCKET_LATENCY, Event::Client(ClientEvent::Smbd(smbd, event)));
    }

    /// Takes the answer to a creation. A success binds every member from this moment on.
    fn record_creation(&mut self, id: DaemonId, of: CreationId, result: Result<(), CreateError>) {
        tracing::debug!("{of:?} is done: {result:?}");
        let Daemon { node, peer: creator, .. } = *self.daemon(id);
        let name = self.catalog.answered(creator, of, result.clone());
        if result.is_ok() {
            let marker = self.storages[self.machines[node].mount].markers.get(&DbId::of(&name));
            let marked_in =
                *marker.unwrap_or_else(|| panic!("{name:?} is reserved with no marker"));
            let (generation, _) = self.core(node).generation_and_lease();
            self.catalog.reserved(Reservation {
                name: name.clone(),
                creator,
                generation,
                marked_in,
            });
            // The creator itself is checked once all its effects are out.
            let daemons = self.machines.iter().filter_map(|machine| machine.daemon);
            daemons.filter(|&other| other != id).for_each(|other| self.check_names(other));
        }
        self.record(Observation::CreationAnswered(node, name, result));
    }

    /// Works out whether a daemon that leaves has really handed its records over. A core also
    /// reports `Left` when it gives up: if it was never announced, was dropped, or waited in vain.
    fn record_leave(&mut self, id: DaemonId) {
        let Daemon { node, peer, ref core, .. } = *self.daemon(id);
        let roster = self.status(node).roster;
        let staying = roster.staying();
        let is_delivered = staying.iter().all(|node| core.links().backlog(node) == 0);
        let is_in_newest = self.roster().includes(peer);
        let is_prompt = self.departures.was_just_dropped(peer, self.nanos());
        if !staying.contains(peer.node) && is_delivered && is_in_newest && is_prompt {
            self.departures.handed_over(peer, &roster);
        }
    }

    fn request_storage(&mut self, id: DaemonId, request: StorageRequest) {
        let delay = self.machines[self.daemon(id).node].storage_mode.delay(&mut self.random);
        self.plan(delay, Event::Storage(id, request));
    }

    /// Carries out a request that has reached shared storage, and plans its answer.
    fn serve_storage(&mut self, id: DaemonId, request: StorageRequest) {
        let node = self.daemon(id).node;
        let Machine { storage_mode: mode, mount, first_of_process, .. } = self.machines[node];
        // The daemon's storage thread outlasts an exclusion, but not the process.
        if !self.is_up(node) || id < first_of_process {
            return;
        }
        if mode == StorageMode::Hung {
            return self.machines[node].hung_requests.push((id, request));
        }
        let (storage, mut fails) = (&mut self.storages[mount], mode == StorageMode::Failing);
        let failure = || StorageFailure::new("the storage has failed");
        let is_stale = mode == StorageMode::Stale && matches!(request, StorageRequest::ReadMap);
        let swap = match request {
            StorageRequest::WriteNameMarker(db) => {
                if !fails {
                    storage.write_marker(db);
                    self.record(Observation::MarkerWritten(node, db));
                }
                fails |= mode == StorageMode::LosesAnswers;
                let answer = Input::NameMarker(db, if fails { Err(failure()) } else { Ok(()) });
                let delay = mode.delay(&mut self.marker_random);
                return self.plan(delay, Event::Input(id, answer));
            }
            _ if fails => None,
            StorageRequest::ReadMap => None,
            StorageRequest::Publish(swap) => Some(*swap),
            StorageRequest::Challenge(next) => {
                storage.challenges.insert(node_id(node), (*next, self.now));
                None
            }
            StorageRequest::PublishChallenge(base) => {
                storage.challenges.remove(&node_id(node)).map(|(next, _)| (*base, next))
            }
        };
        if let Some((base, next)) = swap
            && storage.publish(&base, &next, self.now)
        {
            tracing::debug!("publishes {:?}", next.to_string());
            self.departures.published(&next.roster, self.nanos());
            self.record(Observation::Published(node));
            fails = mode == StorageMode::LosesAnswers;
        }
        let (reader, storage) = (self.daemon(id).peer, &mut self.storages[mount]);
        let map = if fails { Err(failure()) } else { Ok(storage.read(reader, is_stale, self.now)) };
        let delay = mode.delay(&mut self.random);
        self.plan(delay, Event::Input(id, Input::Map(map)));
    }
}
