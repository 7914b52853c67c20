//! The program of one client: it makes requests through a queue of the real library.
//!
//! Each function here must run inside [`Process::run`](ctdb_sim_library::Process::run).

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::Rsn;
use ctdb_sim_library::{
    Client, Condition, Database, Decision, Error, Event, LockedRecord, Operation, Queue, Record,
};

use super::request::{DATABASES, PLUG_IN, PRIVATE, RecordKey, Request, payload, writer_of};
use crate::history::{Action, Outcome};
use crate::time::ms;

pub struct Program {
    databases: [Database; DATABASES.len()],
    queue: Queue,
    /// The locks that the program holds, by the operations that took them.
    pub locks: BTreeMap<u64, LockedRecord>,
}

/// How an operation ended.
pub struct Ending {
    pub id: u64,
    pub outcome: Outcome,
    /// The RSN that it read.
    pub rsn: Rsn,
    pub error: Option<Error>,
}

impl Program {
    pub fn connect(silence_timeout: Duration) -> Self {
        let builder = Client::builder().socket("/simulated").poll(Duration::ZERO);
        let builder = builder.reconnect_timeout(Duration::ZERO).silence_timeout(silence_timeout);
        let client = builder.connect().expect("the simulated socket welcomes everybody");
        let databases = DATABASES.map(|name| {
            let db = client.attach(name).expect("the simulated socket attaches any name");
            for condition in [PLUG_IN, PRIVATE].map(|rule| Condition::custom(rule.class)) {
                let mutex = move |record: &Record, _: &[u8]| {
                    let holder = record.pieces().position(|piece| piece.condition() == condition);
                    holder.map_or(Decision::Admit, Decision::Conflict)
                };
                db.set_condition(condition, mutex).expect("the id is not built in");
            }
            db
        });
        Self { queue: client.queue().expect("it has connected"), databases, locks: BTreeMap::new() }
    }

    /// Submits the operation `id`. A remove looks its append up with `earlier`.
    pub fn submit(
        &mut self,
        id: u64,
        key: &RecordKey,
        request: &Request,
        earlier: impl Fn(u64) -> Request,
    ) -> Result<(), Error> {
        let (mut data, wait) = (payload(id, request.padding), ms(request.wait_ms.into()));
        if let Some(lock) = request.under {
            let locked = self.locks.remove(&lock).expect("a client releases only its own locks");
            return match request.action {
                Action::Unlock => self.queue.unlock(id, locked),
                Action::Store => self.queue.store_unlock(id, locked, Some(&data)),
                Action::Delete => self.queue.store_unlock(id, locked, None),
                other => panic!("{other:?} releases no lock"),
            };
        }
        let db = &self.databases[key.database];
        let mut db = db.with_timeout(ms(request.timeout_ms.into())).with_wait(wait);
        let operation = match request.action {
            Action::Fetch => {
                request.rsn.map_or(Operation::Fetch, |it| Operation::Watch(it.0, wait))
            }
            Action::Lock(lock_ms) => {
                db = db.with_lock_timeout(ms(lock_ms.into()));
                Operation::FetchLocked
            }
            Action::Store => Operation::Store(&data),
            Action::Delete => Operation::Delete,
            Action::Append(rule) => Operation::Append(Condition::custom(rule.class), &data),
            Action::Remove(piece) => {
                let Request { action: Action::Append(rule), padding, .. } = earlier(piece) else {
                    panic!("operation {piece} is no append");
                };
                data = payload(piece, padding);
                Operation::Remove(Condition::custom(rule.class), &data)
            }
            Action::Unlock => panic!("an unlock needs its lock"),
        };
        self.queue.submit(id, &db, &key.bytes, operation)
    }

    pub fn cancel(&mut self, id: u64) {
        self.queue.cancel(id);
    }

    /// Frees the queue, and goes on with a new one.
    pub fn free_queue(&mut self) {
        self.queue = self.databases[0].client().queue().expect("the connection is open");
    }

    /// Takes the events that are ready, up to the loss of the daemon. A program with no operation
    /// pending and no input leaves the socket alone, and so goes on using a dead daemon's bypass.
    pub fn poll(&mut self, has_input: bool) -> Vec<Ending> {
        if has_input {
            self.queue.flush();
        }
        let mut endings = Vec::new();
        while self.queue.pending() > 0
            && let Some(Event::Completed(id, result)) = self.queue.poll()
        {
            endings.push(match result {
                Ok(ctdb_sim_library::Outcome::Record(record)) => Ending::read(id, &record),
                Ok(ctdb_sim_library::Outcome::Locked(locked)) => {
                    Ending::read(id, self.locks.entry(id).or_insert(locked))
                }
                Ok(_) => Ending { id, outcome: Outcome::Done, rsn: Rsn(0), error: None },
                Err(error) => Ending::failed(id, error),
            });
        }
        endings
    }
}

impl Ending {
    fn read(id: u64, record: &Record) -> Self {
        let pieces = record.pieces().map(|piece| writer_of(piece.data())).collect();
        let outcome = Outcome::Read { value: record.value().map(writer_of), pieces };
        Self { id, outcome, rsn: Rsn(record.rsn()), error: None }
    }

    pub fn failed(id: u64, error: Error) -> Self {
        let outcome = match &error {
            Error::Conflict(it) => Outcome::Conflict(it.piece().map(|it| writer_of(it.data()))),
            Error::NotHeld => Outcome::NotHeld,
            Error::NotLocked => Outcome::NotLocked,
            Error::OutcomeUnknown(_) => Outcome::Unknown,
            Error::Timeout(_) | Error::Cancelled | Error::NoSpace(_) => Outcome::Refused,
            Error::Unavailable(_) | Error::Overloaded(_) => Outcome::Refused,
            _ => panic!("#{id} got {error:?}"),
        };
        Self { id, outcome, rsn: Rsn(0), error: Some(error) }
    }
}
