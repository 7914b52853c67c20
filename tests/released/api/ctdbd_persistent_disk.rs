//! The released items of `ctdbd::persistent::disk`.

use std::io;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};
use ctdbd::persistent::disk::{Fault, Files, Tables};
use ltdb::persistent::{Changes, Visit};

use crate::declare::{Stub, any};

released! {
    enum Fault { Full(String), Unusable(String), Files(String), Tables(String) }
    traits Fault: Clone, Eq, std::error::Error, From<io::Error>, Send, Sync;
    impl Fault {
        fn of(Self, &str) -> Self;
    }
}

impl Files for Stub {
    fn list(&mut self) -> io::Result<Vec<String>> {
        any()
    }
    fn read(&mut self, _: &str, _: u64, _: usize) -> io::Result<Vec<u8>> {
        any()
    }
    fn write(&mut self, _: &str, _: u64, _: &[u8]) -> io::Result<()> {
        any()
    }
    fn truncate(&mut self, _: &str, _: u64) -> io::Result<()> {
        any()
    }
    fn sync(&mut self, _: &str) -> io::Result<()> {
        any()
    }
    fn rename(&mut self, _: &str, _: &str) -> io::Result<()> {
        any()
    }
    fn remove(&mut self, _: &str) -> io::Result<()> {
        any()
    }
    fn check_room(&mut self, _: usize) -> io::Result<()> {
        any()
    }
}

impl Tables for Stub {
    fn clear(&mut self) {}
    fn admit(&mut self, _: DbId, _: &[u32]) -> io::Result<()> {
        any()
    }
    fn remove(&mut self, _: DbId, _: Option<DbId>) {}
    fn check(&self, _: DbId) -> io::Result<()> {
        any()
    }
    fn get(&self, _: DbId, _: &[u8], _: usize) -> io::Result<Option<Vec<u8>>> {
        any()
    }
    fn scan(&self, _: DbId, _: &[u8], _: &mut Visit<'_>) -> io::Result<()> {
        any()
    }
    fn write(&mut self, _: DbId, _: &Changes) -> io::Result<()> {
        any()
    }
    fn locate(&self, _: DbId) -> Option<Location> {
        any()
    }
    fn hold(&mut self, _: Option<KeyHash>) {}
    fn release(&mut self) {}
    fn set_current(&mut self, _: Option<Incarnation>) {}
    fn lease(&self, _: Incarnation) -> Time {
        any()
    }
}
