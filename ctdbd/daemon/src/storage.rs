//! The thread that reads and writes shared storage, where any call may hang for ever.

use std::io;
use std::sync::Arc;

use ctdb_core::StorageFailure;
use ctdb_platform::storage::{Markers, Published, Snapshot, Storage, StorageError};
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::TermNumber;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use mio::Waker;

use crate::worker::Worker;

/// While this many jobs wait, no further markers are accepted.
const MAX_JOBS: usize = 256;

enum Job {
    ReadMap,
    Publish { base: Roster, next: VnnMap },
    WriteMarkers(Purpose, Markers),
}

/// Why markers are written, which says who waits for the result.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// The core reserves this name for a new persistent database.
    NewName(DbId),
    /// The replica records the members of a forced term.
    Term(TermNumber),
    /// The databases exist already, so nobody waits.
    KnownNames,
}

pub enum Answer {
    /// The VNN map, and the markers as they were after it was read.
    Map(Result<(Snapshot, Markers), StorageError>),
    MarkersWritten(Purpose, Result<(), StorageFailure>),
}

/// Each call queues a job, and [`Self::poll`] later gives its [`Answer`].
pub struct StorageThread {
    worker: Worker<Job, Answer>,
    /// How many of the next answers are for an earlier incarnation.
    stale: usize,
}

impl StorageThread {
    pub fn spawn(mut storage: Storage, waker: Arc<Waker>) -> io::Result<Self> {
        let worker = Worker::spawn("storage", waker, move |job| {
            let snapshot = match job {
                Job::ReadMap => storage.read(),
                Job::Publish { base, next } => match storage.publish(&base, &next) {
                    Ok(Published::Won) => storage.read(),
                    Ok(Published::Lost(snapshot)) => Ok(snapshot),
                    Err(error) => Err(error),
                },
                Job::WriteMarkers(purpose, markers) => {
                    let written = storage.add_markers(&markers).map_err(StorageFailure::new);
                    return Answer::MarkersWritten(purpose, written);
                }
            };
            Answer::Map(snapshot.and_then(|snapshot| Ok((snapshot, storage.markers()?))))
        })?;
        Ok(Self { worker, stale: 0 })
    }

    /// Drops the answers to all jobs so far, which an earlier incarnation asked for.
    pub fn begin_incarnation(&mut self) {
        self.stale = self.worker.outstanding();
    }

    pub fn read_map(&mut self) {
        self.worker.submit(Job::ReadMap);
    }

    pub fn publish(&mut self, base: Roster, next: VnnMap) {
        self.worker.submit(Job::Publish { base, next });
    }

    /// Fails at once, and gives no [`Answer`], if too many jobs wait.
    pub fn write_markers(&mut self, why: Purpose, markers: Markers) -> Result<(), StorageFailure> {
        if self.worker.outstanding() >= MAX_JOBS {
            return Err(StorageFailure::new("the shared storage does not answer"));
        }
        self.worker.submit(Job::WriteMarkers(why, markers));
        Ok(())
    }

    pub fn poll(&mut self) -> Option<Answer> {
        while self.stale > 0 {
            drop(self.worker.poll()?);
            self.stale -= 1;
        }
        self.worker.poll()
    }
}
