//! The clients, and the history of their operations.
//!
//! Each client is a [`Program`] on the real library. This file gives it its turns, carries its
//! messages to and from the core, and writes down what it sees.

use std::collections::BTreeSet;
use std::time::Duration;

use ctdb_protocol::message::{Body, Message, Reply, Status};
use ctdb_protocol::{ClientId, FastMap, FastSet, KeyHash, Rsn, Time};
use ctdb_sim_library::{Error, Process};
use ltdb::{Guard, Key, MemoryStore, Record, View};

use super::cluster::Cluster;
use super::event::{Client, ClientEvent, DaemonId, Event, Input, Observation, SOCKET_LATENCY};
use super::program::{Ending, Program};
use super::request::{RecordKey, Request, writer_of};
use super::setup::node_id;
use crate::history::{self, Action, History, Operation, Outcome};
use crate::time::ms;

/// A client that stays in a shard for this long is expelled.
const STALL_TIMEOUT: Duration = ms(250);

#[derive(Default)]
pub struct Clients {
    pub history: History,
    connections: Vec<Connection>,
    /// By operation id, as in the history.
    pub details: Vec<Details>,
    /// The records that a stalled client has hold of.
    latched: Vec<(DaemonId, KeyHash)>,
    /// The pieces whose append or remove was pending when its queue was freed. They must all go.
    given_up: FastSet<u64>,
}

struct Connection {
    daemon: DaemonId,
    /// Who the history says that the client is.
    identity: history::Client,
    process: Process,
    /// `None` once the client has ended.
    program: Option<Box<Program>>,
    silence_timeout: Duration,
    /// The program does not poll its queue before this time.
    busy_until: Duration,
    /// The operations that have not ended.
    pending: BTreeSet<u64>,
    /// When each request was sent that the daemon has yet to answer, by REQID.
    unanswered: FastMap<u32, Duration>,
}

/// What the history does not say of an operation.
pub struct Details {
    client: Client,
    request: Request,
    key: RecordKey,
    /// While the client is stalled in the bypass: the view and the time that it had read before.
    stalled_with: Option<(View, Time)>,
    is_submitted: bool,
    is_cancelled: bool,
    /// The RSN that the operation read.
    pub rsn: Rsn,
    /// The error that the operation ended in.
    pub error: Option<Error>,
}

/// What a driver can have clients do, and ask about them.
impl Clients {
    pub fn connect(&mut self, cluster: &Cluster, node: usize, silence_timeout: Duration) -> Client {
        let serial = self.connections.len();
        let incarnation = cluster.peer(node).incarnation.0;
        let mut process = Process::new(ClientId::new(node_id(node), serial as u32, serial as u32));
        let program = process.run(|| Program::connect(silence_timeout));
        self.connections.push(Connection {
            daemon: cluster.daemon_on(node),
            identity: history::Client { incarnation, serial: serial as u64 },
            process,
            program: Some(Box::new(program)),
            silence_timeout,
            busy_until: Duration::ZERO,
            pending: BTreeSet::new(),
            unanswered: FastMap::default(),
        });
        Client(serial)
    }

    /// Every client that has ever connected.
    pub fn all(&self) -> impl Iterator<Item = Client> + use<> {
        (0..self.connections.len()).map(Client)
    }

    pub fn is_connected(&self, client: Client) -> bool {
        self.connections[client.0].program.is_some()
    }

    /// Whether every operation has ended.
    pub fn is_idle(&self) -> bool {
        self.connections.iter().all(|connection| connection.pending.is_empty())
    }

    /// How many steps of operations the bypass has carried out.
    pub fn bypassed(&self) -> u64 {
        self.connections.iter().map(|connection| connection.process.bypassed).sum()
    }

    pub fn disconnect(&mut self, cluster: &mut Cluster, client: Client) {
        let connection = &mut self.connections[client.0];
        if connection.program.take().is_none() {
            return;
        }
        connection.process.unread.clear();
        let Connection { daemon, identity, process: Process { client: id, .. }, .. } = *connection;
        tracing::debug!("client {} disconnects", client.0);
        // Only a node that has served, or still may, can pass a request on.
        let may_take_effect =
            cluster.daemon(daemon).served_in.is_some() || cluster.is_running(daemon);
        let outcome = if may_take_effect { Outcome::Unanswered } else { Outcome::Refused };
        for operation in std::mem::take(&mut connection.pending) {
            self.leave_shard(cluster, operation);
            self.end(cluster, operation, outcome.clone());
        }
        self.history.exits.push((identity, cluster.nanos()));
        cluster.plan(SOCKET_LATENCY, Event::Input(daemon, Input::Disconnect(id)));
    }

