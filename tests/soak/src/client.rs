//! A client process: random operations through libctdb, each written to its journal.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use ctdb_sim::history::{self, Action, Operation, Outcome, Rule};
use ctdb_sim::{ms, secs};
use libctdb::{Client, Condition, Database, Error, Record};
use nix::sys::signal::Signal;

use crate::common::{NODES, now, status};
use crate::journal::{Entry, Journal};
use crate::locker;

/// How many keys are in use at a time. The first `NODES` have values, and the rest only pieces.
const KEY_SLOTS: u64 = NODES as u64 + 3;
/// How long a key is in use, in nanoseconds. That spans a fault or two, and keeps a search small.
const KEY_LIFETIME: u64 = 6_000_000_000;
const LOCK_MS: u32 = 3_000;

#[derive(Clone, clap::Args)]
pub struct Args {
    socket: PathBuf,
    journal: PathBuf,
    node: u64,
    /// A number that is unique to this process within the run.
    number: u64,
    pattern: AccessPattern,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum AccessPattern {
    /// Uses every key, by bypass where it can.
    AnyKey,
    /// Uses every key, through the daemon.
    NoBypass,
    /// Uses one key, so it goes on by bypass while its daemon is paused, until the lease ends.
    OneKey,
}

impl Args {
    /// Makes calls until the process is killed.
    pub fn run(self) -> Result<()> {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        let args = self.clone();
        thread::spawn(move || {
            if let Err(error) = locker::run(&args.journal, || Ok(args.connect("locks")?.0)) {
                eprintln!("ctdb-soak: {error:#}");
                std::process::exit(1);
            }
        });
        let (mut journal, mut last_id) = (Journal::open(&self.journal)?, self.number << 32);
        loop {
            let Ok((db, incarnation)) = self.connect("sock") else {
                thread::sleep(ms(50));
                continue;
            };
            let (me, held) = (history::Client { incarnation, serial: last_id }, VecDeque::new());
            let mut session = Session { db, me, held, journal, last_id, in_doubt: false };
            while !session.in_doubt {
                thread::sleep(ms(fastrand::u64(..30)));
                session.step(self.pattern, self.node)?;
            }
            session.journal.write(&Entry::Exit(me, now()))?;
            Session { journal, last_id, .. } = session;
        }
    }

    /// Connects, and returns the database and the node's incarnation.
    ///
    /// The history needs each call to belong to one incarnation of the node. So the connection is
    /// made through a link that is then removed, which keeps the library from reconnecting.
    fn connect(&self, link_extension: &str) -> Result<(Database, u64)> {
        let link = self.journal.with_extension(link_extension);
        std::os::unix::fs::symlink(&self.socket, &link)?;
        let builder =
            Client::builder().socket(&link).bypass(self.pattern != AccessPattern::NoBypass);
        let client = builder.poll(Duration::ZERO).reconnect_timeout(Duration::ZERO).connect();
        fs::remove_file(link)?;

        let client = client?;
        let ltdb = status(&client, secs(10))?.ltdb;
        let incarnation = Path::new(&ltdb).file_name().context("the status names no LTDB")?;
        let db = client.attach("soak")?.with_lock_timeout(ms(LOCK_MS.into()));
        Ok((db.with_timeout(ms(200)), u64::from_str_radix(&incarnation.to_string_lossy(), 16)?))
    }
}

/// One connection to a daemon, which the history treats as one client.
struct Session {
    db: Database,
    me: history::Client,
    /// The key and the id of each piece that this client has appended and not removed.
    held: VecDeque<(u64, u64)>,
    journal: Journal,
    last_id: u64,
    /// A call went unanswered, so this client no longer knows what it holds.
    in_doubt: bool,
}

impl Session {
    fn step(&mut self, pattern: AccessPattern, node: u64) -> Result<()> {
        let has_one_key = pattern == AccessPattern::OneKey;
        let slot = if has_one_key { node } else { fastrand::u64(..KEY_SLOTS) };
        let key = (now() + slot * KEY_LIFETIME / KEY_SLOTS) / KEY_LIFETIME * KEY_SLOTS + slot;
        let (db, name, has_value) = (self.db.clone(), key.to_be_bytes(), slot < NODES as u64);
        match fastrand::u8(..10) {
            _ if self.held.len() > 2 => self.remove(),
            0 if has_value && fastrand::u8(..4) == 0 => {
                self.change(key, Action::Delete, None, |_| db.delete(&name))
            }
            1 if has_value => {
                self.change(key, Action::Store, None, |id| db.store(&name, &encode_id(id)))
            }
            2 | 3 if has_value => self.update(key),
            4..7 if !has_one_key => self.append(key),
            7 if !has_one_key => self.remove(),
            _ => self.call(key, Action::Fetch, None, |_| Ok(seen(&db.fetch(&name)?))).map(drop),
        }
    }

