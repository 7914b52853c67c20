//! Processes that use the cluster as Samba's smbd does, and the history of what they see.
//!
//! Such a process works in its node's files, and calls the daemon only for what is missing there.
//! It checks no lease. The watchdog keeps it from running while the node has none.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_core::{Access, Probe};
use ctdb_protocol::message::{Body, Message, Reply, Request, Route, Status};
use ctdb_protocol::{ClientId, Time};

use super::cluster::Cluster;
use super::event::{ClientEvent, DaemonId, Event, Input, SOCKET_LATENCY, Smbd, SmbdEvent};
use super::files::TdbFiles;
use super::mail::{EVERYBODY, Mail, topic_of};
use super::request::{RecordKey, payload, writer_of};
use super::setup::node_id;
use crate::history::{self, Action, History, Operation, Outcome};
use crate::time::ms;

/// The ids of these processes' operations start here, above those of the library's clients.
const FIRST_ID: u64 = 1 << 32;
/// How often the watchdog looks whether a lease has been renewed.
const THAW_INTERVAL: Duration = ms(5);
/// A process that needs nothing of its daemon outlives it by this long, which is more than a lease.
const OUTLIVES_DAEMON: Duration = ms(1600);

/// One step of a process's script. A process takes its steps in order, and waits for each.
#[derive(Clone, Copy, Debug)]
pub enum Act {
    /// Read the record of this key.
    Read(usize),
    /// Read the record too, and keep its chain locked if the file has it. `Release` ends that.
    Parse(usize),
    /// Lock the chain of this key, once the node may write its record.
    Lock(usize),
    /// End the newest lock with a store, a delete or an unlock.
    Release(Action),
    /// Do something else for this long.
    Work(Duration),
    /// Send a message to one process, or to all.
    Send(Option<Smbd>),
    /// Ask whether a process exists.
    Probe(Smbd),
}

#[derive(Default)]
pub struct Smbds {
    pub history: History,
    processes: Vec<Process>,
    mail: Mail,
}

/// What is known of one process.
pub struct Process {
    daemon: DaemonId,
    client: ClientId,
    identity: history::Client,
    script: VecDeque<Act>,
    /// The locked keys, oldest first, each with the operation that has locked it for writing, if any.
    locks: Vec<(usize, Option<u64>)>,
    /// When the process made the call to its daemon that it waits in.
    calling_since: Option<u64>,
    sleeps_until: Duration,
    died: Option<Duration>,
    /// Whether the process has been in its files. Only then can others have heard of it.
    has_acted: bool,
    /// Whether some process has been told that this one is gone.
    is_declared_gone: bool,
    /// The value that the process has last read.
    pub value: Option<u64>,
    /// The answer to its last probe.
    pub probed: Option<bool>,
}

/// What a driver can have the processes do, and ask about them.
impl Smbds {
    pub fn start(&mut self, cluster: &mut Cluster, node: usize) -> Smbd {
        let (smbd, daemon) = (Smbd(self.processes.len()), cluster.daemon_on(node));
        let (client, incarnation) = (smbd.client(node_id(node)), cluster.peer(node).incarnation.0);
        for topic in [topic_of(smbd), EVERYBODY] {
            cluster.plan(SOCKET_LATENCY, Event::Input(daemon, Input::Subscribe(client, topic)));
        }
        self.processes.push(Process {
            daemon,
            client,
            identity: history::Client { incarnation, serial: client.pid().into() },
            script: VecDeque::new(),
            locks: Vec::new(),
            calling_since: None,
            sleeps_until: Duration::ZERO,
            died: None,
            has_acted: false,
            is_declared_gone: false,
            value: None,
            probed: None,
        });
        smbd
    }

    /// Every process that has ever started.
    pub fn all(&self) -> impl Iterator<Item = Smbd> + use<> {
        (0..self.processes.len()).map(Smbd)
    }

    pub fn get(&self, smbd: Smbd) -> &Process {
        &self.processes[smbd.0]
    }

    pub fn give(&mut self, cluster: &mut Cluster, smbd: Smbd, script: &[Act]) {
        if self.get(smbd).is_alive() {
            self.processes[smbd.0].script.extend(script);
            self.run(cluster, smbd);
        }
    }

    pub fn stop(&mut self, cluster: &mut Cluster, smbd: Smbd, span: Duration) {
        let process = &mut self.processes[smbd.0];
        process.sleeps_until = process.sleeps_until.max(cluster.now() + span);
        plan(cluster, span, smbd, SmbdEvent::Run);
    }

