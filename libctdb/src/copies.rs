//! The bypass to persistent databases: this node's copies, as far as this process may read them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::{Answer, Ask, Wire};
use ctdb_protocol::{DbId, FastMap, Image, Rsn};
use ltdb::persistent::Reader;

use crate::transport::{Connection, Recipient};
use crate::{Record, per_thread};

/// How long to wait to be told where a copy is, and to use the socket if it cannot be opened.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Copies(ArcSwap<FastMap<DbId, Copy>>);

#[derive(Clone)]
enum Copy {
    Open(Arc<Reader>),
    ClosedUntil(Instant),
}

impl Copies {
    /// Reads a record, and says whether it could.
    pub fn fetch(&self, db: DbId, key: &[u8], record: &mut Record) -> bool {
        let copies = self.0.load();
        let Some(Copy::Open(reader)) = copies.get(&db) else { return false };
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

    /// Opens the copy of `db`, unless it is open or has just failed to.
    pub fn open(&self, db: DbId, connection: &Connection) {
        match self.0.load().get(&db) {
            Some(Copy::Open(reader)) if !reader.is_retired() => return,
            Some(&Copy::ClosedUntil(time)) if Instant::now() < time => return,
            _ => {}
        }
        let copy = match locate(db, connection) {
            Some(reader) => Copy::Open(Arc::new(reader)),
            None => Copy::ClosedUntil(Instant::now() + PATIENCE),
        };
        self.0.rcu(|old| {
            let mut new = FastMap::clone(old);
            new.insert(db, copy.clone());
            new
        });
    }
}

fn locate(db: DbId, connection: &Connection) -> Option<Reader> {
    let message = Message::local(db, per_thread::ticket(), Ask::Locate.body());
    let reqid = connection.submit(message, Recipient::Thread).ok()?;
    let answer = connection.wait(reqid, Duration::ZERO, Instant::now() + PATIENCE).ok()?;
    let Body::Session(Session::Persistent(bytes)) = answer else { return None };
    let Answer::Located { location } = Answer::from_bytes(bytes).ok()? else { return None };
    Reader::open(db, &location).ok()
}
