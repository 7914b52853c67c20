//! One request of a local client, from when it is made until it is answered.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Op, Request, Route, Status};
use ctdb_protocol::{ClientId, Peer, Rsn, Time, Vnn};

use crate::name::Name;

/// How long a request waits for its node to serve, beyond its own timeouts.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// The LCKTIMEOUT of the lock that a store takes on another node.
const STORE_LOCK_MS: u32 = 60_000;

pub struct Call {
    pub name: Name,
    /// What the client asked for, and how far it has come.
    pub op: Op,
    pub route: Route,
    pub stage: Stage,
    /// Where it was last redirected to. The cache of locations may forget that while it rests.
    pub redirect: Option<Vnn>,
    /// Whether a store has locked its record on another node, or a remove has dropped its note.
    pub begun: bool,
    /// What it means if a remove finds no piece.
    pub absence: Absence,
    /// Whether the client has asked not to wait any longer.
    pub withdrawn: bool,
    /// Whether nobody awaits the answer, so that whatever the call gains is to be released.
    pub orphan: bool,
    /// What it counts against its client's limit, in bytes.
    pub weight: usize,
    made: Time,
    timeout: Duration,
    wait: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It waits its turn, or for the node to serve.
    Unsent,
    /// It was redirected too often, and pauses before it goes on.
    Resting,
    /// It is on its way to this node, or waits there.
    Sent(Peer),
}

/// Why the piece that a remove has begun on is not in its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Absence {
    /// A store or a delete came first.
    Replaced,
    /// That, or a node that is now lost had removed it.
    Unknown,
    /// The record was not yet replaced at a recovery, so the remove counts as having come first.
    Removed,
}

impl Call {
    pub fn new(name: Name, client: ClientId, ticket: u32, op: Op, now: Time) -> Self {
        let data = match &op {
            Op::Store { value: data }
            | Op::StoreUnlock { value: Some(data) }
            | Op::Append { data, .. }
            | Op::Remove { data, .. } => data.len(),
            _ => 0,
        };
        Self {
            weight: name.bytes.len() + data,
            name,
            op,
            route: Route { client, ticket, ..Route::default() },
            stage: Stage::Unsent,
            redirect: None,
            begun: false,
            absence: Absence::Replaced,
            withdrawn: false,
            orphan: false,
            made: now,
            timeout: Duration::ZERO,
            wait: Duration::ZERO,
        }
    }

    /// The same call, with REQTIMEOUT and a time to wait for its condition.
    pub fn waiting(self, timeout_ms: u32, wait_ms: u32) -> Self {
        let [timeout, wait] = [timeout_ms, wait_ms].map(|ms| Duration::from_millis(ms.into()));
        Self { timeout, wait, ..self }
    }

    /// The request to send now. A store on another node is a lock, and then a store and unlock, so
    /// that a recovery can tell whether it happened.
    pub fn request(&self, local: bool, now: Time) -> Request {
        let op = match &self.op {
            Op::Store { value } if self.begun => Op::StoreUnlock { value: Some(value.clone()) },
            Op::Store { .. } if !local => Op::FetchLocked { lock_ms: STORE_LOCK_MS, after: None },
            op => op.clone(),
        };
        let left = |span: Duration| {
            let left = if self.withdrawn { Duration::ZERO } else { (self.made + span) - now };
            left.as_micros().div_ceil(1000) as u32
        };
        let (timeout_ms, wait_ms) = (left(self.timeout), left(self.wait));
        Request { key: self.name.bytes.clone(), op, timeout_ms, wait_ms, route: self.route }
    }

    /// Whether it replaces the record, and so leaves nothing by which to know that it was done.
    pub fn replaces(&self) -> bool {
        match self.op {
            Op::StoreUnlock { .. } | Op::Delete => true,
            Op::Store { .. } => self.begun,
            _ => false,
        }
    }

    /// Whether it is a remove that has dropped its note, and whose client awaits the answer.
    pub fn is_removing(&self) -> bool {
        matches!(self.op, Op::Remove { .. }) && self.begun && !self.orphan
    }

    /// The value that it stores.
    pub fn value(&self) -> Option<&Bytes> {
        match &self.op {
            Op::Store { value } | Op::StoreUnlock { value: Some(value) } => Some(value),
            _ => None,
        }
    }

    /// Whether it is unwanted, and can be forgotten.
    pub fn is_void(&self) -> bool {
        self.withdrawn && self.is_traceless()
    }

    /// Whether forgetting it would leave nothing held or half done.
    fn is_traceless(&self) -> bool {
        let releases = self.op.unlocks() || matches!(self.op, Op::Remove { .. });
        let sent = matches!(self.stage, Stage::Sent(_));
        !(sent || releases || self.begun || self.route.in_doubt)
    }

    /// The error for a call that has waited beyond all patience.
    pub fn overdue(&self, now: Time) -> Option<Failure> {
        if self.orphan || now < self.made + self.timeout.max(self.wait) + PATIENCE {
            return None;
        }
        // Whatever else an orphan achieves is undone, or leaves no trace.
        let lasting = matches!(self.op, Op::Store { .. } | Op::Remove { .. }) || self.replaces();
        let status = if lasting && !self.is_traceless() {
            Status::OUTCOME_UNKNOWN
        } else {
            Status::UNAVAILABLE
        };
        Some(Failure::new(status, "the cluster has not served for 30 s: see `ctdb status`"))
    }
}

/// A lock that a local client holds on another node's record.
pub struct RemoteLock {
    pub name: Name,
    /// The REQID that took it, which its release must have too.
    pub reqid: u32,
    /// The record's base when it was taken.
    pub base: Rsn,
    /// When it has surely expired.
    pub expired: Time,
}