    /// Ends a process. Its chains come free at once, as robust mutexes do.
    pub fn kill(&mut self, cluster: &mut Cluster, smbd: Smbd) {
        let process = &mut self.processes[smbd.0];
        if !process.is_alive() {
            return;
        }
        tracing::debug!("{smbd:?} ends");
        (process.died, process.script) = (Some(cluster.now()), VecDeque::new());
        self.history.exits.push((process.identity, cluster.nanos()));
        process.send(cluster, Input::Disconnect(process.client));
        // The process may have died between a delete and its hint.
        process.send(cluster, Input::Emptied(None));
        for (key, _) in std::mem::take(&mut process.locks) {
            self.unlock(cluster, smbd, key);
        }
    }

    /// Whether every message has arrived whose receiver lives, and whose sender's daemon does.
    pub fn have_their_mail(&self, cluster: &Cluster) -> bool {
        self.mail.undelivered().all(|(from, to)| {
            !(self.get(to).is_alive() && cluster.is_running(self.get(from).daemon))
        })
    }

    /// Takes the end of a daemon. Only a process that waits for it notices at once.
    pub fn hang_up(&mut self, cluster: &mut Cluster, daemon: DaemonId) {
        for smbd in self.of(daemon) {
            let waits = self.get(smbd).calling_since.is_some();
            plan(cluster, OUTLIVES_DAEMON * u32::from(!waits), smbd, SmbdEvent::Kill);
        }
    }

    pub fn kill_all(&mut self, cluster: &mut Cluster, daemon: DaemonId) {
        self.of(daemon).into_iter().for_each(|smbd| self.kill(cluster, smbd));
    }

    pub fn handle(&mut self, cluster: &mut Cluster, smbd: Smbd, event: SmbdEvent) {
        match event {
            _ if !self.get(smbd).is_alive() => {}
            SmbdEvent::Run => {}
            SmbdEvent::Kill => self.kill(cluster, smbd),
            SmbdEvent::Reply(message) => self.take_reply(cluster, smbd, message),
            SmbdEvent::Probed(exists) => self.take_probed(cluster, smbd, exists),
            SmbdEvent::Message(payload) => self.mail.receive(smbd, &payload),
        }
        self.run(cluster, smbd);
    }
}

/// The steps of the scripts.
impl Smbds {
    /// Lets a process go on until it has to wait.
    fn run(&mut self, cluster: &mut Cluster, smbd: Smbd) {
        while let process = &mut self.processes[smbd.0]
            && process.calling_since.is_none()
            && cluster.now() >= process.sleeps_until
            && let Some(&act) = process.script.front()
        {
            cluster.advance(cluster.now(), Some(cluster.daemon(process.daemon).node));
            if !cluster.lets_smbds_run(process.daemon) {
                return self.stop(cluster, smbd, THAW_INTERVAL);
            }
            assert!(!process.is_declared_gone, "{smbd:?} runs after it was said to be gone");
            if !self.act(cluster, smbd, act) {
                return;
            }
            self.processes[smbd.0].script.pop_front();
        }
    }

    /// Returns whether the step is over.
    fn act(&mut self, cluster: &mut Cluster, smbd: Smbd, act: Act) -> bool {
        match act {
            Act::Read(key) => return self.enter(cluster, smbd, key, Access::Read),
            Act::Parse(key) => return self.parse(cluster, smbd, key),
            Act::Lock(key) => return self.enter(cluster, smbd, key, Access::Write),
            Act::Release(action) => self.release(cluster, smbd, action),
            Act::Work(span) => self.stop(cluster, smbd, span),
            Act::Send(to) => {
                // A message is owed only between nodes that are both in the cluster already.
                let is_member = |it| cluster.daemon(self.get(it).daemon).served_in.is_some();
                let is_owed = |&it: &Smbd| to.is_none_or(|to| to == it) && is_member(it);
                let receivers: Vec<_> = self.all().filter(is_owed).collect();
                let node = to.map(|to| self.get(to).client.node());
                let payload = self.mail.send(smbd, to, receivers);
                let publish = Input::Publish(node, to.map_or(EVERYBODY, topic_of), payload);
                self.get(smbd).send(cluster, publish);
            }
            Act::Probe(other) if self.get(other).has_acted => {
                let (client, of) = (self.get(smbd).client, self.get(other).client);
                let (node, pid, topic) = (of.node(), of.pid(), topic_of(other));
                self.call(
                    cluster,
                    smbd,
                    Input::Probe(Probe { client, reqid: 1, node, pid, topic }),
                );
                return false;
            }
            Act::Probe(_) => {}
        }
        true
    }

