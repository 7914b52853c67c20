//! Clients. As libctdb does, they try the bypass, and ask the daemon for whatever it cannot do.

use std::time::Duration;

use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Request, Route, Status};
use ctdb_protocol::{ClientId, Pieces, Rsn, Time};
use ltdb::{Blocker, Call, Step, Verdict, View, bypass};

use super::ask::{Ask, Custom, Name, PRIVATE, outcome};
use super::daemon::Input;
use super::watch::MAX_WATCHED;
use super::{Event, News, Sim};
use crate::history::{self, Action, Operation, Outcome};
use crate::{ms, us};

/// The time from a client to its daemon, or back.
pub(super) const SOCKET: Duration = us(5);
/// A client that stays in a shard for this long is expelled.
const EXPULSION: Duration = ms(250);

/// A connection to one incarnation of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client(pub(super) usize);

pub(super) struct Connection {
    pub life: usize,
    pub id: ClientId,
    pub open: bool,
    /// Its operations that have not ended.
    pub pending: Vec<u64>,
}

/// What the history does not say of an operation.
pub(super) struct Errand {
    client: Client,
    ask: Ask,
    name: Name,
    /// While the client is stopped in the bypass: the view and the time that it had read.
    inside: Option<(View, Time)>,
    /// The RSN that it read.
    rsn: Rsn,
    status: Option<Status>,
    cancelled: bool,
}

impl Sim {
    /// Connects a new client to the daemon on `node`, which must be up.
    pub fn connect(&mut self, node: usize) -> Client {
        let (life, serial) = (self.life_of(node), self.connections.len());
        let id = ClientId::new(super::node_id(node), serial as u32, serial as u32);
        self.connections.push(Connection { life, id, open: true, pending: Vec::new() });
        Client(serial)
    }

    /// Whether the client lives, and has not found its daemon gone.
    pub fn is_connected(&self, client: Client) -> bool {
        self.connections[client.0].open
    }

    /// Ends a client, with whatever it holds or has in flight.
    pub fn disconnect(&mut self, client: Client) {
        let connection = &mut self.connections[client.0];
        if !std::mem::replace(&mut connection.open, false) {
            return;
        }
        let (life, id) = (connection.life, connection.id);
        tracing::debug!("client {} goes", client.0);
        for op in std::mem::take(&mut connection.pending) {
            self.leave_shard(op);
            // Only a node that has served can have sent a request on.
            let has_served = self.lives[life].has_served || self.is_running(life);
            self.end(op, if has_served { Outcome::Unanswered } else { Outcome::Refused });
        }
        self.history.exits.push((self.identity(client), self.nanos()));
        self.agenda.plan(self.now + SOCKET, Event::Input(life, Input::Disconnect(id)));
    }

    /// Starts an operation, and returns its id.
    pub fn begin(&mut self, client: Client, key: usize, ask: impl Into<Ask>) -> u64 {
        assert!(self.is_connected(client), "client {} is gone", client.0);
        let (ask, id, life) = (ask.into(), self.errands.len() as u64, self.life(client));
        self.advance(self.now, Some(self.lives[life].node));
        while self.watched.len() <= key.min(MAX_WATCHED - 1) {
            self.watched.push(Name::of(self.watched.len()));
        }
        tracing::debug!("client {} begins #{id} on key {key}: {ask:?}", client.0);
        self.history.operations.push(Operation {
            id,
            client: self.identity(client),
            key: key as u64,
            action: ask.action,
            under: ask.under,
            start: self.nanos(),
            end: u64::MAX,
            outcome: Outcome::Unanswered,
        });
        let name = Name::of(key);
        let (is_latched, seen) = (self.latches.contains(&(life, key)), self.glance(life));
        let (inside, rsn, status, cancelled) = (None, Rsn(0), None, false);
        self.errands.push(Errand { client, ask, name, inside, rsn, status, cancelled });
        self.connections[client.0].pending.push(id);

        if ask.by_socket || is_latched {
            self.submit(id);
        } else if ask.stall.is_zero() {
            self.try_bypass(id, seen);
        } else {
            let errand = &mut self.errands[id as usize];
            self.lives[life].core.store_mut().occupy(&errand.name.key());
            errand.inside = Some(seen);
            self.latches.push((life, key));
            self.agenda.plan(self.now + ask.stall.min(EXPULSION), Event::Unlatch(id));
        }
        id
    }

