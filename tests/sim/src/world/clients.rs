//! The clients, and the history of their operations.
//!
//! As libctdb does, a client tries the bypass, and sends the daemon whatever the bypass cannot do.

use std::time::Duration;

use ctdb_protocol::message::{self, Body, Failure, Message, Op, Reply, Route, Status};
use ctdb_protocol::{ClientId, Pieces, Rsn, Time};
use ltdb::{Blocker, Call, Step, Verdict, View, bypass};

use super::cluster::Cluster;
use super::event::{Client, ClientEvent, DaemonId, Event, Input, Observation, SOCKET_LATENCY};
use super::request::{CustomConditions, PRIVATE, RecordKey, Request, outcome_of};
use super::setup::node_id;
use crate::history::{self, Action, History, Operation, Outcome};
use crate::time::ms;

/// A client that stays in a shard for this long is expelled.
const STALL_TIMEOUT: Duration = ms(250);

#[derive(Default)]
pub struct Clients {
    pub history: History,
    /// How many operations the bypass has served.
    pub bypassed: u64,
    connections: Vec<Connection>,
    /// By operation id, as in the history.
    pub details: Vec<Details>,
    /// The records that a stalled client has hold of, by daemon and key.
    latched: Vec<(DaemonId, usize)>,
}

struct Connection {
    daemon: DaemonId,
    id: ClientId,
    /// Who the history says that the client is.
    identity: history::Client,
    is_open: bool,
    /// The operations that have not ended.
    pending: Vec<u64>,
}

/// What the history does not say of an operation.
pub struct Details {
    client: Client,
    request: Request,
    key: RecordKey,
    /// While the client is stalled in the bypass: the view and the time that it had read before.
    stalled_with: Option<(View, Time)>,
    is_cancelled: bool,
    /// The RSN that the operation read.
    pub rsn: Rsn,
    /// The error that the operation ended in.
    pub error: Option<Status>,
}

impl Clients {
    pub fn connect(&mut self, cluster: &Cluster, node: usize) -> Client {
        let serial = self.connections.len();
        let incarnation = cluster.peer(node).incarnation.0;
        self.connections.push(Connection {
            daemon: cluster.daemon_on(node),
            id: ClientId::new(node_id(node), serial as u32, serial as u32),
            identity: history::Client { incarnation, serial: serial as u64 },
            is_open: true,
            pending: Vec::new(),
        });
        Client(serial)
    }

    /// Every client that has ever connected.
    pub fn all(&self) -> impl Iterator<Item = Client> + use<> {
        (0..self.connections.len()).map(Client)
    }

    pub fn is_connected(&self, client: Client) -> bool {
        self.connections[client.0].is_open
    }

    /// Whether every operation has ended.
    pub fn is_idle(&self) -> bool {
        self.connections.iter().all(|connection| connection.pending.is_empty())
    }

    pub fn disconnect(&mut self, cluster: &mut Cluster, client: Client) {
        let connection = &mut self.connections[client.0];
        if !std::mem::replace(&mut connection.is_open, false) {
            return;
        }
        let Connection { daemon, id, identity, .. } = *connection;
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
        let node = cluster.daemon(daemon).node;
        cluster.advance(cluster.now(), Some(node));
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
        self.details.push(Details {
            client,
            request,
            key: RecordKey::of(key),
            stalled_with: None,
            is_cancelled: false,
            rsn: Rsn(0),
            error: None,
        });
        self.connections[client.0].pending.push(id);

        let view_and_time = (cluster.daemon(daemon).core.store().view, cluster.time(node));
        if request.by_socket || self.latched.contains(&(daemon, key)) {
            self.submit(cluster, id);
        } else if request.stall.is_zero() {
            self.try_bypass(cluster, id, view_and_time);
        } else {
            let details = &mut self.details[id as usize];
            cluster.daemon_mut(daemon).core.store_mut().client_enter(&details.key.borrowed());
            details.stalled_with = Some(view_and_time);
            self.latched.push((daemon, key));
            let stall = request.stall.min(STALL_TIMEOUT);
            cluster.plan(stall, Event::Client(ClientEvent::StallEnds(id)));
        }
        id
    }

