//! The steps that scenarios are written in, and the checks that end every run.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use ctdb_core::{Access, Command, State, Status};
use ctdb_protocol::{ConditionId, Rsn, Time};
use ctdb_sim_library::Error;
use ltdb::Guard;

use super::apps::Apps;
use super::clients::Clients;
use super::cluster::Cluster;
use super::event::{App, Client, ClientEvent, Smbd};
use super::ledger::{Ended, Kind, key_of};
use super::lockers::{Errand, Lockers};
use super::network::Network;
use super::request::Request;
use super::setup::Setup;
use super::smbd::{Act, Process, Smbds};
use super::storage::StorageMode;
use crate::history::{Action, History, Operation, Outcome, Tenure};
use crate::time::{ms, secs};

/// How long anything may take once the faults have stopped. It outlasts a node's first two bans.
const PROGRESS_TIMEOUT: Duration = secs(25);

/// A cluster with its clients.
///
/// It dereferences to its [`Cluster`], so a scenario writes `sim.kill(0)` beside `sim.read(1, key)`.
pub struct Sim {
    cluster: Cluster,
    clients: Clients,
    smbds: Smbds,
    apps: Apps,
    lockers: Lockers,
}

impl Deref for Sim {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Sim {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

/// Starting, and letting time pass.
impl Sim {
    /// Machines and a new map. No daemon runs yet.
    pub fn new(setup: Setup) -> Self {
        let (clients, smbds, apps, lockers) = Default::default();
        Self { cluster: Cluster::new(setup), clients, smbds, apps, lockers }
    }

    /// A cluster of `nodes` nodes, all serving.
    pub fn serving(nodes: usize) -> Self {
        Self::new(Setup::of(nodes)).started()
    }

    /// Starts every daemon, and waits until all serve.
    #[must_use]
    pub fn started(mut self) -> Self {
        self.restore();
        self
    }

    /// Takes the next step and returns true, or moves on to `limit` if none is due by then.
    pub fn step(&mut self, limit: Duration) -> bool {
        if self.cluster.due() > limit {
            self.cluster.advance(limit, None);
            return false;
        }
        let Self { cluster, clients, smbds, apps, lockers } = self;
        let event = cluster.step().and_then(|event| lockers.handle(cluster, event));
        match event.and_then(|event| apps.handle(cluster, event)) {
            Some(ClientEvent::Smbd(smbd, event)) => smbds.handle(cluster, smbd, event),
            Some(ClientEvent::Leaving(daemon)) => smbds.kill_all(cluster, daemon),
            Some(event) => {
                if let ClientEvent::Hangup(daemon) = event {
                    smbds.hang_up(cluster, daemon);
                }
                clients.handle(cluster, event);
            }
            None => {}
        }
        true
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now() + span;
        while self.step(end) {}
    }

    /// Runs until `done` holds, or for at most `limit`, and says whether it holds.
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now() + limit;
        while !done(self) && self.step(end) {}
        done(self)
    }

    /// Runs until `done` holds, and returns the time that took. Panics if it takes too long.
    #[track_caller]
    pub fn expect(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now();
        assert!(self.run_until(PROGRESS_TIMEOUT, done), "no progress: {what}\n{}", self.describe());
        self.now() - start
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
}

/// What clients do. An operation is known by its id, which is also the value or piece that it writes.
impl Sim {
    /// Connects a new client to the daemon on `node`, which must be up.
    pub fn connect(&mut self, node: usize) -> Client {
        self.connect_impatient(node, secs(35))
    }

    /// Connects a client whose library gives up on a daemon that is silent for this long.
    pub fn connect_impatient(&mut self, node: usize, silence_timeout: Duration) -> Client {
        self.clients.connect(&self.cluster, node, silence_timeout)
    }

    /// Whether the client is alive, and has not found its daemon gone.
    pub fn is_connected(&self, client: Client) -> bool {
        self.clients.is_connected(client)
    }

    /// Ends a client, with whatever it holds or has in flight.
    pub fn disconnect(&mut self, client: Client) {
        self.clients.disconnect(&mut self.cluster, client);
    }

    /// Starts an operation, and returns its id.
    pub fn begin(&mut self, client: Client, key: usize, request: impl Into<Request>) -> u64 {
        self.clients.begin(&mut self.cluster, client, key, request.into())
    }

    /// Asks the daemon to withdraw an operation that waits there.
    pub fn cancel(&mut self, id: u64) {
        self.clients.cancel(&mut self.cluster, id);
    }

    /// Has a client free its queue, with whatever is pending in it, and go on with a new one.
    pub fn free_queue(&mut self, client: Client) {
        self.clients.free_queue(&mut self.cluster, client);
    }