    /// Reads or locks a record in the file, or else asks the daemon for it.
    fn enter(&mut self, cluster: &mut Cluster, smbd: Smbd, number: usize, access: Access) -> bool {
        cluster.watch(number);
        let (process, owned_key) = (&mut self.processes[smbd.0], RecordKey::of(number));
        let (key, client, now) = (owned_key.borrowed(), process.client, process.time(cluster));
        let files = process.files(cluster);
        if files.holder(&key).is_some_and(|holder| holder != client) {
            return false;
        }
        let Some(record) =
            files.get(&key).filter(|it| [access, Access::Write].contains(&it.access))
        else {
            files.set_calling(&key, client, true);
            tracing::debug!("{smbd:?} asks for key {number} to {access:?}");
            let (key, op, route) = (owned_key.bytes, access.op(), Route::default());
            let body = Body::Request(Request { key, op, timeout_ms: 0, wait_ms: 0, route });
            self.call(cluster, smbd, Input::Request(client, Message::local(owned_key.db, 1, body)));
            return false;
        };
        (process.value, process.has_acted) = (value_of(&record.value), true);
        let (outcome, start) = (Outcome::Value(process.value), cluster.nanos());
        if access == Access::Read {
            self.record(cluster, smbd, number, (Action::Fetch, None), start, outcome);
        } else {
            process.files(cluster).lock(&key, client, now);
            let id =
                self.record(cluster, smbd, number, (Action::Lock(u32::MAX), None), start, outcome);
            self.processes[smbd.0].locks.push((number, Some(id)));
        }
        true
    }

    fn parse(&mut self, cluster: &mut Cluster, smbd: Smbd, number: usize) -> bool {
        let is_over = self.enter(cluster, smbd, number, Access::Read);
        if is_over {
            let (process, key) = (&mut self.processes[smbd.0], RecordKey::of(number));
            let now = process.time(cluster);
            process.files(cluster).lock(&key.borrowed(), process.client, now);
            process.locks.push((number, None));
        }
        is_over
    }

    fn release(&mut self, cluster: &mut Cluster, smbd: Smbd, mut action: Action) {
        let process = &mut self.processes[smbd.0];
        let (number, lock) =
            process.locks.pop().expect("a script releases only what it has locked");
        let Some(lock) = lock else { return self.unlock(cluster, smbd, number) };
        let (owned_key, id) =
            (RecordKey::of(number), FIRST_ID + self.history.operations.len() as u64);
        let (store, files) = cluster.daemon_mut(process.daemon).core.store_and_files();
        let key = owned_key.borrowed();
        // The daemon cannot see a delete that leaves the file as it was, and so keeps the pieces.
        if store.client_get(&key).is_some_and(|it| it.value.is_none() && !it.is_vacant()) {
            action = if action == Action::Delete { Action::Store } else { action };
        }
        match action {
            Action::Store => files.record(&key).value = payload(id, 0),
            Action::Delete => {
                files.record(&key).value.clear();
                process.send(cluster, Input::Emptied(Some(owned_key)));
            }
            _ => {}
        }
        self.record(cluster, smbd, number, (action, Some(lock)), cluster.nanos(), Outcome::Done);
        self.unlock(cluster, smbd, number);
    }

    fn unlock(&mut self, cluster: &mut Cluster, smbd: Smbd, number: usize) {
        let (process, key) = (self.get(smbd), RecordKey::of(number));
        let is_last = process.locks.iter().all(|lock| lock.0 != number);
        if is_last && process.files(cluster).holder(&key.borrowed()) == Some(process.client) {
            process.files(cluster).unlock(&key.borrowed());
        }
        for other in self.of(process.daemon).into_iter().filter(|&it| !self.get(it).is_idle()) {
            plan(cluster, Duration::ZERO, other, SmbdEvent::Run);
        }
    }

    fn call(&mut self, cluster: &mut Cluster, smbd: Smbd, input: Input) {
        let process = &mut self.processes[smbd.0];
        if !cluster.is_running(process.daemon) {
            return self.kill(cluster, smbd);
        }
        process.calling_since = Some(cluster.nanos());
        process.send(cluster, input);
    }