    /// Asks the daemon to withdraw an operation that waits there.
    pub fn cancel(&mut self, id: u64) {
        let Errand { client, ref name, ask, .. } = self.errands[id as usize];
        if self.outcome(id).is_none() && ask.under.is_none() {
            let cancel = Body::Cancel { key: name.bytes.clone() };
            self.send(client, Message::local(name.db, ticket(id, &ask), cancel));
            self.errands[id as usize].cancelled = true;
        }
    }

    /// What came of an operation, if it has ended.
    pub fn outcome(&self, id: u64) -> Option<&Outcome> {
        let operation = self.operation(id);
        (operation.end != u64::MAX).then_some(&operation.outcome)
    }

    /// The history's entry for an operation.
    pub fn operation(&self, id: u64) -> &Operation {
        &self.history.operations[id as usize]
    }

    /// The error that an operation ended in.
    pub fn error(&self, id: u64) -> Option<Status> {
        self.errands[id as usize].status
    }

    /// The RSN that an operation read.
    pub fn rsn(&self, id: u64) -> Rsn {
        self.errands[id as usize].rsn
    }

    /// A client that was stopped in the bypass goes on, or is expelled and will ask the daemon.
    pub(super) fn unlatch(&mut self, id: u64) {
        let Some(seen) = self.leave_shard(id) else { return };
        match self.errands[id as usize].ask.stall.checked_sub(EXPULSION) {
            Some(rest) => self.agenda.plan(self.now + rest, Event::Submit(id)),
            None => self.try_bypass(id, seen),
        }
    }

    pub(super) fn submit(&mut self, id: u64) {
        let Errand { client, ref name, ask, .. } = self.errands[id as usize];
        let Ask { timeout_ms, wait_ms, .. } = ask;
        let (key, op, route) = (name.bytes.clone(), self.op(id), Route::default());
        let request = Body::Request(Request { key, op, timeout_ms, wait_ms, route });
        self.send(client, Message::local(name.db, ticket(id, &ask), request));
    }

    /// Takes a message from the daemon.
    pub(super) fn receive(&mut self, client: Client, message: Message) {
        let connection = &self.connections[client.0];
        if !connection.open {
            return;
        }
        let mut pending = connection.pending.iter().copied();
        let id = pending.find(|&id| ticket(id, &self.errands[id as usize].ask) == message.reqid);
        let (Some(id), Body::Reply(reply)) = (id, &message.body) else {
            panic!("client {} did not ask for {message:?}", client.0);
        };
        self.answer(id, reply);
    }

    fn send(&mut self, client: Client, message: Message) {
        let Connection { life, id, open, .. } = self.connections[client.0];
        if !self.is_running(life) {
            self.disconnect(client);
        } else if open {
            self.agenda.plan(self.now + SOCKET, Event::Input(life, Input::Request(id, message)));
        }
    }

    fn try_bypass(&mut self, id: u64, (view, now): (View, Time)) {
        let (op, Errand { client, name, ask, .. }) = (self.op(id), &self.errands[id as usize]);
        let Connection { life, id: client, .. } = self.connections[client.0];
        let (store, key) = (self.lives[life].core.store_mut(), name.key());
        let op = op.map(|bytes| &bytes[..]);
        let call = Call { db: key.db, client, ticket: ticket(id, ask), op, in_doubt: None };
        let grows = !matches!(ask.action, Action::Fetch | Action::Unlock | Action::Remove(_));
        let step = bypass(&view, now, &key, store.peek(&key), &call, &Custom(PRIVATE));
        let step = step.filter(|_| !(store.full && grows));
        let step = step.and_then(|Step { change, verdict }| Some((change, reply(verdict, ask)?)));
        let Some((change, reply)) = step else { return self.submit(id) };

        store.poke(&key, change);
        if !matches!(reply, Reply::Error(_)) {
            let takes = matches!(op, Op::FetchLocked { .. } | Op::Append { .. });
            let releases = op.unlocks() || matches!(op, Op::Remove { .. });
            *store.held.entry(client).or_default() += i64::from(takes) - i64::from(releases);
        }
        self.bypassed += 1;
        self.answer(id, &reply);
        self.inspect(life);
    }