    /// Keeps a client from polling its queue for a time. What it begins meanwhile is not sent.
    pub fn keep_busy(&mut self, client: Client, span: Duration) {
        self.clients.keep_busy(&mut self.cluster, client, span);
    }

    /// Runs until an operation ends.
    #[track_caller]
    pub fn wait(&mut self, id: u64) -> Outcome {
        self.expect("an operation ends", |sim| sim.outcome(id).is_some());
        self.operation(id).outcome.clone()
    }

    /// Carries out an operation.
    #[track_caller]
    pub fn call(&mut self, client: Client, key: usize, request: impl Into<Request>) -> Outcome {
        let id = self.begin(client, key, request);
        self.wait(id)
    }

    /// Carries out an operation that must succeed, and returns its id.
    #[track_caller]
    pub fn must(&mut self, client: Client, key: usize, request: impl Into<Request>) -> u64 {
        let id = self.begin(client, key, request);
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

    /// The history's entry for an operation.
    pub fn operation(&self, id: u64) -> &Operation {
        &self.clients.history.operations[id as usize]
    }

    /// The outcome of an operation, if it has ended.
    pub fn outcome(&self, id: u64) -> Option<&Outcome> {
        self.clients.outcome(id)
    }

    /// The error that an operation ended in.
    pub fn error(&self, id: u64) -> Option<&Error> {
        self.clients.details[id as usize].error.as_ref()
    }

    /// The RSN that an operation read.
    pub fn rsn(&self, id: u64) -> Rsn {
        self.clients.details[id as usize].rsn
    }

    /// How many operations the bypass has served.
    pub fn bypassed(&self) -> u64 {
        self.clients.bypassed()
    }
}

/// What the users of fair locks do.
impl Sim {
    /// Starts a process on `node`, which must be up.
    pub fn start_locker(&mut self, node: usize, errand: Errand) {
        self.lockers.start(&mut self.cluster, node, errand);
    }

    /// The grants of fair locks so far, in the order in which their holders heard of them.
    pub fn tenures(&self) -> &[Tenure] {
        &self.lockers.tenures
    }

    /// Lets the processes end their errands, and checks that they leave nothing in any line.
    fn finish_lockers(&mut self) {
        let check =
            |sim: &Self| Tenure::check_all(sim.tenures()).unwrap_or_else(|why| panic!("{why}"));
        // Any number of holders may be in line, so the time allowed is for each next grant.
        while !self.lockers.are_done() {
            check(self);
            let grants = self.tenures().len();
            self.expect("a lock is granted", |sim| {
                sim.lockers.are_done() || sim.tenures().len() > grants
            });
        }
        check(self);
        self.expect("every place in a line is given up or lapses", |sim| {
            sim.all().into_iter().all(|node| {
                let mut pieces = sim.core(node).store().records().flat_map(|(_, it)| it.pieces());
                pieces.all(|piece| piece.condition != ConditionId::LOCK)
            })
        });
        self.lockers.kill_all(&mut self.cluster);
    }
}

/// What Samba's processes do.
impl Sim {
    /// Starts a process on `node`, which must be up.
    pub fn start_smbd(&mut self, node: usize) -> Smbd {
        self.smbds.start(&mut self.cluster, node)
    }

    /// What is known of a process.
    pub fn smbd(&self, smbd: Smbd) -> &Process {
        self.smbds.get(smbd)
    }

    /// Adds steps to a process's script, and lets it start on them.
    pub fn give(&mut self, smbd: Smbd, script: &[Act]) {
        self.smbds.give(&mut self.cluster, smbd, script);
    }

    /// Runs until a process has taken these steps too, and returns the last value that it has read.
    #[track_caller]
    pub fn perform(&mut self, smbd: Smbd, script: &[Act]) -> Option<u64> {
        self.give(smbd, script);
        self.expect("a process ends its script", |sim| sim.smbd(smbd).is_idle());
        self.smbd(smbd).value
    }

    /// Stops a process for a time, with the chains that it has locked.
    pub fn stop_smbd(&mut self, smbd: Smbd, span: Duration) {
        self.smbds.stop(&mut self.cluster, smbd, span);
    }

    /// Kills a process, between any two of its steps.
    pub fn kill_smbd(&mut self, smbd: Smbd) {
        self.smbds.kill(&mut self.cluster, smbd);
    }
}

/// What applications do. A call is known by its number.
impl Sim {
    /// Starts an application on `node`, which must be up. It subscribes, and may watch all counters.
    pub fn start_app(&mut self, node: usize, watches: bool) -> App {
        self.apps.start(&mut self.cluster, node, watches)
    }

    /// Whether an application runs, and has not found its daemon gone.
    pub fn app_is_alive(&self, app: App) -> bool {
        self.apps.is_alive(app)
    }