    /// Takes the answer to a checkout. A read uses the answer's value, and a lock starts again.
    fn take_reply(&mut self, cluster: &mut Cluster, smbd: Smbd, message: Message) {
        tracing::debug!("{smbd:?} gets {:?}", message.body);
        let process = &mut self.processes[smbd.0];
        let start = process.calling_since.take().expect("a process gets one reply for each call");
        let act @ (Act::Read(key) | Act::Parse(key) | Act::Lock(key)) = process.script[0] else {
            panic!("{smbd:?} got a reply to a checkout that it did not ask for");
        };
        process.files(cluster).set_calling(&RecordKey::of(key).borrowed(), process.client, false);
        match (act, message.body) {
            (Act::Lock(_), Body::Reply(Reply::Fetched { .. })) => return,
            (_, Body::Reply(Reply::Fetched { image, .. })) => {
                process.value = value_of(&image.value.unwrap_or_default());
                let outcome = Outcome::Value(process.value);
                self.record(cluster, smbd, key, (Action::Fetch, None), start, outcome);
            }
            (_, Body::Reply(Reply::Error(failure)))
                if matches!(failure.status, Status::NO_MEMORY | Status::INTERNAL_ERROR) => {}
            (_, body) => panic!("{smbd:?} got {body:?} for {act:?}"),
        }
        let process = &mut self.processes[smbd.0];
        process.locks.extend((!matches!(act, Act::Read(_))).then_some((key, None)));
        process.script.pop_front();
    }

    fn take_probed(&mut self, cluster: &Cluster, smbd: Smbd, exists: bool) {
        let process = &mut self.processes[smbd.0];
        let (Some(start), Some(Act::Probe(other))) =
            (process.calling_since.take(), process.script.pop_front())
        else {
            panic!("{smbd:?} got an answer to a probe that it did not make");
        };
        tracing::debug!("{smbd:?} hears whether {other:?} exists: {exists}");
        process.probed = Some(exists);
        let process = &mut self.processes[other.0];
        let was_dead = process.died.is_some_and(|died| died < Duration::from_nanos(start));
        assert!(!(exists && was_dead), "{other:?} was said to exist after its death");
        let can_run = process.is_alive() && cluster.lets_smbds_run(process.daemon);
        assert!(exists || !can_run, "{other:?} was said to be gone while it can run");
        process.is_declared_gone |= !exists;
    }

    /// Adds an operation that ends now to the history, and returns its id.
    fn record(
        &mut self,
        cluster: &Cluster,
        smbd: Smbd,
        key: usize,
        (action, under): (Action, Option<u64>),
        start: u64,
        outcome: Outcome,
    ) -> u64 {
        let id = FIRST_ID + self.history.operations.len() as u64;
        tracing::debug!("{smbd:?} ends #{id} on key {key}: {action:?} {outcome:?}");
        let (client, key, end) = (self.get(smbd).identity, key as u64, cluster.nanos());
        self.history.operations.push(Operation {
            id,
            client,
            key,
            action,
            under,
            start,
            end,
            outcome,
        });
        id
    }

    /// The living processes of a daemon.
    fn of(&self, daemon: DaemonId) -> Vec<Smbd> {
        self.all().filter(|&it| self.get(it).daemon == daemon && self.get(it).is_alive()).collect()
    }
}

impl Process {
    /// Whether the process has not been killed, and has not found its daemon gone.
    pub fn is_alive(&self) -> bool {
        self.died.is_none()
    }

    /// Whether the process has come to the end of its script.
    pub fn is_idle(&self) -> bool {
        self.script.is_empty()
    }

    fn send(&self, cluster: &mut Cluster, input: Input) {
        cluster.plan(SOCKET_LATENCY, Event::Input(self.daemon, input));
    }

    fn files<'c>(&self, cluster: &'c mut Cluster) -> &'c mut TdbFiles {
        cluster.daemon_mut(self.daemon).core.store_and_files().1
    }

    fn time(&self, cluster: &Cluster) -> Time {
        cluster.time(cluster.daemon(self.daemon).node)
    }
}

fn plan(cluster: &mut Cluster, delay: Duration, smbd: Smbd, event: SmbdEvent) {
    cluster.plan(delay, Event::Client(ClientEvent::Smbd(smbd, event)));
}

fn value_of(bytes: &[u8]) -> Option<u64> {
    (!bytes.is_empty()).then(|| writer_of(bytes))
}
