//! The released items of `ctdb_protocol::message`.

use std::fmt::Debug;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::message::{
    Body, Entry, Failure, Message, Op, Recovery, Reply, Request, Route, Session, Status, Upkeep,
    Welcome,
};
use ctdb_protocol::wire::DecodeError;
use ctdb_protocol::{ClientId, ConditionId, DbId, Image, Rsn, Time, Vnn};

released! {
    enum Body {
        Request(Request), Reply(Reply), Cancel { key: Bytes },
        RequestDmaster { dmaster: Vnn, key: Bytes, image: Image }, Upkeep(Upkeep),
        Recovery(Recovery), Session(Session), Unknown(u32),
    }
    traits Body: Clone, Debug, Eq, Send, Sync;

    struct Entry<Bytes> { db: DbId, key: Bytes, about: Bytes }
    traits Entry<Bytes>: Clone, Debug, Eq, Send, Sync;

    struct Failure { status: Status, message: String, obstacle: Bytes }
    traits Failure: Clone, Debug, Eq, From<Status>, Send, Sync;
    impl Failure {
        fn new(Status, String) -> Self;
    }

    struct Message { db: DbId, dest: Vnn, src: Vnn, reqid: u32, body: Body }
    traits Message: Clone, Debug, Eq, Send, Sync;
    impl Message {
        fn local(DbId, u32, Body) -> Self;
        fn decode(Bytes) -> Result<Self, DecodeError>;
        fn reqid_of(&[u8]) -> Option<u32>;
        fn encode(&Self, &mut BytesMut);
    }

    enum Op<Bytes> {
        Fetch { after: Option<Rsn> }, FetchLocked { lock_ms: u32, after: Option<Rsn> },
        StoreUnlock { value: Option<Bytes> }, Unlock, Store { value: Bytes }, Delete,
        Append { condition: ConditionId, data: Bytes, checked_at: Option<Rsn> },
        Remove { condition: ConditionId, data: Bytes, piece: Option<u32> },
    }
    traits Op<Bytes>: Clone, Debug, Eq, Send, Sync;
    impl Op<Bytes> {
        fn map(&Self, fn(&Bytes) -> u8) -> Op<u8>;
        fn unlocks(&Self) -> bool;
    }

    enum Recovery {
        Frozen { generation: u64, floor: Rsn, map: Bytes }, Claims(Vec<Entry<()>>),
        Offers(Vec<Entry<Image>>), Offered(Vec<Entry<()>>), Stored, Recovered(Vec<Entry<Rsn>>),
    }
    traits Recovery: Clone, Debug, Eq, Send, Sync;

    enum Reply {
        Fetched { image: Image, lent: bool }, Locked(Image), Stored(Rsn), Unlocked, Deleted(Rsn),
        Appended(Image), Removed, Redirect(Vnn), Dmaster { image: Image, stay_ms: u32 }, Parked,
        Error(Failure),
    }
    traits Reply: Clone, Debug, Eq, Send, Sync;

    struct Request { key: Bytes, op: Op, timeout_ms: u32, wait_ms: u32, route: Route }
    traits Request: Clone, Debug, Eq, Send, Sync;

    struct Route { client: ClientId, ticket: u32, hops: u8, known: Rsn, in_doubt: bool, full: bool }
    traits Route: Copy, Debug, Default, Eq, Send, Sync;

    enum Session {
        Hello { version: u32 }, Welcome(Welcome), Attach(String), Attached, Admin(Bytes),
        AdminReply(Bytes), Persistent(Bytes),
    }
    traits Session: Clone, Debug, Eq, Send, Sync;

    struct Status(u32);
    traits Status: Copy, Debug, Eq, Send, Sync;
    impl Status {
        const NOT_DMASTER: Self;
        const VNN_MAP: Self;
        const INTERNAL_ERROR: Self;
        const NO_MEMORY: Self;
        const TIMEOUT: Self;
        const NOT_LOCKED: Self;
        const CONFLICT: Self;
        const NOT_HELD: Self;
        const INVALID: Self;
        const TOO_LARGE: Self;
        const UNKNOWN_CONDITION: Self;
        const CANCELLED: Self;
        const UNAVAILABLE: Self;
        const OUTCOME_UNKNOWN: Self;
        const OVERFLOW: Self;
        const DENIED: Self;
        const UNMET: Self;
    }

    enum Upkeep {
        Revoke(Bytes), Revoked { key: Bytes, used: bool }, Forget(Vec<Entry<Rsn>>),
        Forgotten(Vec<u32>), Purge(Vec<Entry<Rsn>>),
    }
    traits Upkeep: Clone, Debug, Eq, Send, Sync;

    struct Welcome {
        version: u32, client: ClientId, now: Time, layout: u32, seat: u32, ltdb: Bytes,
        persistent: Vec<DbId>,
    }
    traits Welcome: Clone, Debug, Eq, Send, Sync;
}
