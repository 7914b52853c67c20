//! What a simulated client asks for.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::{ConditionId, DbId, Image, KeyHash, Rsn};
use ltdb::Key;
use ltdb::condition::{Conditions, Judgement};

use crate::history::{Action, Rule};

/// The names of the databases that hold the records.
pub(super) const DATABASES: [&str; 2] = ["even", "odd"];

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

/// The daemons' one custom condition, [`PLUG_IN`].
pub(super) struct PlugIn;

impl Conditions for PlugIn {
    fn judge(&self, _: DbId, id: ConditionId, record: Image<&[u8]>, _: &[u8]) -> Judgement {
        match record.pieces().position(|piece| piece.condition == id) {
            _ if id.0 != PLUG_IN.class => Judgement::Unknown,
            None => Judgement::Admit,
            obstacle => Judgement::Refuse(obstacle),
        }
    }
}

/// The database and the key that a scenario's key number stands for.
#[derive(Clone)]
pub struct RecordKey {
    /// The place of its database in [`DATABASES`].
    pub(super) database: usize,
    pub(super) db: DbId,
    pub(super) bytes: Bytes,
    hash: KeyHash,
}

impl RecordKey {
    /// The key with this number. An even number and the next are the same bytes in two databases.
    pub fn of(key: usize) -> Self {
        let (database, bytes) = (key % 2, Bytes::from(format!("key{}", key / 2)));
        let db = DbId::of(DATABASES[database]);
        Self { database, db, hash: KeyHash::of(db, &bytes), bytes }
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
    /// For a fetch: wait until the RSN is no longer this.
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
}

/// The value or piece that the operation `id` writes.
pub(super) fn payload(id: u64, padding: usize) -> Vec<u8> {
    let mut bytes = format!("#{id};").into_bytes();
    bytes.resize(bytes.len() + padding, b'.');
    bytes
}

/// The operation that wrote a value or piece.
pub fn writer_of(payload: &[u8]) -> u64 {
    let digits = payload[1..].iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |id, digit| id * 10 + u64::from(digit - b'0'))
}
