//! What a simulated client asks for, and its translation to and from the protocol.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Op, Reply, Status};
use ctdb_protocol::{ConditionId, DbId, Image, KeyHash, Pieces, Rsn};
use ltdb::Key;
use ltdb::condition::{Conditions, Judgement};

use crate::history::{Action, Outcome, Rule};

/// A rule that admits every piece.
pub const ALWAYS: Rule = rule_of(ConditionId::ALWAYS);
/// A rule that admits one piece.
pub const MUTEX: Rule = rule_of(ConditionId::at_most(1));
/// A rule that admits two pieces.
pub const PAIR: Rule = rule_of(ConditionId::at_most(2));
/// A mutex that is not built in, but that the daemons have too.
pub const PLUG_IN: Rule = rule_of(ConditionId(1));
/// A mutex that only the clients have.
pub const PRIVATE: Rule = rule_of(ConditionId(2));

pub(super) const fn rule_of(id: ConditionId) -> Rule {
    let limit = match id.limit() {
        Some(limit) => limit,
        None if id.0 == ConditionId::ALWAYS.0 => u16::MAX,
        None => 1,
    };
    Rule { class: id.0, limit }
}

/// The custom conditions whose ids are at most this rule's. Each is a mutex.
pub(super) struct CustomConditions(pub Rule);

impl Conditions for CustomConditions {
    fn judge(&self, _: DbId, id: ConditionId, record: Image<&[u8]>, _: &[u8]) -> Judgement {
        match record.pieces().position(|piece| piece.condition == id) {
            _ if id.0 > self.0.class => Judgement::Unknown,
            None => Judgement::Admit,
            obstacle => Judgement::Refuse(obstacle),
        }
    }
}

/// The database and the key that a scenario's key number stands for.
#[derive(Clone)]
pub struct RecordKey {
    pub(super) db: DbId,
    pub(super) bytes: Bytes,
    hash: KeyHash,
}

impl RecordKey {
    /// The key with this number. An even number and the next are the same bytes in two databases.
    pub fn of(key: usize) -> Self {
        let (db, bytes) = (DbId(1 + key as u64 % 2), Bytes::from(format!("key{}", key / 2)));
        Self { db, hash: KeyHash::of(db, &bytes), bytes }
    }

    /// The key in the form that a store takes.
    pub fn borrowed(&self) -> Key<'_> {
        Key { db: self.db, bytes: &self.bytes, hash: self.hash }
    }
}

/// One request, and how it is made.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// What to do.
    pub action: Action,
    /// The lock that the request needs and releases.
    pub under: Option<u64>,
    /// For a read: wait until the RSN is no longer this. For an append under a lock: the RSN at
    /// which the client found that its condition held.
    pub rsn: Option<Rsn>,
    /// REQTIMEOUT.
    pub timeout_ms: u32,
    /// How long to wait for the condition, or for a change.
    pub wait_ms: u32,
    /// The size of the value or piece, beyond its id.
    pub padding: usize,
    /// Whether to go straight to the daemon.
    pub by_socket: bool,
    /// How long the client stalls inside the bypass, after it has read the view and the clock.
    pub stall: Duration,
}

impl From<Action> for Request {
    fn from(action: Action) -> Self {
        let (under, rsn, stall) = (None, None, Duration::ZERO);
        let (timeout_ms, wait_ms, padding, by_socket) = (10_000, 0, 0, false);
        Self { action, under, rsn, timeout_ms, wait_ms, padding, by_socket, stall }
    }
}

impl Request {
    /// An action that needs and releases `lock`.
    pub fn under(lock: u64, action: Action) -> Self {
        Self { under: Some(lock), ..action.into() }
    }

    /// An append that waits until its rule admits it.
    pub fn waiting(rule: Rule) -> Self {
        Self { wait_ms: 20_000, ..Action::Append(rule).into() }
    }

    /// The REQID of the operation `id`. The release of a lock has the REQID of that lock.
    pub(super) fn reqid(&self, id: u64) -> u32 {
        self.under.unwrap_or(id) as u32
    }

    /// The protocol's form of the operation `id`. A remove looks its append up with `earlier`.
    pub(super) fn op(&self, id: u64, earlier: impl Fn(u64) -> Self) -> Op {
        let data = || payload(id, self.padding);
        match (self.action, self.under) {
            (Action::Fetch, _) => Op::Fetch { after: self.rsn },
            (Action::Lock(lock_ms), _) => Op::FetchLocked { lock_ms, after: self.rsn },
            (Action::Unlock, _) => Op::Unlock,
            (Action::Store, None) => Op::Store { value: data() },
            (Action::Store, Some(_)) => Op::StoreUnlock { value: Some(data()) },
            (Action::Delete, None) => Op::Delete,
            (Action::Delete, Some(_)) => Op::StoreUnlock { value: None },
            (Action::Append(rule), _) => Op::Append {
                condition: ConditionId(rule.class),
                data: data(),
                checked_at: self.rsn,
            },
            (Action::Remove(piece), _) => {
                let Self { action: Action::Append(rule), padding, .. } = earlier(piece) else {
                    panic!("operation {piece} is no append");
                };
                let (condition, data) = (ConditionId(rule.class), payload(piece, padding));
                Op::Remove { condition, data, piece: None }
            }
        }
    }
}

/// The value or piece that the operation `id` writes.
fn payload(id: u64, padding: usize) -> Bytes {
    let mut bytes = format!("#{id};").into_bytes();
    bytes.resize(bytes.len() + padding, b'.');
    bytes.into()
}

/// The operation that wrote a value or piece.
pub fn writer_of(payload: &[u8]) -> u64 {
    let digits = payload[1..].iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |id, digit| id * 10 + u64::from(digit - b'0'))
}

/// What a reply means for the history.
pub(super) fn outcome_of(reply: &Reply) -> Outcome {
    match reply {
        Reply::Fetched { image, .. } | Reply::Locked(image) => Outcome::Read {
            value: image.value.as_deref().map(writer_of),
            pieces: image.pieces().map(|piece| writer_of(piece.data)).collect(),
        },
        Reply::Stored(_) | Reply::Deleted(_) | Reply::Unlocked => Outcome::Done,
        Reply::Appended(_) | Reply::Removed => Outcome::Done,
        Reply::Error(failure) => match failure.status {
            Status::CONFLICT => Outcome::Conflict(
                Pieces(&failure.obstacle).next().map(|piece| writer_of(piece.data)),
            ),
            Status::NOT_HELD => Outcome::NotHeld,
            Status::NOT_LOCKED => Outcome::NotLocked,
            Status::OUTCOME_UNKNOWN => Outcome::Unknown,
            Status::TIMEOUT | Status::CANCELLED | Status::NO_MEMORY => Outcome::Refused,
            Status::UNKNOWN_CONDITION | Status::UNAVAILABLE => Outcome::Refused,
            _ => panic!("a client got {failure:?}"),
        },
        _ => panic!("a client got {reply:?}"),
    }
}