    /// Ends an application, with whatever it has in flight.
    pub fn end_app(&mut self, app: App) {
        self.apps.end(&mut self.cluster, app);
    }

    /// Starts an increment of the newest counter.
    pub fn increment(&mut self, app: App) -> usize {
        let increment = self.apps.ledger.next_increment();
        self.apps.call(&mut self.cluster, app, increment)
    }

    /// Starts to publish a message to all applications.
    pub fn publish(&mut self, app: App) {
        self.apps.call(&mut self.cluster, app, Kind::Publish);
    }

    /// Whether an application's call has ended.
    pub fn has_ended(&self, call: usize) -> bool {
        self.apps.ledger.calls[call].end.is_some()
    }

    /// Checks the counters, the messages and the watchers, and then removes every trace of them.
    fn finish_apps(&mut self) {
        if self.apps.all().next().is_none() {
            return;
        }
        self.expect("applications get their answers and messages", |sim| sim.apps.are_served(sim));
        // The increments of applications that have ended may still be under way.
        self.run_for(ms(200));
        let (last, counters) = (self.start_app(0, false), 0..self.apps.ledger.counters());
        let call = |sim: &mut Self, kind| {
            let call = sim.apps.call(&mut sim.cluster, last, kind);
            sim.expect("the last calls end", |sim| sim.has_ended(call));
            sim.apps.ledger.calls[call].end.map(|(_, ended)| ended)
        };
        let mut sums = BTreeMap::new();
        for counter in counters.clone() {
            if let Some(Ended::Sum(sum @ 1..)) = call(self, Kind::Fetch(counter)) {
                sums.insert(key_of(counter), sum);
            }
        }
        self.expect("the watchers see the last sums", |sim| sim.apps.have_seen(&sums));
        self.apps.ledger.check(self);
        self.apps.all().filter(|&app| app != last).for_each(|app| self.end_app(app));
        counters
            .for_each(|counter| assert_eq!(call(self, Kind::Delete(counter)), Some(Ended::Done)));
        self.end_app(last);
    }
}

/// Ending a run.
impl Sim {
    /// Ends every fault, and waits until all nodes serve and every request is answered.
    pub fn restore(&mut self) {
        let (all, deadline) = (self.all(), self.now() + PROGRESS_TIMEOUT);
        self.heal();
        self.network = Network { loss: 0, duplication: 0, ..self.network };
        self.edit_map(all.clone());
        for &node in &all {
            self.set_storage_mode(node, StorageMode::Healthy);
            self.resume(node);
        }
        let is_whole = |sim: &Self| {
            let has_answered = |&node: &usize| sim.daemon(sim.daemon_on(node)).commands.is_empty();
            sim.is_cluster(&all) && all.iter().all(has_answered)
        };
        loop {
            for &node in &all {
                self.start(node);
                self.store(node).full = false;
                self.files(node).full = false;
            }
            if self.needs_reload() {
                all.iter().for_each(|&node| self.command(node, Command::Reload));
            }
            // A fault that has just ended may still cause a recovery.
            if self.run_until(ms(500), is_whole) && self.stays_settled() {
                break;
            }
            assert!(self.now() < deadline, "no progress: all nodes serve\n{}", self.describe());
        }
        // A checkout has no timeout, and so would wait for as long as a lock is kept.
        let have_ended = |sim: &Self| sim.smbds.all().all(|it| sim.smbd(it).is_idle());
        let deadline = self.now() + PROGRESS_TIMEOUT;
        while !self.run_until(ms(500), have_ended) {
            assert!(self.now() < deadline, "no progress: every script ends\n{}", self.describe());
            self.clients.unlock_all(&mut self.cluster);
        }
        self.expect("every request is answered", |sim| sim.clients.is_idle());
    }

    /// Restores the cluster, and checks that the members agree on the catalog, that nothing leaks,
    /// and that the history is linearizable.
    pub fn finish(mut self) -> History {
        self.clean_up();
        self.check()
    }