    /// Starts an operation, and returns its id.
    pub fn begin(
        &mut self,
        cluster: &mut Cluster,
        client: Client,
        key: usize,
        request: Request,
    ) -> u64 {
        assert!(self.is_connected(client), "client {} is gone", client.0);
        let id = self.details.len() as u64;
        let Connection { daemon, identity, .. } = self.connections[client.0];
        cluster.advance(cluster.now(), Some(cluster.daemon(daemon).node));
        cluster.watch(key);
        tracing::debug!("client {} begins #{id} on key {key}: {request:?}", client.0);
        self.history.operations.push(Operation {
            id,
            client: identity,
            key: key as u64,
            action: request.action,
            under: request.under,
            start: cluster.nanos(),
            end: u64::MAX,
            outcome: Outcome::Unanswered,
        });
        let (key, reads) = (RecordKey::of(key), self.reads(cluster, client));
        let latch = (daemon, key.borrowed().hash);
        let stalls =
            !(request.stall.is_zero() || request.by_socket || self.latched.contains(&latch));
        if stalls {
            cluster.daemon_mut(daemon).core.store_mut().client_enter(&key.borrowed());
            self.latched.push(latch);
            let stall = request.stall.min(STALL_TIMEOUT);
            cluster.plan(stall, Event::Client(ClientEvent::StallEnds(id)));
        }
        self.details.push(Details {
            client,
            request,
            key,
            stalled_with: reads.filter(|_| stalls),
            is_submitted: false,
            is_cancelled: false,
            rsn: Rsn(0),
            error: None,
        });
        self.connections[client.0].pending.insert(id);
        if !stalls {
            self.submit(cluster, id, reads.filter(|_| !request.by_socket));
        }
        id
    }

    /// Has every client release the locks that it holds.
    pub fn unlock_all(&mut self, cluster: &mut Cluster) {
        for client in self.all() {
            while let Some(program) = &self.connections[client.0].program
                && let Some(&lock) = program.locks.keys().next()
            {
                let key = self.history.operations[lock as usize].key as usize;
                self.begin(cluster, client, key, Request::under(lock, Action::Unlock));
            }
        }
    }

    pub fn cancel(&mut self, cluster: &mut Cluster, id: u64) {
        if self.outcome(id).is_none() {
            self.details[id as usize].is_cancelled = true;
            let client = self.details[id as usize].client;
            self.call(cluster, client, None, |program, _| program.cancel(id));
        }
    }

    /// Has a client free its queue. It never learns the outcomes of the operations in it.
    pub fn free_queue(&mut self, cluster: &mut Cluster, client: Client) {
        tracing::debug!("client {} frees its queue", client.0);
        self.call(cluster, client, self.reads(cluster, client), |program, _| program.free_queue());
        for id in self.connections[client.0].pending.clone() {
            let Details { request, is_submitted: true, .. } = self.details[id as usize] else {
                continue;
            };
            self.given_up.extend(match request.action {
                Action::Append(_) => Some(id),
                Action::Remove(piece) => Some(piece),
                _ => None,
            });
            self.end(cluster, id, Outcome::Unanswered);
        }
    }

    /// Keeps a client from polling its queue for a time. It can still submit, cancel and free.
    pub fn keep_busy(&mut self, cluster: &mut Cluster, client: Client, span: Duration) {
        tracing::debug!("client {} is busy for {span:?}", client.0);
        self.connections[client.0].busy_until = cluster.now() + span;
        cluster.plan(span, Event::Client(ClientEvent::Poll(client)));
    }

    pub fn outcome(&self, id: u64) -> Option<&Outcome> {
        let operation = &self.history.operations[id as usize];
        (operation.end != u64::MAX).then_some(&operation.outcome)
    }

    /// Whether a record has a piece or a lock that its client does not know of, or has released.
    pub fn has_stray_grant(&self, key: &Key, record: &Record, now: Time) -> bool {
        let is_known = |holder: ClientId| {
            let connection = self.connections.get(holder.pid() as usize);
            let Some(program) = connection.and_then(|it| it.program.as_ref()) else { return true };
            program
                .locks
                .keys()
                .any(|&id| self.details[id as usize].key.borrowed().hash == key.hash)
        };
        matches!(record.header.guard, Guard::Locked(it) if now < it.deadline && !is_known(it.client))
            || !self.given_up.is_empty()
                && record.pieces().any(|piece| self.given_up.contains(&writer_of(piece.data)))
    }

