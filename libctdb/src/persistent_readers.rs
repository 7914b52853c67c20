//! The bypass to persistent databases: reads this node's copy of each one from its file.

use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::{PersistentReply, PersistentRequest, Wire};
use ctdb_protocol::{DbId, Image, Rsn};
use ltdb::persistent::Reader;

use crate::patience::Patience;
use crate::per_thread;
use crate::record::Record;
use crate::sync::{CowMap, cow_insert};
use crate::sys::Instant;
use crate::transport::{Connection, Recipient};

/// How long to wait for the daemon to say where a database's file is.
const LOCATE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long fetches use the socket after a file could not be opened, before the next attempt.
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct PersistentReaders(CowMap<DbId, State>);

#[derive(Clone)]
enum State {
    Open(Arc<Reader>),
    ClosedUntil(Instant),
}

impl PersistentReaders {
    /// Reads a record into `record`. Returns false if the daemon must be asked instead.
    pub fn fetch(&self, db: DbId, key: &[u8], record: &mut Record) -> bool {
        let readers = self.0.load();
        let Some(State::Open(reader)) = readers.get(&db) else { return false };
        let fetched = reader.fetch(key, |found| {
            let rsn = Rsn(found.map_or(0, |found| found.version));
            record.fill(Image {
                rsn,
                base: rsn,
                value: found.map(|found| found.value),
                pieces: &[],
            });
        });
        fetched.is_some()
    }

    /// Opens a reader for `db`, unless one is open or the last attempt has only just failed.
    pub fn open(&self, db: DbId, connection: &Connection) {
        match self.0.load().get(&db) {
            Some(State::Open(reader)) if !reader.is_retired() => return,
            Some(&State::ClosedUntil(time)) if Instant::now() < time => return,
            _ => {}
        }
        let state = match open_reader(db, connection) {
            Some(reader) => State::Open(Arc::new(reader)),
            None => State::ClosedUntil(Instant::now() + REOPEN_INTERVAL),
        };
        cow_insert(&self.0, db, &state);
    }
}

/// Asks the daemon where the file of `db` is, and opens it.
fn open_reader(db: DbId, connection: &Connection) -> Option<Reader> {
    let message = Message::local(db, per_thread::ticket(), PersistentRequest::Locate.body());
    let reqid = connection.submit(message, Recipient::Thread).ok()?;
    let patience = Patience::new(Instant::now(), Duration::ZERO, LOCATE_TIMEOUT);
    let answer = connection.wait(reqid, Duration::ZERO, patience).ok()?;
    let Body::Session(Session::Persistent(bytes)) = answer else { return None };
    let PersistentReply::Located { location } = PersistentReply::from_bytes(bytes).ok()? else {
        return None;
    };
    Reader::open(db, &location).ok()
}
