//! Targets for the messages about persistent databases.

use std::fmt::Debug;

use bytes::Bytes;
use ctdb_protocol::persistent::{
    Change, Forced, Grant, Location, PersistentReply, PersistentRequest, Rights, Step, Wire,
};
use ctdb_protocol::{DbId, Incarnation, NodeId, NodeSet};
use ctdb_replica::format::{Ledger, Origin, Position, Term, Transaction, User};
use ctdb_replica::{MirrorReply, PeerMessage, Pull, ReplicaMessage};

/// The most that a value grows when the fields that earlier releases lack are written too.
const ADDED_FIELDS: usize = 8;

/// What a client and its daemon send each other survives a round trip.
pub fn persistent_client(input: &[u8]) -> bool {
    round_trips::<PersistentRequest>(input) | round_trips::<PersistentReply>(input)
}

/// What members and mirrors send each other survives a round trip.
pub fn persistent_peer(input: &[u8]) -> bool {
    round_trips::<PeerMessage>(input)
        | round_trips::<Pull>(input)
        | round_trips::<MirrorReply>(input)
}

/// Returns whether `input` decodes. If so, the value must encode to as much, and decode again.
pub fn round_trips<T: Wire + Debug + PartialEq>(input: &[u8]) -> bool {
    let Ok(value) = T::from_bytes(Bytes::copy_from_slice(input)) else { return false };
    let encoded = value.to_bytes();
    assert!(encoded.len() <= input.len() + ADDED_FIELDS);
    assert_eq!(T::from_bytes(encoded), Ok(value));
    true
}

pub fn client_corpus() -> Vec<Vec<u8>> {
    let commits =
        transactions().into_iter().map(|it| PersistentRequest::Commit { change: it.change });
    let requests = commits.chain([
        PersistentRequest::Fetch { key: "key".into(), after: Some(4), wait_ms: 100 },
        PersistentRequest::Locate,
        PersistentRequest::Status,
        PersistentRequest::Export { first: true },
        PersistentRequest::Checkpoint,
        PersistentRequest::Force,
        PersistentRequest::Discard,
    ]);
    let location =
        Location { layout: 1, board: "/b".into(), file: "/f".into(), slot: 2, serial: 3 };
    let replies = [
        PersistentReply::Attached,
        PersistentReply::Located { location },
        PersistentReply::Report { json: "{}".into() },
        PersistentReply::Part { bytes: "part".into(), last: true },
        PersistentReply::Done,
    ];
    requests.map(encode).chain(replies.map(encode)).collect()
}

/// Makes a value of a type that `ctdb_replica` does not export, from its fields in order. A variant
/// starts with its tag.
macro_rules! from_fields {
    ($($tag:literal =>)? [$($field:expr),*]) => {{
        let mut out = vec![$($tag)?];
        ctdb_protocol::persistent::sized(&mut out, |_out| { $($field.put(_out);)* });
        Wire::from_bytes(out.into()).expect("the corpus lists the type's fields")
    }};
}
pub(crate) use from_fields;

pub fn peer_corpus() -> Vec<Vec<u8>> {
    let (db, node, nodes) = (DbId(1), NodeId::default(), NodeSet(0b11));
    let (head, why) = (Position { number: 4, checksum: 5 }, || String::from("a reason"));
    let (frames, forced) = (|| Bytes::from("frames"), vec![Forced { term: 1, node, ledger: 2 }]);
    let pull = Pull { lineage: 1, applied: head, head, whole: false, partial: None };
    let entries = || from_fields!(1 => [frames(), 4u64]);
    let report = from_fields!([
        Some(ledger()),
        Some(head),
        false,
        true,
        false,
        false,
        1u32,
        forced,
        false,
        true
    ]);
    let plan = from_fields!([ledger().term, nodes, head, node, Some(why()), 1u32]);
    let messages = [
        ReplicaMessage::Call,
        ReplicaMessage::Report { report },
        ReplicaMessage::Wait { why: why(), nodes, brief: true },
        ReplicaMessage::Plan { plan },
        ReplicaMessage::Ack,
        ReplicaMessage::Commit,
        ReplicaMessage::Submit { transaction: transactions().remove(0) },
        ReplicaMessage::Prepare { frame: frames() },
        ReplicaMessage::Refuse { why: why() },
        ReplicaMessage::Nudge { force: true },
        ReplicaMessage::Pull { pull: pull.clone() },
        ReplicaMessage::Supply { supply: entries() },
        ReplicaMessage::Supply { supply: from_fields!(4 => [why()]) },
        ReplicaMessage::Finding { serial: 1, finding: from_fields!([4u64, 5u64, Some(why())]) },
        ReplicaMessage::Condemn,
        ReplicaMessage::Slow { nodes },
    ]
    .map(|note| PeerMessage::Replica { generation: 2, round: 1, note });
    let about_names = [
        PeerMessage::Names { names: vec![db, DbId(2)] },
        PeerMessage::Claim { db },
        PeerMessage::Claimed { db, taken: true },
        PeerMessage::Release { db },
    ];
    let reply = MirrorReply { supply: entries(), newest: 4, age_ms: 0, is_member: true };
    messages
        .into_iter()
        .chain(about_names)
        .map(encode)
        .chain([encode(pull), encode(reply)])
        .collect()
}

/// A transaction for each kind of change.
pub fn transactions() -> Vec<Transaction> {
    let steps = vec![
        Step::Expect { key: "a".into(), value: None },
        Step::ExpectVersion { key: "b".into(), version: 3 },
        Step::Set { key: "a".into(), value: Some("value".into()) },
    ];
    let changes = [
        Change::Write { steps },
        Change::Create { name: "users".into() },
        Change::Grant { grant: Grant { user: 1000, rights: Rights::READ } },
        Change::Draft { target: DbId(2) },
        Change::Adopt { checksum: 6 },
        Change::Verify,
    ];
    let origin = Origin { node: NodeId::default(), life: Incarnation(1), serial: 2 };
    let user = User { id: 0, is_admin: true };
    changes.map(|change| Transaction { origin, user, db: DbId::of("users"), change }).into()
}

pub fn ledger() -> Ledger {
    let term = Term { number: 1 << 32, lineage: 3, members: vec![(NodeId::default(), 4)] };
    Ledger { id: 4, term, names: vec![DbId(1)], ..Ledger::default() }
}

pub fn encode(value: impl Wire) -> Vec<u8> {
    value.to_bytes().into()
}
