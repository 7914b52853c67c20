//! The released items of `ltdb::shared`.

use std::fmt::{Debug, Display};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ctdb_protocol::{ClientId, Time};
use ltdb::shared::{
    Bypass, Cause, Error, Geometry, Incident, LAYOUT, PATIENCE, SEATS, SharedStore, Usage, now,
};
use ltdb::{Call, Key, Store, Verdict, View};

use crate::declare::Stub;

released! {
    const LAYOUT: u32;
    const PATIENCE: Duration;
    const SEATS: usize;
    fn now() -> Time;

    traits Bypass: Debug, Send, Sync;
    impl Bypass {
        fn open(&Path, u32, ClientId) -> Result<Self, Error>;
        fn view(&Self) -> View;
        fn run(&Self, &Key<'_>, &Call<'_>, &Stub, fn(Verdict<'_>) -> u8) -> Option<u8>;
    }

    enum Cause { Killed, Stopped }
    traits Cause: Copy, Debug, Eq, Send, Sync;

    open enum Error {
        Io { action: &'static str, path: PathBuf, cause: io::Error }, Geometry(Geometry),
        Layout(PathBuf), Lmdb(i32, i32), Seat(u32),
    }
    traits Error: std::error::Error, Send, Sync;

    struct Geometry { shards: usize, shard_bytes: usize }
    traits Geometry: Copy, Debug, Eq, Default, Send, Sync;

    struct Incident { client: ClientId, shard: usize, cause: Cause }
    traits Incident: Copy, Debug, Eq, Display, Send, Sync;

    traits SharedStore: Store, Debug, Send;
    impl SharedStore {
        fn create(&Path, Geometry, Option<u32>) -> Result<Self, Error>;
        fn seat(&mut Self, ClientId) -> Option<u32>;
        fn died(&mut Self, ClientId);
        fn maintain(&mut Self, Time) -> Option<Time>;
        fn poll_incident(&mut Self) -> Option<Incident>;
        fn usage(&Self) -> Usage;
        fn is_ramdisk(&Self) -> bool;
    }

    struct Usage { records: u64, bytes: u64, bypass_reads: u64, bypass_writes: u64 }
    traits Usage: Copy, Debug, Default, Eq, Send, Sync;
}