    fn answer(&mut self, id: u64, reply: &Reply) {
        let waited = self.nanos() - self.operation(id).start;
        let errand = &mut self.errands[id as usize];
        let Ask { timeout_ms, wait_ms, .. } = errand.ask;
        match reply {
            Reply::Fetched { image, .. } | Reply::Locked(image) => errand.rsn = image.rsn,
            Reply::Error(failure) => errand.status = Some(failure.status),
            _ => {}
        }
        let patience = match errand.status {
            Some(Status::TIMEOUT) if errand.ask.rsn.is_none() => timeout_ms,
            Some(Status::TIMEOUT | Status::CONFLICT) => wait_ms,
            _ => 0,
        };
        // The clock that timed it may be 2% fast.
        let is_early = waited < u64::from(patience) * 980_000 && !errand.cancelled;
        assert!(!is_early, "#{id} gave up after {waited} ns: {reply:?}");
        self.connections[errand.client.0].pending.retain(|&other| other != id);
        self.end(id, outcome(reply));
    }

    fn end(&mut self, id: u64, outcome: Outcome) {
        let Errand { client, status, .. } = self.errands[id as usize];
        tracing::debug!("client {} ends #{id}: {outcome:?} {status:?}", client.0);
        let end = self.nanos();
        let operation = &mut self.history.operations[id as usize];
        (operation.end, operation.outcome) = (end, outcome);
        self.tell(News::Ended(client, id));
    }

    fn leave_shard(&mut self, id: u64) -> Option<(View, Time)> {
        let seen = self.errands[id as usize].inside.take()?;
        let (errand, key) = (&self.errands[id as usize], self.operation(id).key as usize);
        let life = self.life(errand.client);
        self.lives[life].core.store_mut().vacate(&errand.name.key());
        self.latches.retain(|&latch| latch != (life, key));
        Some(seen)
    }

    fn glance(&self, life: usize) -> (View, Time) {
        (self.lives[life].core.store().view, self.clock(life))
    }

    fn op(&self, id: u64) -> Op {
        self.errands[id as usize].ask.op(id, |earlier| self.errands[earlier as usize].ask)
    }

    fn life(&self, client: Client) -> usize {
        self.connections[client.0].life
    }

    fn identity(&self, client: Client) -> history::Client {
        let life = self.lives[self.life(client)].peer.incarnation.0;
        history::Client { life, serial: client.0 as u64 }
    }
}

/// A release has the REQID of its lock.
fn ticket(id: u64, ask: &Ask) -> u32 {
    ask.under.unwrap_or(id) as u32
}

/// The answer that a verdict of the bypass comes to, unless the daemon can do better.
fn reply(verdict: Verdict, ask: &Ask) -> Option<Reply> {
    let failure = match verdict {
        Verdict::Read(image) => return Some(Reply::Locked(image.copied())),
        Verdict::Done(rsn) => return Some(Reply::Stored(rsn)),
        Verdict::Refused(status, _) => status.into(),
        Verdict::Blocked(_) if ask.wait_ms > 0 => return None,
        Verdict::Blocked(Blocker::Lock(_)) if ask.timeout_ms > 0 => return None,
        Verdict::Blocked(Blocker::Conflict(piece)) => {
            Failure { obstacle: Pieces::pack(piece).into(), ..Status::CONFLICT.into() }
        }
        Verdict::Blocked(_) => Status::TIMEOUT.into(),
    };
    Some(Reply::Error(failure))
}
