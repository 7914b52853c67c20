//! What each local client has in flight and holds, and the limits on that.

use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Failure, Op, Reply, Status};
use ctdb_protocol::{ClientId, FastMap};

use super::call::Call;

/// The most bytes of keys and data that one client may have in flight.
const CLIENT_BYTES: usize = 128 << 20;
/// The most such bytes of all clients together.
const NODE_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct Accounts {
    clients: FastMap<ClientId, Account>,
    /// The bytes of keys and data in all calls, those that nobody awaits any more included.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Account {
    pub calls: usize,
    bytes: usize,
    /// How many more locks and pieces the client has taken through the daemon than it has released.
    pub held: i64,
}

impl Accounts {
    /// Charges a call to its client, if the limits allow.
    pub fn charge(&mut self, call: &Call) -> Result<(), Failure> {
        let account = self.clients.entry(call.route.client).or_default();
        let why = if account.calls >= MAX_IN_FLIGHT {
            "a client may have 4,096 requests in flight"
        } else if account.bytes + call.bytes > CLIENT_BYTES {
            "a client may have 128 MiB of requests in flight"
        } else if self.bytes + call.bytes > NODE_BYTES {
            "a node's clients may have 1 GiB of requests in flight"
        } else {
            account.calls += 1;
            account.bytes += call.bytes;
            return Ok(());
        };
        Err(Failure::new(Status::OVERFLOW, why))
    }

    /// Takes an answered call off its client's account, and counts what it gained or released.
    pub fn settle(&mut self, call: &Call, reply: &Reply) {
        let Some(account) = self.clients.get_mut(&call.route.client) else { return };
        account.calls -= 1;
        account.bytes -= call.bytes;
        if !matches!(reply, Reply::Error(_)) {
            let taken = matches!(call.op, Op::FetchLocked { .. } | Op::Append { .. });
            let released = call.op.unlocks() || matches!(call.op, Op::Remove { .. });
            account.held += i64::from(taken) - i64::from(released);
        }
    }

    pub fn close(&mut self, client: ClientId) -> Account {
        self.clients.remove(&client).unwrap_or_default()
    }
}
