//! The released items of `ctdbd::persistent`.

use std::fmt::Debug;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure};
use ctdb_protocol::persistent::{Ask, Wire};
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Peer, Time};
use ctdbd::persistent::format::{Forced, Ledger, Position, Transaction, User};
use ctdbd::persistent::report::Standing;
use ctdbd::persistent::{
    Asker, Event, Feed, Letter, Note, Output, Pull, Replica, Settings, check, remembered,
};

use crate::declare::Stub;

released! {
    fn check(Asker, &Ask) -> Result<(), Failure>;
    fn remembered(&mut Stub) -> Ledger;

    struct Asker { client: ClientId, user: User, db: DbId, reqid: u32, ticket: u64 }
    traits Asker: Copy, Debug, Send, Sync;

    enum Event {
        Life(Peer), Generation { generation: u64, members: NodeSet, listed: NodeSet },
        Marks { forced: Vec<Forced>, rewound: bool }, Marked(u64, Result<(), String>),
        Note { from: NodeId, generation: u64, round: u64, note: Note }, Ask(Asker, Ask),
        Cancel(ClientId, u32), Gone(ClientId), Fed(Result<(String, Feed), String>),
    }
    traits Event: Debug, Send, Sync;

    struct Feed { supply: _, newest: u64, age_ms: u64, is_member: bool }
    traits Feed: Clone, Debug, Eq, Wire, Send, Sync;

    enum Letter {
        Replica { generation: u64, round: u64, note: Note }, Names { names: Vec<DbId> },
        Claim { db: DbId }, Claimed { db: DbId, taken: bool }, Release { db: DbId },
    }
    traits Letter: Clone, Debug, Eq, Wire, Send, Sync;

    enum Note {
        Call, Report { report: _ }, Wait { why: String, nodes: NodeSet, brief: bool },
        Plan { plan: _ }, Ack, Commit, Submit { transaction: Transaction },
        Prepare { frame: Bytes }, Refuse { why: String }, Nudge { force: bool },
        Pull { pull: Pull }, Supply { supply: _ }, Finding { serial: u64, finding: _ }, Condemn,
        Slow { nodes: NodeSet },
    }
    traits Note: Clone, Debug, Eq, Wire, Send, Sync;

    enum Output {
        Reply(Asker, Body), Send(NodeId, Bytes), Names(Vec<DbId>), Mark(u64, Vec<Forced>),
        Pull { pull: Pull, next_peer: bool },
    }
    traits Output: Debug, Send, Sync;

    struct Pull {
        lineage: u64, applied: Position, head: Position, whole: bool, partial: Option<(_, u64)>,
    }
    traits Pull: Clone, Debug, Eq, Wire, Send, Sync;

    traits Replica<Stub, Stub>: Send, Sync;
    impl Replica<Stub, Stub> {
        fn standing(&Self, User) -> Standing;
        fn new(Peer, Stub, Stub, Settings, u64, Time) -> Self;
        fn me(&Self) -> Peer;
        fn handle(&mut Self, Time, Event);
        fn feed(&mut Self, Time, &Pull) -> Feed;
        fn work(&mut Self, Time) -> bool;
        fn stop(&mut Self);
        fn poll_timeout(&Self) -> Time;
        fn poll_output(&mut Self) -> Option<Output>;
        fn is_idle(&Self) -> bool;
    }

    struct Settings { log_bytes: u64, is_mirror: bool, is_kept: bool }
    traits Settings: Copy, Debug, Send, Sync;
}
