//! The words that scenarios are written in, and the checks that end every run.

use std::time::Duration;

use ctdb_protocol::Time;
use ctdbd::core::{Command, State, Status};
use ltdb::Guard;

use super::storage::Volume;
use super::{Access, Ask, Client, Name, Path, Setup, Sim, Weather};
use crate::history::{Action, History, Outcome};
use crate::{ms, secs};

/// How long anything may take once the faults have stopped. It outlasts a node's first two bans.
const PATIENCE: Duration = secs(25);

impl Sim {
    /// A cluster of so many nodes, all serving.
    pub fn serving(nodes: usize) -> Self {
        Self::new(Setup::of(nodes)).started()
    }

    /// Starts every daemon, and waits until all serve.
    #[must_use]
    pub fn started(mut self) -> Self {
        self.restore();
        self
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
    }

    /// Runs until `done` holds, or for at most `limit`, and says whether it holds.
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !done(self) && self.step(end) {}
        done(self)
    }

    /// Runs until `done` holds, which it must before long, and returns the time that took.
    #[track_caller]
    pub fn expect(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        assert!(self.run_until(PATIENCE, done), "no progress: {what}\n{}", self.describe());
        self.now - start
    }

    /// Runs until an operation ends.
    #[track_caller]
    pub fn wait(&mut self, id: u64) -> Outcome {
        self.expect("an operation ends", |sim| sim.outcome(id).is_some());
        self.operation(id).outcome.clone()
    }

    /// Carries out an operation.
    #[track_caller]
    pub fn call(&mut self, client: Client, key: usize, ask: impl Into<Ask>) -> Outcome {
        let id = self.begin(client, key, ask);
        self.wait(id)
    }

    /// Carries out an operation that must succeed, and returns its id.
    #[track_caller]
    pub fn must(&mut self, client: Client, key: usize, ask: impl Into<Ask>) -> u64 {
        let id = self.begin(client, key, ask);
        let outcome = self.wait(id);
        assert!(outcome.is_success(), "#{id}: {outcome:?}");
        id
    }

    /// The value and the pieces that a new client on `node` finds.
    #[track_caller]
    pub fn read(&mut self, node: usize, key: usize) -> (Option<u64>, Vec<u64>) {
        let client = self.connect(node);
        let outcome = self.call(client, key, Action::Fetch);
        self.disconnect(client);
        let Outcome::Read { value, pieces } = outcome else { panic!("a fetch got {outcome:?}") };
        (value, pieces)
    }

    /// Cuts every path between `side` and the other nodes.
    pub fn partition(&mut self, side: &[usize]) {
        for (from, paths) in self.paths.iter_mut().enumerate() {
            for (to, path) in paths.iter_mut().enumerate() {
                path.cut |= side.contains(&from) != side.contains(&to);
            }
        }
    }

    /// Mends every path.
    pub fn heal(&mut self) {
        self.paths.iter_mut().flatten().for_each(|path| *path = Path::default());
    }

    /// Lists just these nodes in the map file. It takes a reload for the cluster to follow.
    pub fn edit_map(&mut self, nodes: impl IntoIterator<Item = usize>) {
        self.volumes[0].edit(nodes);
    }

    /// Gives these nodes, which are down, a new map of their own that looks like the shared one.
    pub fn separate_map(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|&node| self.nodes[node].volume = self.volumes.len());
        self.volumes.push(Volume::new(0..self.setup.nodes));
    }

    /// The newest generation on shared storage.
    pub fn generation(&self) -> u64 {
        self.volumes[0].map.roster.generation
    }

    /// What the daemon on `node` thinks of the cluster.
    pub fn status(&self, node: usize) -> Status {
        self.core(node).status(self.clock(self.life_of(node)))
    }

    /// Whether the bypass on `node` has a lease.
    pub fn serves(&self, node: usize) -> bool {
        self.nodes[node].life.is_some_and(|life| self.has_lease(life))
    }

    /// Whether these nodes are the whole of the newest generation, and serve in it.
    pub fn is_cluster(&self, nodes: &[usize]) -> bool {
        let span = self.volumes[0].map.roster.span();
        let serves = |&node: &usize| self.serves(node) && self.core(node).view().span == span;
        span.count as usize == nodes.len() && nodes.iter().all(serves)
    }

    /// Runs until just these nodes serve, and returns the time that took.
    #[track_caller]
    pub fn expect_cluster(&mut self, nodes: &[usize]) -> Duration {
        self.expect(&format!("nodes {nodes:?} form the cluster"), |sim| sim.is_cluster(nodes))
    }

    /// Forces a recovery, and waits for its end on every node that served.
    pub fn recover(&mut self) {
        let serving: Vec<_> = self.all().into_iter().filter(|&node| self.serves(node)).collect();
        let before = self.generation();
        self.command(serving[0], Command::Recover);
        self.expect("a recovery", |sim| sim.generation() > before && sim.is_cluster(&serving));
    }

    /// The node that has a key's record, unless it is in transit.
    pub fn dmaster(&self, key: usize) -> Option<usize> {
        let name = Name::of(key);
        self.all().into_iter().filter(|&node| self.serves(node)).find(|&node| {
            let store = self.core(node).store();
            store.view.owned(&name.key(), store.peek(&name.key())).is_some()
        })
    }

    /// The first key that has `node`, which serves, as its LMASTER.
    pub fn key_of(&self, node: usize) -> usize {
        let view = self.core(node).view();
        let is_ours = |&key: &usize| view.span.lmaster(Name::of(key).key().hash) == view.vnn;
        (0..usize::MAX).find(is_ours).expect("some key hashes to each node")
    }

    /// Every node.
    pub fn all(&self) -> Vec<usize> {
        (0..self.setup.nodes).collect()
    }

    /// Ends every fault, and waits until all nodes serve and every request is answered.
    pub fn restore(&mut self) {
        let (all, deadline) = (self.all(), self.now + PATIENCE);
        self.heal();
        self.weather = Weather { loss: 0, duplication: 0, ..self.weather };
        self.edit_map(all.clone());
        for &node in &all {
            self.set_access(node, Access::Prompt);
            self.resume(node);
        }
        let is_whole = |sim: &Self| {
            let is_free = |&node: &usize| sim.lives[sim.life_of(node)].commands.is_empty();
            sim.is_cluster(&all) && all.iter().all(is_free)
        };
        loop {
            for &node in &all {
                self.start(node);
                self.store(node).full = false;
            }
            let volume = &self.volumes[0];
            if volume.map.nodes != volume.edited {
                all.iter().for_each(|&node| self.command(node, Command::Reload));
            }
            // A fault that has just ended may yet have its consequences.
            if self.run_until(ms(500), is_whole) && self.is_calm() {
                break;
            }
            assert!(self.now < deadline, "no progress: all nodes serve\n{}", self.describe());
        }
        self.expect("every request is answered", |sim| {
            sim.connections.iter().all(|connection| connection.pending.is_empty())
        });
    }

    /// Whether a tick later the same generation serves, with everybody hearing everybody.
    fn is_calm(&mut self) -> bool {
        let (all, generation) = (self.all(), self.generation());
        self.run_for(ms(110));
        let is_content =
            |status: Status| status.state == State::Serving && status.heard.len() + 1 == all.len();
        self.generation() == generation
            && self.is_cluster(&all)
            && all.iter().all(|&node| is_content(self.status(node)))
    }

    /// Ends the run: restores the cluster, checks that nothing leaks, and checks the history.
    pub fn finish(mut self) -> History {
        self.restore();
        let (all, operations) = (self.all(), self.history.operations.iter());
        let mut keys: Vec<_> = operations.map(|operation| operation.key as usize).collect();
        keys.sort_unstable();
        keys.dedup();
        for &key in &keys {
            self.read(key % all.len(), key);
        }

        (0..self.connections.len()).for_each(|serial| self.disconnect(Client(serial)));
        self.expect("dead clients' locks and pieces go", |sim| {
            all.iter().all(|&node| sim.core(node).is_idle() && sim.holds_nothing(node))
        });
        let clients: Vec<_> = all.iter().map(|&node| self.connect(node)).collect();
        for &key in &keys {
            self.must(clients[(key + 1) % all.len()], key, Action::Fetch);
            self.must(clients[(key + 2) % all.len()], key, Action::Delete);
        }
        self.expect("deleted records are collected", |sim| {
            all.iter().map(|&node| sim.core(node)).all(|core| {
                core.is_idle() && core.links().is_idle() && core.store().records().next().is_none()
            })
        });
        self.check()
    }

    /// Checks the history so far, and returns it.
    pub fn check(mut self) -> History {
        self.history.departures = self.ledger.departures;
        if let Err(violation) = self.history.check() {
            panic!("{violation}\n{:?}", self.history.departures);
        }
        self.history
    }

    fn holds_nothing(&self, node: usize) -> bool {
        let (store, now) = (self.core(node).store(), self.clock(self.life_of(node)));
        store.view.lease != Time::ZERO
            && store.records().all(|(_, record)| {
                let header = record.header;
                let is_locked = matches!(header.guard, Guard::Locked(lock) if now < lock.deadline);
                record.pieces.is_empty() && !is_locked
            })
    }

    fn describe(&self) -> String {
        let node = |node| {
            if !self.is_up(node) {
                return format!("node {node} is down\n");
            }
            let (Status { state, roster, heard, trouble, .. }, core) =
                (self.status(node), self.core(node));
            let records = core.store().records().take(4);
            let records: Vec<_> = records.map(|(key, r)| (key, r.header, r.pieces.len())).collect();
            format!(
                "node {node}: {state:?} in {}, hears {heard:?}, idle {}, {trouble:?} {records:?}\n",
                roster.generation,
                core.is_idle()
            )
        };
        self.all().into_iter().map(node).collect()
    }
}