    pub fn handle(&mut self, cluster: &mut Cluster, event: ClientEvent) {
        match event {
            ClientEvent::Hangup(daemon) => {
                for client in self.all() {
                    if self.connections[client.0].daemon == daemon {
                        self.connections[client.0].process.is_hung_up = true;
                        self.poll(cluster, client);
                    }
                }
            }
            ClientEvent::Reply(client, message) => self.receive(cluster, client, message),
            ClientEvent::Poll(client) => self.poll(cluster, client),
            ClientEvent::StallEnds(id) => self.end_stall(cluster, id),
            ClientEvent::Submit(id) => self.submit(cluster, id, None),
            ClientEvent::Leaving(_) | ClientEvent::Smbd(..) => {}
        }
    }
}

/// The turns of the programs.
impl Clients {
    /// A client that was stalled in the bypass goes on, or is expelled and will use the socket.
    fn end_stall(&mut self, cluster: &mut Cluster, id: u64) {
        let Some(reads) = self.leave_shard(cluster, id) else { return };
        match self.details[id as usize].request.stall.checked_sub(STALL_TIMEOUT) {
            Some(rest) => cluster.plan(rest, Event::Client(ClientEvent::Submit(id))),
            None => self.submit(cluster, id, Some(reads)),
        }
    }

    /// Gives an operation to its client's queue. The bypass is tried if it has `reads`.
    fn submit(&mut self, cluster: &mut Cluster, id: u64, reads: Option<(View, Time)>) {
        self.details[id as usize].is_submitted = true;
        let client = self.details[id as usize].client;
        let result = self.call(cluster, client, reads, |program, details| {
            let Details { key, request, .. } = &details[id as usize];
            program.submit(id, key, request, |earlier| details[earlier as usize].request)
        });
        if let Some(Err(error)) = result {
            self.take_ending(cluster, Ending::failed(id, error));
        }
        self.poll(cluster, client);
    }

    fn receive(&mut self, cluster: &mut Cluster, client: Client, message: Message) {
        let connection = &mut self.connections[client.0];
        if connection.program.is_none() {
            return;
        }
        let was_asked = connection.unanswered.remove(&message.reqid).is_some();
        assert!(was_asked, "client {} did not ask for {message:?}", client.0);
        // The library would report these as it does a node that does not serve.
        if let Body::Reply(Reply::Error(failure)) = &message.body {
            let is_internal = matches!(failure.status, Status::NOT_DMASTER | Status::VNN_MAP);
            assert!(!is_internal, "client {} got {failure:?}", client.0);
        }
        connection.process.unread.push_back(message);
        self.poll(cluster, client);
    }

    /// Lets a program take its events, unless it is busy.
    fn poll(&mut self, cluster: &mut Cluster, client: Client) {
        while cluster.now() >= self.connections[client.0].busy_until {
            let has_input = self.connections[client.0].process.has_input();
            let reads = self.reads(cluster, client);
            let endings = self.run(cluster, client, reads, |program, _| program.poll(has_input));
            endings.into_iter().flatten().for_each(|ending| self.take_ending(cluster, ending));
            self.end_if_lost(cluster, client);
            if !self.is_connected(client) || !self.connections[client.0].process.has_input() {
                return;
            }
        }
    }

    /// What the bypass of a client would read now.
    fn reads(&self, cluster: &Cluster, client: Client) -> Option<(View, Time)> {
        let daemon = cluster.daemon(self.connections[client.0].daemon);
        Some((daemon.core.store().view, cluster.time(daemon.node)))
    }

    /// Like [`Self::run`], and then ends the client if it has lost its connection.
    fn call<T>(
        &mut self,
        cluster: &mut Cluster,
        client: Client,
        reads: Option<(View, Time)>,
        calls: impl FnOnce(&mut Program, &[Details]) -> T,
    ) -> Option<T> {
        let result = self.run(cluster, client, reads, calls);
        self.end_if_lost(cluster, client);
        result
    }

