//! The VNN map, at arm's length: the shared storage may take for ever to answer.

use std::io;
use std::sync::Arc;

use ctdb_protocol::vnnmap::{Roster, VnnMap};
use mio::Waker;

use super::worker::Worker;
use crate::storage::{Published, Snapshot, Storage, StorageError};

pub enum Job {
    Read,
    Publish { base: Roster, next: VnnMap },
}

pub struct Map {
    worker: Worker<Job, Result<Snapshot, StorageError>>,
    /// How many of the next answers nobody wants.
    disowned: usize,
}

impl Map {
    pub fn new(mut storage: Storage, waker: Arc<Waker>) -> io::Result<Self> {
        let worker = Worker::spawn("storage", waker, move |job| match job {
            Job::Read => storage.read(),
            Job::Publish { base, next } => match storage.publish(&base, &next)? {
                Published::Won => storage.read(),
                Published::Lost(snapshot) => Ok(snapshot),
            },
        })?;
        Ok(Self { worker, disowned: 0 })
    }

    pub fn submit(&mut self, job: Job) {
        self.worker.submit(job);
    }

    /// Drops the answers to all jobs so far, which an earlier incarnation asked for.
    pub fn disown(&mut self) {
        self.disowned = self.worker.outstanding();
    }

    pub fn poll(&mut self) -> Option<Result<Snapshot, StorageError>> {
        while self.disowned > 0 {
            drop(self.worker.poll()?);
            self.disowned -= 1;
        }
        self.worker.poll()
    }
}
