//! The released items of `ctdbd::persistent::format`.

use std::fmt::Debug;

use bytes::Bytes;
use ctdb_protocol::persistent::{Change, Grant, Rights, Wire};
use ctdb_protocol::{DbId, Incarnation, NodeId};
use ctdbd::persistent::disk::Fault;
use ctdbd::persistent::format::{
    Database, Entry, FRAME_HEAD, Forced, Frame, Item, Ledger, Origin, Position, ROUND_BITS, Record,
    Sealed, SnapshotCheck, Term, Transaction, User, VERSION,
};

released! {
    const FRAME_HEAD: usize;
    const ROUND_BITS: u32;
    const VERSION: u32;

    struct Database {
        id: DbId, name: String, target: Option<DbId>, grants: Vec<Grant>, records: u64,
        checksum: u64,
    }
    traits Database: Clone, Debug, Eq, Default, Wire, Send, Sync;
    impl Database {
        fn rights(&Self, User) -> Rights;
    }

    struct Entry { previous: Position, transactions: Vec<Transaction> }
    traits Entry: Clone, Debug, Eq, Wire, Send, Sync;

    struct Forced { term: u64, node: NodeId, ledger: u64 }
    traits Forced: Debug, Eq, Copy, Wire, Send, Sync;

    traits Frame: Clone, Debug, Eq, Send, Sync;
    impl Frame {
        fn len_of(&[u8]) -> Option<usize>;
        fn split(&mut Bytes) -> Result<Self, Fault>;
        fn bytes(&Self) -> &Bytes;
        fn item(&Self) -> Result<Item, Fault>;
    }

    enum Item {
        Header { version: u32, position: Position }, Database { database: Database },
        Records { records: Vec<Record> }, End { databases: u32 }, Entry { entry: Entry },
        Ledger { ledger: Ledger },
    }
    traits Item: Clone, Debug, Eq, Wire, Send, Sync;
    impl Item {
        fn header(Position) -> Self;
        fn into_header(Self) -> Result<Position, Fault>;
        fn frame(&Self) -> Frame;
    }

    struct Ledger {
        id: u64, edition: u64, term: Term, joined: u64, lineage: u64, floor: u64, names: Vec<DbId>,
    }
    traits Ledger: Clone, Debug, Eq, Default, Wire, Send, Sync;

    struct Origin { node: NodeId, life: Incarnation, serial: u64 }
    traits Origin: Debug, Copy, Ord, Wire, Send, Sync;

    struct Position { number: u64, checksum: u64 }
    traits Position: Debug, Eq, Copy, Default, Wire, Send, Sync;

    struct Record { key: Bytes, value: Bytes, version: u64 }
    traits Record: Clone, Debug, Eq, Wire, Send, Sync;

    struct Sealed { entry: Entry, frame: Frame }
    traits Sealed: Clone, Debug, Send, Sync;
    impl Sealed {
        fn new(Entry) -> Self;
        fn split(&mut Bytes) -> Result<Self, Fault>;
        fn position(&Self) -> Position;
    }

    struct SnapshotCheck { position: Option<Position>, db: DbId, is_complete: bool, .. }
    traits SnapshotCheck: Default, Send, Sync;
    impl SnapshotCheck {
        fn take(&mut Self, &Item) -> Result<(), Fault>;
    }

    struct Term { number: u64, lineage: u64, members: Vec<(NodeId, u64)> }
    traits Term: Clone, Debug, Eq, Default, Wire, Send, Sync;

    struct Transaction { origin: Origin, user: User, db: DbId, change: Change }
    traits Transaction: Clone, Debug, Eq, Wire, Send, Sync;

    struct User { id: u32, is_admin: bool }
    traits User: Debug, Eq, Copy, Wire, Send, Sync;
}