    fn update(&mut self, key: u64) -> Result<()> {
        let (db, mut locked) = (self.db.clone(), None);
        self.call(key, Action::Lock(LOCK_MS), None, |_| {
            Ok(seen(locked.insert(db.fetch_locked(&key.to_be_bytes())?)))
        })?;
        let (Some(locked), lock) = (locked, Some(self.last_id)) else { return Ok(()) };
        thread::sleep(ms(fastrand::u64(..5)));
        match fastrand::u8(..8) {
            0 => self.change(key, Action::Unlock, lock, |_| locked.unlock()),
            1 => self.change(key, Action::Delete, lock, |_| locked.delete()),
            _ => self.change(key, Action::Store, lock, |id| locked.store(&encode_id(id))),
        }
    }

    fn append(&mut self, key: u64) -> Result<()> {
        let (db, (rule, condition)) = (self.db.with_wait(ms(fastrand::u64(..3) * 20)), rule(key));
        let outcome = self.call(key, Action::Append(rule), None, |id| {
            db.append(&key.to_be_bytes(), condition, &encode_id(id)).map(|()| Outcome::Done)
        })?;
        self.held.extend((outcome == Outcome::Done).then_some((key, self.last_id)));
        Ok(())
    }

    fn remove(&mut self) -> Result<()> {
        let (db, Some((key, piece))) = (self.db.clone(), self.held.pop_front()) else {
            return Ok(());
        };
        self.change(key, Action::Remove(piece), None, |_| {
            db.remove(&key.to_be_bytes(), rule(key).1, &encode_id(piece))
        })
    }

    fn change(
        &mut self,
        key: u64,
        action: Action,
        under: Option<u64>,
        make: impl FnOnce(u64) -> libctdb::Result<()>,
    ) -> Result<()> {
        self.call(key, action, under, |id| make(id).map(|()| Outcome::Done)).map(drop)
    }

    fn call(
        &mut self,
        key: u64,
        action: Action,
        under: Option<u64>,
        make: impl FnOnce(u64) -> libctdb::Result<Outcome>,
    ) -> Result<Outcome> {
        self.last_id += 1;
        let (id, client, outcome) = (self.last_id, self.me, Outcome::Unanswered);
        let call = Operation { id, client, key, action, under, start: now(), end: !0, outcome };
        self.journal.write(&Entry::Call(call.clone()))?;
        let outcome = make(id).or_else(|error| self.interpret(error))?;
        self.in_doubt |= outcome == Outcome::Unanswered;
        let call = Operation { end: now(), outcome: outcome.clone(), ..call };
        self.journal.write(&Entry::Call(call)).map(|()| outcome)
    }

    fn interpret(&self, error: Error) -> Result<Outcome> {
        Ok(match error {
            _ if self.db.client().stats().losses > 0 => Outcome::Unanswered,
            Error::Conflict(conflict) => {
                Outcome::Conflict(conflict.piece().map(|piece| decode_id(piece.data())))
            }
            Error::NotHeld => Outcome::NotHeld,
            Error::NotLocked => Outcome::NotLocked,
            Error::OutcomeUnknown(_) => Outcome::Unknown,
            Error::Timeout(_) | Error::Unavailable(_) => Outcome::Refused,
            other => bail!("a client got an error that no fault explains: {other}"),
        })
    }
}

/// A key's condition: each key is a mutex, or a semaphore for two or three holders.
fn rule(key: u64) -> (Rule, Condition) {
    let limit = 1 + (key % 3) as u16;
    let condition = Condition::at_most(limit);
    (Rule { class: condition.id(), limit }, condition)
}

fn seen(record: &Record) -> Outcome {
    let pieces = record.pieces().map(|piece| decode_id(piece.data())).collect();
    Outcome::Read { value: record.value().map(decode_id), pieces }
}

/// The bytes that stand for an id. One in eight takes several datagrams.
fn encode_id(id: u64) -> Vec<u8> {
    id.to_be_bytes().repeat(if id.is_multiple_of(8) { 500 } else { 1 + id as usize % 8 })
}

fn decode_id(bytes: &[u8]) -> u64 {
    let id = bytes.first_chunk().map(|&first| u64::from_be_bytes(first));
    id.filter(|&id| bytes == encode_id(id)).expect("a record is torn")
}
