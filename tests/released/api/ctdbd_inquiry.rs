//! The released items of `ctdbd::inquiry`.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Duration;

use ctdb_protocol::ClientId;
use ctdbd::inquiry::{
    ANSWER_WITHIN, Blob, Contents, Count, Entry, HotKey, Location, MAX_KEYS, Page, Piece, Place,
    Question, Sighting, Version, Waiter, Whereabouts, Who,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

released! {
    const ANSWER_WITHIN: Duration;
    const MAX_KEYS: usize;

    struct Blob(Vec<u8>);
    traits Blob: Clone, Debug, Default, Ord, Hash, Serialize, DeserializeOwned, Send, Sync;
    impl Blob {
        fn json_len(&Self) -> usize;
    }

    struct Contents { rsn: u64, value: Option<Blob>, pieces: Vec<Piece> }
    traits Contents: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Count { db: u64, records: u64, bytes: u64 }
    traits Count: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Entry { key: Blob, sighting: Sighting }
    traits Entry: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct HotKey { db: u64, key: Blob, per_s: f64 }
    traits HotKey: Clone, Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Location {
        exists: bool, lmaster: u8, dmaster: u8, rsn: u64, laccessor: Option<u8>, lacount: u16,
        value_bytes: Option<usize>, locked_by: Option<Who>, read_copies: Vec<u8>,
        piece_count: usize, pieces: Vec<Piece>, waiter_count: usize, waiters: Vec<Waiter>,
    }
    traits Location: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Page<u8> { items: Vec<u8>, next: Option<Place> }
    traits Page<u8>: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Piece { who: Who, condition: u32, data: Blob }
    traits Piece: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Place { shard: usize, cursor: Blob }
    traits Place: Clone, Debug, Default, Eq, Serialize, DeserializeOwned, Send, Sync;

    open enum Question {
        Ping, Stats, Lease, HotKeys, Names, Count { generation: u64, from: Place },
        Versions { generation: u64, from: Place },
        List { generation: u64, from: Place, db: u64, contents: bool },
        Inspect { generation: u64, keys: Vec<Blob>, db: u64, contents: bool },
        Locate { generation: u64, db: u64, key: Blob },
    }
    traits Question: Clone, Debug, Eq, Serialize, DeserializeOwned, Send, Sync;

    enum Sighting { Elsewhere(u8), Missing, Withheld, Whole(Contents) }
    traits Sighting: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Version { db: u64, key: Blob, rsn: u64 }
    traits Version: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Waiter { who: Who, wants: String, piece: Option<Piece> }
    traits Waiter: Debug, Serialize, DeserializeOwned, Send, Sync;

    enum Whereabouts { Elsewhere(u8), Here(Box<Location>) }
    traits Whereabouts: Debug, Serialize, DeserializeOwned, Send, Sync;

    struct Who { node: u8, pid: u32 }
    traits Who: Copy, Debug, Serialize, DeserializeOwned, From<ClientId>, Send, Sync;
}
