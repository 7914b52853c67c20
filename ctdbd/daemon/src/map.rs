//! The VNN map, at arm's length: the shared storage may take for ever to answer.

use std::io;
use std::sync::Arc;

use ctdb_platform::storage::{Marks, Published, Snapshot, Storage, StorageError};
use ctdb_protocol::DbId;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use mio::Waker;

use super::worker::Worker;

/// The most jobs that may wait, beyond which marks are refused.
const MAX_JOBS: usize = 256;

pub enum Job {
    Read,
    Publish { base: Roster, next: VnnMap },
    Mark(Subject, Marks),
}

/// What waits for marks to be written.
#[derive(Clone, Copy)]
pub enum Subject {
    Creation(DbId),
    Term(u64),
    /// Nothing does: the databases exist already.
    Known,
}

pub enum Answer {
    /// The map, and the marks as they were after it was read.
    Map(Result<(Snapshot, Marks), StorageError>),
    Marked(Subject, Result<(), String>),
}

pub struct Map {
    worker: Worker<Job, Answer>,
    /// How many of the next answers nobody wants.
    disowned: usize,
}

impl Map {
    pub fn new(mut storage: Storage, waker: Arc<Waker>) -> io::Result<Self> {
        let worker = Worker::spawn("storage", waker, move |job| {
            let snapshot = match job {
                Job::Read => storage.read(),
                Job::Publish { base, next } => match storage.publish(&base, &next) {
                    Ok(Published::Won) => storage.read(),
                    Ok(Published::Lost(snapshot)) => Ok(snapshot),
                    Err(error) => Err(error),
                },
                Job::Mark(subject, marks) => {
                    let marked = storage.mark(&marks).map_err(|error| error.to_string());
                    return Answer::Marked(subject, marked);
                }
            };
            Answer::Map(snapshot.and_then(|snapshot| Ok((snapshot, storage.marks()?))))
        })?;
        Ok(Self { worker, disowned: 0 })
    }

    pub fn submit(&mut self, job: Job) {
        self.worker.submit(job);
    }

    pub fn has_room(&self) -> bool {
        self.worker.outstanding() < MAX_JOBS
    }

    /// Drops the answers to all jobs so far, which an earlier incarnation asked for.
    pub fn disown(&mut self) {
        self.disowned = self.worker.outstanding();
    }

    pub fn poll(&mut self) -> Option<Answer> {
        while self.disowned > 0 {
            drop(self.worker.poll()?);
            self.disowned -= 1;
        }
        self.worker.poll()
    }
}