    /// Runs a client's program unless it has ended, and passes on what its library sends.
    fn run<T>(
        &mut self,
        cluster: &mut Cluster,
        client: Client,
        reads: Option<(View, Time)>,
        calls: impl FnOnce(&mut Program, &[Details]) -> T,
    ) -> Option<T> {
        let Connection { daemon, process, program, unanswered, .. } =
            &mut self.connections[client.0];
        let (daemon, program, now, bypassed) =
            (*daemon, program.as_mut()?, cluster.now(), process.bypassed);
        (process.now, process.reads) = (now, reads);
        process.latched = self.latched.iter().filter(|it| it.0 == daemon).map(|it| it.1).collect();
        let store: &mut MemoryStore = cluster.daemon_mut(daemon).core.store_mut();
        std::mem::swap(store, &mut process.store);
        let result = process.run(|| calls(program, &self.details));
        std::mem::swap(store, &mut process.store);

        if process.bypassed > bypassed {
            cluster.check_invariants(daemon);
        }
        for message in process.sent.drain(..) {
            tracing::debug!("client {} sends {} {:?}", client.0, message.reqid, message.body);
            if matches!(message.body, Body::Request(_)) {
                let is_new = unanswered.insert(message.reqid, now).is_none();
                assert!(is_new, "client {} has two requests with one REQID", client.0);
            }
            let request = Input::Request(process.client, message);
            cluster.plan(SOCKET_LATENCY, Event::Input(daemon, request));
        }
        if let Some(alarm) = process.alarm.take() {
            cluster.plan(alarm.saturating_sub(now), Event::Client(ClientEvent::Poll(client)));
        }
        Some(result)
    }

    /// Ends a client whose library has closed the connection, which it may do only with cause.
    fn end_if_lost(&mut self, cluster: &mut Cluster, client: Client) {
        let Connection { process, unanswered, silence_timeout, .. } = &self.connections[client.0];
        if process.is_shut_down && self.is_connected(client) {
            // A request may be sent just before the first of the timeout's ten slices ends.
            let is_overdue = |&sent: &Duration| cluster.now() - sent >= *silence_timeout * 9 / 10;
            let has_cause = process.is_hung_up || unanswered.values().any(is_overdue);
            assert!(has_cause, "client {} gave up on a daemon that was not silent", client.0);
            self.disconnect(cluster, client);
        }
    }

    /// Ends an operation, which must not be a timeout that came too early.
    fn take_ending(&mut self, cluster: &Cluster, Ending { id, outcome, rsn, error }: Ending) {
        let waited = cluster.nanos() - self.history.operations[id as usize].start;
        let details = &mut self.details[id as usize];
        let least_wait_ms = match error {
            Some(Error::Timeout(_)) if details.request.rsn.is_none() => details.request.timeout_ms,
            Some(Error::Timeout(_) | Error::Conflict(_)) => details.request.wait_ms,
            _ => 0,
        };
        // The clock that timed the wait may be 2% fast.
        let is_early = waited < u64::from(least_wait_ms) * 980_000 && !details.is_cancelled;
        assert!(!is_early, "#{id} gave up after {waited} ns: {error:?}");
        let is_release =
            details.request.under.is_some() || matches!(details.request.action, Action::Remove(_));
        let is_for_load = matches!(error, Some(Error::Overloaded(_)));
        assert!(!(is_release && is_for_load), "the release #{id} was refused for load");
        (details.rsn, details.error) = (rsn, error);
        self.end(cluster, id, outcome);
    }

    fn end(&mut self, cluster: &Cluster, id: u64, outcome: Outcome) {
        let Details { client, ref error, .. } = self.details[id as usize];
        tracing::debug!("client {} ends #{id}: {outcome:?} {error:?}", client.0);
        self.connections[client.0].pending.remove(&id);
        let operation = &mut self.history.operations[id as usize];
        (operation.end, operation.outcome) = (cluster.nanos(), outcome);
        cluster.record(Observation::Ended(client, id));
    }

    /// Takes a stalled client out of its shard, and returns the view and time that it had read.
    fn leave_shard(&mut self, cluster: &mut Cluster, id: u64) -> Option<(View, Time)> {
        let details = &mut self.details[id as usize];
        let reads = details.stalled_with.take()?;
        let (daemon, key) = (self.connections[details.client.0].daemon, details.key.borrowed());
        cluster.daemon_mut(daemon).core.store_mut().client_leave(&key);
        self.latched.retain(|&latched| latched != (daemon, key.hash));
        Some(reads)
    }
}
