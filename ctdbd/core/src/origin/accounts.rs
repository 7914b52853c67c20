//! What each local client has in flight and holds, and the limits on that.
//!
//! Releases have an allowance of their own. So whatever else a client or its neighbours have in
//! flight, it can still give up what they wait for.

use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Failure, Reply, Status};
use ctdb_protocol::{ClientId, FastMap};

use super::call::Call;

/// The most bytes of keys and data that one client may have in flight, in each allowance.
const CLIENT_BYTES: usize = 128 << 20;
/// Above this many bytes in all clients' calls together, only releases are taken on.
const NODE_BYTES: usize = 1 << 30;
/// From this many calls on, a client may have only [`FEW_CALLS`] in flight beside its releases.
/// That bounds the passes that a recovery makes over them.
const NODE_CALLS: usize = 1 << 19;
const FEW_CALLS: usize = 16;

#[derive(Default)]
pub struct Accounts {
    clients: FastMap<ClientId, Account>,
    /// The bytes of keys and data in all calls, those that nobody awaits any more included.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Account {
    releases: InFlight,
    others: InFlight,
    /// How many more locks and pieces the client has taken through the daemon than it has released.
    pub held: i64,
}

#[derive(Default)]
struct InFlight {
    calls: usize,
    bytes: usize,
}

impl Account {
    fn allowance_of(&mut self, call: &Call) -> &mut InFlight {
        if call.releases() { &mut self.releases } else { &mut self.others }
    }
}

impl Accounts {
    /// Charges a call to its client, if the limits allow. The node has `calls` under way already.
    pub fn charge(&mut self, call: &Call, calls: usize) -> Result<(), Failure> {
        let used = self.clients.entry(call.route.client).or_default().allowance_of(call);
        let why = if used.calls >= MAX_IN_FLIGHT {
            "a client may have 4,096 requests in flight, and as many releases"
        } else if used.bytes + call.bytes > CLIENT_BYTES {
            "a client may have 128 MiB of requests in flight, and as much of releases"
        } else if self.bytes + call.bytes > NODE_BYTES && !call.releases() {
            "a node's clients may have 1 GiB of requests in flight"
        } else if calls >= NODE_CALLS && used.calls >= FEW_CALLS && !call.releases() {
            "a client may have 16 requests in flight while its node has 524,288"
        } else {
            used.calls += 1;
            used.bytes += call.bytes;
            return Ok(());
        };
        Err(Failure::new(Status::OVERFLOW, why))
    }

    /// Takes an answered call off its client's account, and counts what it gained or released.
    pub fn settle(&mut self, call: &Call, reply: &Reply) {
        let Some(account) = self.clients.get_mut(&call.route.client) else { return };
        let used = account.allowance_of(call);
        used.calls -= 1;
        used.bytes -= call.bytes;
        if !matches!(reply, Reply::Error(_)) {
            account.held += i64::from(call.op.acquires()) - i64::from(call.releases());
        }
    }

    pub fn close(&mut self, client: ClientId) -> Account {
        self.clients.remove(&client).unwrap_or_default()
    }
}
