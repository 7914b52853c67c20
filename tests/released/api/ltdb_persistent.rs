//! The released items of `ltdb::persistent`.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::{ControlFlow, Deref};
use std::path::Path;
use std::sync::Arc;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ltdb::persistent::stored::Stored;
use ltdb::persistent::{
    Board, BoardFile, Changes, LAYOUT, MAX_FILE, Reader, Readers, Table, Visit,
};

released! {
    type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
    const LAYOUT: u32;
    const MAX_FILE: usize;
    type &mut Visit<'_> = &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

    traits Board: Send, Sync;
    impl Board {
        fn begin(&Self, Incarnation);
        fn set_lease(&Self, Time);
        fn set_current(&Self, Option<Incarnation>);
        fn lease(&Self, Incarnation) -> Time;
        fn readable_until(&Self) -> Time;
        fn hold(&Self, Option<KeyHash>);
        fn release(&Self);
    }

    traits BoardFile: Deref, Send, Sync;
    impl BoardFile {
        fn create(&Path, Option<u32>) -> io::Result<Self>;
        fn path(&Self) -> &Path;
    }

    traits Reader: Send, Sync;
    impl Reader {
        fn open(DbId, &Location) -> io::Result<Self>;
        fn is_retired(&Self) -> bool;
        fn fetch(&Self, &[u8], fn(Option<Stored<'_>>) -> u8) -> Option<u8>;
    }

    struct Readers { users: Vec<u32>, group: Option<u32> }
    traits Readers: Clone, Debug, Default, Eq, Send, Sync;

    traits Table: Send, Sync;
    impl Table {
        fn is_file(&Path) -> bool;
        fn create(&Path, &Arc<BoardFile>, Readers) -> io::Result<Self>;
        fn readers(&Self) -> &Readers;
        fn rewrite(&Self, Readers) -> io::Result<Self>;
        fn check(&Self) -> io::Result<()>;
        fn get(&Self, &[u8], usize) -> io::Result<Option<Vec<u8>>>;
        fn scan(&Self, &[u8], &mut Visit<'_>) -> io::Result<()>;
        fn write(&mut Self, &Changes) -> io::Result<()>;
        fn location(&Self) -> Location;
    }
}