    /// Does all that [`Self::finish`] does, except to check the history.
    pub fn clean_up(&mut self) {
        self.restore();
        self.finish_lockers();
        self.expect("every creation is answered", |sim| sim.creations_are_answered());
        self.expect("all members have the same names", |sim| sim.names_agree());
        self.expect("the members report how their plug-ins differ", |sim| {
            sim.plugins_are_reported()
        });
        self.expect("the locks and pieces that nobody knows of go", |sim| !sim.has_stray_grant());
        self.expect("the messages between survivors arrive", |sim| sim.smbds.have_their_mail(sim));
        self.expect("emptied records leave the files", |sim| !sim.has_emptied_record());
        self.finish_apps();
        let histories = [&self.clients.history, &self.smbds.history];
        let (all, operations) = (self.all(), histories.into_iter().flat_map(|it| &it.operations));
        let mut keys: Vec<_> = operations.map(|operation| operation.key as usize).collect();
        keys.sort_unstable();
        keys.dedup();
        for &key in &keys {
            self.read(key % all.len(), key);
        }

        self.clients.all().for_each(|client| self.disconnect(client));
        self.smbds.all().for_each(|smbd| self.kill_smbd(smbd));
        self.expect("dead clients' locks and pieces go", |sim| {
            all.iter().all(|&node| sim.core(node).is_idle() && sim.holds_nothing(node))
        });
        keys.iter().for_each(|&key| self.delete(key));
        self.expect("deleted records are collected", |sim| {
            all.iter().map(|&node| sim.core(node)).all(|core| {
                let records = core.store().records().count() + core.files().records().count();
                core.is_idle() && core.links().is_idle() && records == 0
            })
        });
    }

    /// The history so far.
    pub fn history(self) -> History {
        let (departures, failed_joins) = (self.departures().to_vec(), self.failed_joins().to_vec());
        let mut history = History { departures, failed_joins, ..self.clients.history };
        history.operations.extend(self.smbds.history.operations);
        history.exits.extend(self.smbds.history.exits);
        history
    }

    /// Checks the history so far, and returns it.
    pub fn check(self) -> History {
        let history = self.history();
        if let Err(violation) = history.check() {
            panic!("{violation}\n{:?}", history.departures);
        }
        history
    }

    /// Reads a record on one node, and deletes it on the next. Samba does that if the run has it.
    fn delete(&mut self, key: usize) {
        let nodes = [1, 2].map(|offset| (key + offset) % self.setup.nodes);
        if self.smbds.history.operations.is_empty() {
            let [reader, deleter] = nodes.map(|node| self.connect(node));
            self.must(reader, key, Action::Fetch);
            self.must(deleter, key, Action::Delete);
        } else {
            let [reader, deleter] = nodes.map(|node| self.start_smbd(node));
            self.perform(reader, &[Act::Read(key)]);
            self.perform(deleter, &[Act::Lock(key), Act::Release(Action::Delete)]);
            if key.is_multiple_of(3) {
                self.perform(reader, &[Act::Read(key)]);
            }
        }
    }

    /// Whether, one heartbeat later, the same generation serves and all nodes are in contact.
    fn stays_settled(&mut self) -> bool {
        let (all, generation) = (self.all(), self.generation());
        self.run_for(ms(110));
        let is_settled =
            |status: Status| status.state == State::Serving && status.heard.len() + 1 == all.len();
        self.generation() == generation
            && self.is_cluster(&all)
            && all.iter().all(|&node| is_settled(self.status(node)))
    }

    /// Whether some store has a piece or a lock that its client will never release.
    fn has_stray_grant(&self) -> bool {
        self.all().into_iter().filter(|&node| self.is_up(node)).any(|node| {
            let (mut records, now) = (self.core(node).store().records(), self.time(node));
            records.any(|(key, record)| self.clients.has_stray_grant(&key, &record, now))
        })
    }

    /// Whether some file has a record for writing that has neither a value nor pieces.
    fn has_emptied_record(&self) -> bool {
        self.all().into_iter().map(|node| self.core(node)).any(|core| {
            core.store().records().any(|(key, record)| {
                let file = core.files().get(&key).filter(|_| record.pieces.is_empty());
                file.is_some_and(|it| it.access == Access::Write && it.value.is_empty())
            })
        })
    }

    /// Whether the store on `node` is in service, and has no piece and no lock.
    fn holds_nothing(&self, node: usize) -> bool {
        let (store, now) = (self.core(node).store(), self.time(node));
        store.view.lease != Time::ZERO
            && store.records().all(|(_, record)| {
                let header = record.header;
                let is_locked = matches!(header.guard, Guard::Locked(lock) if now < lock.deadline);
                record.pieces.is_empty() && !is_locked
            })
    }

    /// A line about each node, for the message of a run that makes no progress.
    fn describe(&self) -> String {
        let line = |node| {
            if !self.is_up(node) {
                return format!("node {node} is down\n");
            }
            let (Status { state, roster, heard, trouble, .. }, core) =
                (self.status(node), self.core(node));
            let records = core.store().records().take(4);
            let records: Vec<_> = records.map(|(key, r)| (key, r.header, r.pieces.len())).collect();
            format!(
                "node {node}: {state:?} in {}, in contact with {heard:?}, idle {}, {trouble:?} \
                 {records:?}\n",
                roster.generation,
                core.is_idle()
            )
        };
        self.all().into_iter().map(line).collect()
    }
}
