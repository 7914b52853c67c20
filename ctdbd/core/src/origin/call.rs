//! One request of a local client, from when it is made until it is answered.

use std::time::Duration;

use ctdb_protocol::data::Update;
use ctdb_protocol::message::{Failure, Op, Request, Route, Status};
use ctdb_protocol::{ClientId, Peer, Rsn, Time, Vnn};

use crate::key::OwnedKey;

/// How long a request waits for its node to serve, beyond its own timeouts.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(30);
/// The LCKTIMEOUT of the lock that a store takes on another node.
const STORE_LOCK_MS: u32 = 60_000;

pub struct Call {
    pub key: OwnedKey,
    pub op: Op,
    pub route: Route,
    pub stage: Stage,
    /// Whether the call waits at its DMASTER.
    pub is_parked: bool,
    /// The call's neighbours among the parked calls of its key, or among the others.
    pub previous: Option<u32>,
    pub next: Option<u32>,
    /// Where the call was last redirected to. The cache of locations may forget that during a
    /// backoff.
    pub redirect: Option<Vnn>,
    /// Whether a store has locked its record on another node, or a remove has dropped its piece
    /// from the shadow copy. Such a call must be finished.
    pub begun: bool,
    /// What it means if a remove finds no piece.
    pub absence: Absence,
    /// Whether the call is an undo, which succeeds even if there is nothing to take back.
    pub undoes: bool,
    /// Whether the client has asked not to wait any longer.
    pub withdrawn: bool,
    /// Whether nobody awaits the answer, so that whatever the call gains is to be released.
    pub orphan: bool,
    /// Whether this is the node's own fetch, to bring a shadow copy up to date.
    pub is_refresh: bool,
    /// The size of the key and the data, which counts against the client's limit.
    pub bytes: usize,
    made: Time,
    timeout: Duration,
    wait: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The call waits its turn, or for the node to serve.
    Unsent,
    /// The call was redirected too often, or found the files busy, and pauses before it goes on.
    BackingOff,
    /// The call is on its way to the given node, or waits there.
    Sent(Peer),
}

/// Why the piece that a remove has begun on is not in its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Absence {
    /// A store or a delete came first.
    Replaced,
    /// Either the record was replaced, or a node that is now lost had removed the piece.
    Unknown,
    /// The record was not yet replaced at a recovery, so the remove counts as having come first.
    Removed,
}

impl Call {
    pub fn new(key: OwnedKey, client: ClientId, ticket: u32, op: Op, now: Time) -> Self {
        let data = match &op {
            Op::Store { value: data }
            | Op::StoreUnlock { value: Some(data) }
            | Op::Append { data, .. }
            | Op::Remove { data, .. } => data.len(),
            _ => 0,
        };
        Self {
            bytes: key.bytes.len() + data,
            key,
            op,
            route: Route { client, ticket, ..Route::default() },
            stage: Stage::Unsent,
            is_parked: false,
            previous: None,
            next: None,
            redirect: None,
            begun: false,
            absence: Absence::Replaced,
            undoes: false,
            withdrawn: false,
            orphan: false,
            is_refresh: false,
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
        Request { key: self.key.bytes.clone(), op, timeout_ms, wait_ms, route: self.route }
    }

    /// Whether the call replaces the record, and so leaves no piece that would prove it done.
    pub fn replaces(&self) -> bool {
        match self.op {
            Op::StoreUnlock { .. } | Op::Delete => true,
            Op::Store { .. } => self.begun,
            _ => self.op.is_update(),
        }
    }

    /// Whether the call is a remove that has begun, and whose client awaits the answer.
    pub fn is_removing(&self) -> bool {
        matches!(self.op, Op::Remove { .. }) && self.begun && !self.orphan
    }

    /// Whether the call gives up a lock or a piece.
    pub fn releases(&self) -> bool {
        self.op.unlocks() || matches!(self.op, Op::Remove { .. })
    }

    /// The value that the call stores.
    pub fn value(&self) -> Option<&[u8]> {
        match (&self.op, Update::of(&self.op)) {
            (Op::Store { value } | Op::StoreUnlock { value: Some(value) }, _) => Some(value),
            (_, Some(Update::Put(_, value))) => value,
            _ => None,
        }
    }

    /// Whether the call is withdrawn, and can end without a word to any other node.
    pub fn can_be_dropped(&self) -> bool {
        self.withdrawn && self.has_left_no_trace()
    }

    /// Whether forgetting the call would leave nothing held or half done.
    fn has_left_no_trace(&self) -> bool {
        let sent = matches!(self.stage, Stage::Sent(_));
        !(sent || self.releases() || self.begun || self.route.in_doubt)
    }

    /// The error for a call that has waited too long for the cluster to serve.
    pub fn overdue(&self, now: Time) -> Option<Failure> {
        if self.orphan || now < self.made + self.timeout.max(self.wait) + SERVICE_TIMEOUT {
            return None;
        }
        // The call goes on as an orphan. Any other kind is then undone, or changes nothing.
        let lasting = matches!(self.op, Op::Store { .. } | Op::Remove { .. }) || self.replaces();
        let status = if lasting && !self.has_left_no_trace() {
            Status::OUTCOME_UNKNOWN
        } else {
            Status::UNAVAILABLE
        };
        Some(Failure::new(status, "the cluster has not served for 30 s: see `ctdb status`"))
    }
}

/// A lock that a local client holds on another node's record.
pub struct RemoteLock {
    pub key: OwnedKey,
    /// The REQID that took the lock, which its release must have too.
    pub reqid: u32,
    /// The record's base when the lock was taken.
    pub base: Rsn,
    /// When the lock has surely expired.
    pub expired: Time,
}
