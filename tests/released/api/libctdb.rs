//! The released items of `libctdb`.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::time::Duration;

use ctdb_protocol::DbId;
use ctdb_protocol::message::Body;
use ctdb_protocol::persistent::Ask;
use libctdb::{
    Builder, ByteRange, Client, Condition, Conflict, Database, Decision, Error, Event,
    LockedRecord, MAX_KEY, MAX_RECORD, Operation, Outcome, Piece, Queue, Record, Result, ShareMode,
    Stats, Transaction,
};

released! {
    const MAX_KEY: usize;
    const MAX_RECORD: usize;
    type Result<u8, u8> = std::result::Result<u8, u8>;

    traits Builder: Clone, Debug, Default, Send, Sync;
    impl Builder {
        fn socket(Self, PathBuf) -> Self;
        fn poll(Self, Duration) -> Self;
        fn bypass(Self, bool) -> Self;
        fn reconnect_timeout(Self, Duration) -> Self;
        fn silence_timeout(Self, Duration) -> Self;
        fn connect(Self) -> Result<Client>;
    }

    struct ByteRange { handle: u64, offset: u64, length: u64, exclusive: bool }
    traits ByteRange: Copy, Debug, Eq, Send, Sync;
    impl ByteRange {
        fn to_bytes(Self) -> [u8; 25];
        fn from_bytes(&[u8]) -> Option<Self>;
    }

    traits Client: Clone, Debug, Send, Sync;
    impl Client {
        fn connect() -> Result<Self>;
        fn connect_to(PathBuf) -> Result<Self>;
        fn builder() -> Builder;
        fn attach(&Self, &str) -> Result<Database>;
        fn create_persistent(&Self, &str) -> Result<Database>;
        fn commit_to(&Self, &str, &Transaction) -> Result<u64>;
        fn persistent(&Self, DbId, &Ask, Duration) -> Result<Body>;
        fn queue(&Self) -> Result<Queue>;
        fn on_recovery(&Self, fn(&Client));
        fn id(&Self) -> Result<u64>;
        fn stats(&Self) -> Stats;
        fn admin(&Self, &[u8], Duration) -> Result<Vec<u8>>;
    }

    traits Condition: Copy, Debug, Eq, Hash, Send, Sync;
    impl Condition {
        const ALWAYS: Self;
        const UNIQUE: Self;
        const SHARE_MODE: Self;
        const BYTE_RANGE: Self;
        fn at_most(u16) -> Self;
        fn custom(u32) -> Self;
        fn id(Self) -> u32;
    }

    traits Conflict: Clone, Eq, Debug, Display, Send, Sync;
    impl Conflict {
        fn piece(&Self) -> Option<Piece<'_>>;
    }

    traits Database: Clone, Debug, Send, Sync;
    impl Database {
        fn name(&Self) -> &str;
        fn is_persistent(&Self) -> bool;
        fn client(&Self) -> &Client;
        fn with_timeout(&Self, Duration) -> Self;
        fn with_lock_timeout(&Self, Duration) -> Self;
        fn with_wait(&Self, Duration) -> Self;
        fn fetch(&Self, &[u8]) -> Result<Record>;
        fn fetch_into(&Self, &[u8], &mut Record) -> Result<()>;
        fn watch(&Self, &[u8], u64, Duration) -> Result<Record>;
        fn fetch_locked(&Self, &[u8]) -> Result<LockedRecord>;
        fn store(&Self, &[u8], &[u8]) -> Result<()>;
        fn delete(&Self, &[u8]) -> Result<()>;
        fn commit(&Self, &Transaction) -> Result<u64>;
        fn append(&Self, &[u8], Condition, &[u8]) -> Result<()>;
        fn remove(&Self, &[u8], Condition, &[u8]) -> Result<()>;
        fn set_condition(&Self, Condition, fn(&Record, &[u8]) -> Decision) -> Result<()>;
        fn open(&Self, &[u8], ShareMode) -> Result<()>;
        fn close(&Self, &[u8], u64) -> Result<()>;
        fn lock_range(&Self, &[u8], ByteRange) -> Result<()>;
        fn unlock_range(&Self, &[u8], u64, u64, u64) -> Result<()>;
    }

    open enum Decision { Admit, Conflict(usize), Refuse, Invalid }
    traits Decision: Copy, Debug, Eq, Send, Sync;

    open enum Error {
        Conflict(Conflict), Unmet(String), NotHeld, NotLocked, Timeout(String), Cancelled,
        Invalid(String), TooLarge(String), UnknownCondition, Unavailable(String),
        OutcomeUnknown(String), Overloaded(String), NoSpace(String), Denied(String),
        Internal(String),
    }
    traits Error: Clone, Eq, std::error::Error, Send, Sync;

    open enum Event { Completed(u64, Result<Outcome>), Lost }
    traits Event: Debug, Send, Sync;

    traits LockedRecord: Deref, Debug, Send, Sync;
    impl LockedRecord {
        fn store(Self, &[u8]) -> Result<()>;
        fn update(Self, fn(&mut Vec<u8>)) -> Result<()>;
        fn delete(Self) -> Result<()>;
        fn unlock(Self) -> Result<()>;
    }

    open enum Operation<'_> {
        Fetch, Watch(u64, Duration), FetchLocked, Store(&[u8]), Delete, Append(Condition, &[u8]),
        Remove(Condition, &[u8]),
    }
    traits Operation<'_>: Copy, Debug, Send, Sync;

    open enum Outcome { Done, Record(Record), Locked(LockedRecord) }
    traits Outcome: Debug, Send, Sync;

    traits Piece<'_>: Copy, Eq, Debug, Send, Sync;
    impl Piece<'_> {
        fn data(&Self) -> &[u8];
        fn condition(&Self) -> Condition;
        fn node(&Self) -> u32;
        fn pid(&Self) -> u32;
        fn owner(&Self) -> u64;
        fn share_mode(&Self) -> Option<ShareMode>;
        fn byte_range(&Self) -> Option<ByteRange>;
    }

    traits Queue: AsFd, AsRawFd, Debug, Send, Sync;
    impl Queue {
        fn submit(&mut Self, u64, &Database, &[u8], Operation<'_>) -> Result<()>;
        fn store_unlock(&mut Self, u64, LockedRecord, Option<&[u8]>) -> Result<()>;
        fn unlock(&mut Self, u64, LockedRecord) -> Result<()>;
        fn cancel(&mut Self, u64);
        fn pending(&Self) -> usize;
        fn poll(&mut Self) -> Option<Event>;
        fn wait(&mut Self, Duration) -> Option<Event>;
        fn flush(&mut Self);
    }

    traits Record: Clone, Default, Debug, Send, Sync;
    impl Record {
        fn exists(&Self) -> bool;
        fn value(&Self) -> Option<&[u8]>;
        fn pieces(&Self) -> dyn ExactSizeIterator<Item = Piece<'_>>;
        fn piece(&Self, usize) -> Option<Piece<'_>>;
        fn bytes(&Self) -> &[u8];
        fn rsn(&Self) -> u64;
    }

    struct ShareMode { handle: u64, access: u32, share: u32 }
    traits ShareMode: Copy, Debug, Eq, Send, Sync;
    impl ShareMode {
        fn to_bytes(Self) -> [u8; 16];
        fn from_bytes(&[u8]) -> Option<Self>;
    }

    struct Stats { bypass: u64, socket: u64, losses: u64, .. }
    traits Stats: Copy, Debug, Default, Eq, Send, Sync;

    traits Transaction: Clone, Debug, Default, Eq, Send, Sync;
    impl Transaction {
        fn new() -> Self;
        fn expect(&mut Self, &[u8], &[u8]) -> &mut Self;
        fn expect_missing(&mut Self, &[u8]) -> &mut Self;
        fn expect_rsn(&mut Self, &[u8], u64) -> &mut Self;
        fn store(&mut Self, &[u8], &[u8]) -> &mut Self;
        fn delete(&mut Self, &[u8]) -> &mut Self;
    }
}
