//! What the daemon remembers of one Samba client: what it is, and what it waits for.

use bytes::Bytes;
use ctdb_core::Access;
use ctdb_protocol::message::{self, Body, Message, Op, Route};
use ctdb_protocol::{DbId, FastMap, NodeId};
use ctdb_replica::format::User;
use ctdb_samba::wire::Function;

use super::traversal::Traversal;
use crate::clients::Request;

/// While a client has this many requests under way, none of its packets is taken.
const MAX_PENDING: usize = 1024;

/// A request whose answer comes later. A `reqid` is the client's own number for it.
pub enum Pending {
    Call {
        reqid: u32,
        db: DbId,
        function: Function,
        key: Bytes,
    },
    Probe {
        reqid: u32,
    },
    /// An attach of a persistent database, or a commit to one. `None` if it wants no reply.
    Persistent {
        reqid: Option<u32>,
    },
    /// The traversal's next page of keys.
    Page,
    /// The value of one of the traversal's keys.
    Value(Bytes),
}

/// A message between clients that waits for room in a link.
pub struct Unsent {
    pub to: Option<NodeId>,
    pub topic: Bytes,
    pub payload: Bytes,
}

pub struct Session {
    pub user: User,
    /// Whether the client has registered its own pid, as each Samba process does on one of its
    /// connections. The process is fenced from then on.
    pub is_process: bool,
    pub traversal: Option<Traversal>,
    pub unsent: Option<Unsent>,
    /// The requests under way, by their *tickets*. Those are the daemon's own numbers, because a
    /// client may repeat its numbers.
    pending: FastMap<u32, Pending>,
    last_ticket: u32,
}

impl Session {
    pub fn new(user: User) -> Self {
        let pending = FastMap::default();
        Self { user, is_process: false, traversal: None, unsent: None, pending, last_ticket: 0 }
    }

    /// Whether the client's next packet has to wait.
    pub fn is_full(&self) -> bool {
        self.pending.len() >= MAX_PENDING || self.unsent.is_some()
    }

    /// Whether the client waits for the daemon.
    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty() || self.unsent.is_some()
    }

    /// Returns the ticket that the answer will have.
    pub fn begin(&mut self, pending: Pending) -> u32 {
        loop {
            self.last_ticket = self.last_ticket.wrapping_add(1);
            if !self.pending.contains_key(&self.last_ticket) {
                self.pending.insert(self.last_ticket, pending);
                return self.last_ticket;
            }
        }
    }

    pub fn finish(&mut self, ticket: u32) -> Option<Pending> {
        self.pending.remove(&ticket)
    }

    /// Begins the checkout that a call asks for.
    pub fn call(&mut self, reqid: u32, db: DbId, function: Function, key: Bytes) -> Request {
        let access = if function == Function::Migrate { Access::Write } else { Access::Read };
        let ticket = self.begin(Pending::Call { reqid, db, function, key: key.clone() });
        request(db, ticket, key, access.op())
    }

    /// Begins to fetch a value for the traversal. That leaves the record where it is checked out.
    pub fn fetch(&mut self, db: DbId, key: Bytes) -> Request {
        let ticket = self.begin(Pending::Value(key.clone()));
        request(db, ticket, key, Op::Fetch { after: None })
    }
}

fn request(db: DbId, ticket: u32, key: Bytes, op: Op) -> Request {
    let request = message::Request { key, op, timeout_ms: 0, wait_ms: 0, route: Route::default() };
    Request::Temporary(Message::local(db, ticket, Body::Request(request)))
}
