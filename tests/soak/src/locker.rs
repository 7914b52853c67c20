//! A thread of each client process, which takes turns at fair locks and journals what it believed.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use ctdb_sim::history::Tenure;
use ctdb_sim::ms;
use libctdb::{Database, Error, Event, LockOptions, Operation, Outcome};

use crate::common::now;
use crate::journal::{Entry, Journal};

/// The same few locks are used throughout, so that their tokens must grow through every fault.
const KEYS: u64 = 3;
const TTL: Duration = ms(300);

/// Takes locks until the process is killed. `connect` makes a client that never reconnects.
pub fn run(journal: &Path, connect: impl Fn() -> Result<Database>) -> Result<()> {
    let mut journal = Journal::open(journal)?;
    loop {
        thread::sleep(ms(50));
        let Ok(db) = connect() else { continue };
        while db.client().stats().losses == 0 {
            thread::sleep(ms(fastrand::u64(..100)));
            let Err(error) = take_turn(&db, &mut journal) else { continue };
            match error.downcast_ref() {
                Some(Error::Unavailable(_) | Error::OutcomeUnknown(_) | Error::NotLocked) => {}
                _ => bail!("a lock got an error that no fault explains: {error}"),
            }
        }
    }
}

fn take_turn(db: &Database, journal: &mut Journal) -> Result<()> {
    let (key, shared, has_ttl) = (fastrand::u64(..KEYS), fastrand::u8(..3) == 0, fastrand::bool());
    let (name, asked) = (key.to_be_bytes(), now());
    let options = LockOptions::new().shared(shared).value(&asked.to_be_bytes());
    let options = if has_ttl { options.ttl(TTL) } else { options };
    let (records, me, mut queue) = (db.lock_records()?, db.client().id()?, db.client().queue()?);
    queue.submit(0, db, &name, Operation::Lock(&options))?;
    queue.flush();
    // A place that can lapse may be taken again further back, so seeing it proves nothing.
    let is_mine =
        |piece: libctdb::Piece| piece.owner() == me && piece.data().ends_with(&asked.to_be_bytes());
    let in_line = (!has_ttl && records.fetch(&name)?.pieces().any(is_mine)).then(now);
    let lock = loop {
        if let Some(Event::Completed(_, result)) = queue.wait(Duration::MAX)
            && let Outcome::Held(lock) = result?
        {
            break lock;
        }
    };
    let (token, granted) = (lock.token(), now());
    let in_line = in_line.unwrap_or(granted);
    let mut tenure = Tenure { key, shared, token, asked, in_line, granted, believed: asked };
    // Now and then a holder outlasts its time to live, or a lease.
    let checks = if fastrand::u8(..60) == 0 { 250 } else { 2 };
    for _ in 0..checks {
        let before = now();
        if !lock.is_held() {
            break;
        }
        tenure.believed = before;
        journal.write(&Entry::Tenure(tenure))?;
        thread::sleep(ms(fastrand::u64(..16)));
    }
    journal.write(&Entry::Tenure(tenure))?;
    Ok(lock.release()?)
}