    pub fn cancel(&mut self, cluster: &mut Cluster, id: u64) {
        let Details { client, ref key, request, .. } = self.details[id as usize];
        if self.outcome(id).is_none() && request.under.is_none() {
            let cancel = Body::Cancel { key: key.bytes.clone() };
            self.send(cluster, client, Message::local(key.db, request.reqid(id), cancel));
            self.details[id as usize].is_cancelled = true;
        }
    }

    pub fn outcome(&self, id: u64) -> Option<&Outcome> {
        let operation = &self.history.operations[id as usize];
        (operation.end != u64::MAX).then_some(&operation.outcome)
    }

    pub fn handle(&mut self, cluster: &mut Cluster, event: ClientEvent) {
        match event {
            ClientEvent::Hangup(daemon) => {
                for client in self.all() {
                    let connection = &self.connections[client.0];
                    if connection.daemon == daemon && !connection.pending.is_empty() {
                        self.disconnect(cluster, client);
                    }
                }
            }
            ClientEvent::Reply(client, message) => self.receive(cluster, client, message),
            ClientEvent::StallEnds(id) => self.end_stall(cluster, id),
            ClientEvent::Submit(id) => self.submit(cluster, id),
        }
    }

    /// A client that was stalled in the bypass goes on, or is expelled and will use the socket.
    fn end_stall(&mut self, cluster: &mut Cluster, id: u64) {
        let Some(view_and_time) = self.leave_shard(cluster, id) else { return };
        match self.details[id as usize].request.stall.checked_sub(STALL_TIMEOUT) {
            Some(rest) => cluster.plan(rest, Event::Client(ClientEvent::Submit(id))),
            None => self.try_bypass(cluster, id, view_and_time),
        }
    }

    /// Sends an operation to the daemon.
    fn submit(&mut self, cluster: &mut Cluster, id: u64) {
        let Details { client, ref key, request, .. } = self.details[id as usize];
        let body = Body::Request(message::Request {
            key: key.bytes.clone(),
            op: self.op(id),
            timeout_ms: request.timeout_ms,
            wait_ms: request.wait_ms,
            route: Route::default(),
        });
        self.send(cluster, client, Message::local(key.db, request.reqid(id), body));
    }

    fn send(&mut self, cluster: &mut Cluster, client: Client, message: Message) {
        let Connection { daemon, id, is_open, .. } = self.connections[client.0];
        if !cluster.is_running(daemon) {
            self.disconnect(cluster, client);
        } else if is_open {
            cluster.plan(SOCKET_LATENCY, Event::Input(daemon, Input::Request(id, message)));
        }
    }

    fn receive(&mut self, cluster: &Cluster, client: Client, message: Message) {
        let connection = &self.connections[client.0];
        if !connection.is_open {
            return;
        }
        let mut pending = connection.pending.iter().copied();
        let id = pending.find(|&id| self.details[id as usize].request.reqid(id) == message.reqid);
        let (Some(id), Body::Reply(reply)) = (id, &message.body) else {
            panic!("client {} did not ask for {message:?}", client.0);
        };
        self.take_reply(cluster, id, reply);
    }

    /// Runs the real bypass logic, with the view and the time that the client read when it began.
    fn try_bypass(&mut self, cluster: &mut Cluster, id: u64, (view, now): (View, Time)) {
        let (op, Details { client, key, request, .. }) = (self.op(id), &self.details[id as usize]);
        let Connection { daemon, id: client, .. } = self.connections[client.0];
        let (store, key) = (cluster.daemon_mut(daemon).core.store_mut(), key.borrowed());
        let op = op.map(|bytes| &bytes[..]);
        let call = Call { db: key.db, client, ticket: request.reqid(id), op, in_doubt: None };
        let grows = !matches!(request.action, Action::Fetch | Action::Unlock | Action::Remove(_));
        let step =
            bypass(&view, now, &key, store.client_get(&key), &call, &CustomConditions(PRIVATE))
                .filter(|_| !(store.full && grows))
                .and_then(|Step { change, verdict }| {
                    Some((change, bypass_reply(verdict, request)?))
                });
        let Some((change, reply)) = step else { return self.submit(cluster, id) };

        store.client_apply(&key, change);
        if !matches!(reply, Reply::Error(_)) {
            let takes = matches!(op, Op::FetchLocked { .. } | Op::Append { .. });
            let releases = op.unlocks() || matches!(op, Op::Remove { .. });
            *store.held.entry(client).or_default() += i64::from(takes) - i64::from(releases);
        }
        self.bypassed += 1;
        self.take_reply(cluster, id, &reply);
        cluster.check_invariants(daemon);
    }

    /// Ends an operation with its reply, which must not be a timeout that came too early.
    fn take_reply(&mut self, cluster: &Cluster, id: u64, reply: &Reply) {
        let waited = cluster.nanos() - self.history.operations[id as usize].start;
        let details = &mut self.details[id as usize];
        match reply {
            Reply::Fetched { image, .. } | Reply::Locked(image) => details.rsn = image.rsn,
            Reply::Error(failure) => details.error = Some(failure.status),
            _ => {}
        }
        let least_wait_ms = match details.error {
            Some(Status::TIMEOUT) if details.request.rsn.is_none() => details.request.timeout_ms,
            Some(Status::TIMEOUT | Status::CONFLICT) => details.request.wait_ms,
            _ => 0,
        };
        // The clock that timed the wait may be 2% fast.
        let is_early = waited < u64::from(least_wait_ms) * 980_000 && !details.is_cancelled;
        assert!(!is_early, "#{id} gave up after {waited} ns: {reply:?}");
        self.connections[details.client.0].pending.retain(|&other| other != id);
        self.end(cluster, id, outcome_of(reply));
    }

    fn end(&mut self, cluster: &Cluster, id: u64, outcome: Outcome) {
        let Details { client, error, .. } = self.details[id as usize];
        tracing::debug!("client {} ends #{id}: {outcome:?} {error:?}", client.0);
        let operation = &mut self.history.operations[id as usize];
        (operation.end, operation.outcome) = (cluster.nanos(), outcome);
        cluster.record(Observation::Ended(client, id));
    }

    /// Takes a stalled client out of its shard, and returns the view and time that it had read.
    fn leave_shard(&mut self, cluster: &mut Cluster, id: u64) -> Option<(View, Time)> {
        let details = &mut self.details[id as usize];
        let view_and_time = details.stalled_with.take()?;
        let daemon = self.connections[details.client.0].daemon;
        cluster.daemon_mut(daemon).core.store_mut().client_leave(&details.key.borrowed());
        let key = self.history.operations[id as usize].key as usize;
        self.latched.retain(|&latched| latched != (daemon, key));
        Some(view_and_time)
    }

    fn op(&self, id: u64) -> Op {
        self.details[id as usize].request.op(id, |earlier| self.details[earlier as usize].request)
    }
}

/// The reply that a verdict of the bypass comes to, or `None` if the request is to wait, which
/// only the daemon can arrange.
fn bypass_reply(verdict: Verdict, request: &Request) -> Option<Reply> {
    let failure = match verdict {
        Verdict::Read(image) => return Some(Reply::Locked(image.copied())),
        Verdict::Done(rsn) => return Some(Reply::Stored(rsn)),
        Verdict::Refused(status, _) => status.into(),
        Verdict::Blocked(_) if request.wait_ms > 0 => return None,
        Verdict::Blocked(Blocker::Lock(_)) if request.timeout_ms > 0 => return None,
        Verdict::Blocked(Blocker::Conflict(piece)) => {
            Failure { obstacle: Pieces::pack(piece).into(), ..Status::CONFLICT.into() }
        }
        Verdict::Blocked(_) => Status::TIMEOUT.into(),
    };
    Some(Reply::Error(failure))
}
