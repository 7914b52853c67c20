//! The thread that reads and writes shared storage, where any call may hang for ever.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ctdb_core::StorageFailure;
use ctdb_platform::storage::{Markers, Storage, StorageError};
use ctdb_protocol::persistent::TermNumber;
use ctdb_protocol::vnnmap::{Roster, Survey, VnnMap};
use ctdb_protocol::{DbId, NodeSet, Peer};
use mio::Waker;

use crate::worker::Worker;

/// While this many jobs wait, no further markers are accepted.
const MAX_JOBS: usize = 256;
/// How long a daemon that stops waits for the storage to record that.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(1);

enum Job {
    /// A step, and then a survey by an incarnation that needs to know these nodes' locks.
    Map(Step, Peer, NodeSet),
    WriteMarkers(Purpose, Markers),
    /// The sender is dropped when the job is done.
    Retire(mpsc::Sender<()>),
}

/// What the core asks for before the map is read.
pub enum Step {
    Nothing,
    Publish { base: Roster, next: VnnMap },
    Challenge(VnnMap),
    PublishChallenge(Roster),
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
    Map(Result<(Survey, Markers), StorageError>),
    MarkersWritten(Purpose, Result<(), StorageFailure>),
}

/// Each call queues a job, and [`Self::poll`] later gives its [`Answer`].
pub struct StorageThread {
    worker: Worker<Job, Option<Answer>>,
    me: Option<Peer>,
    /// How many of the next answers are for an earlier incarnation.
    stale: usize,
}

impl StorageThread {
    pub fn spawn(mut storage: Storage, waker: Arc<Waker>) -> io::Result<Self> {
        storage.start_threads()?;
        let work = |storage: &mut Storage, job| match job {
            Job::Map(step, me, heard) => {
                let done = match step {
                    Step::Nothing => Ok(()),
                    Step::Publish { base, next } => storage.propose(&base, &next).map(drop),
                    Step::Challenge(next) => storage.challenge(&next),
                    Step::PublishChallenge(base) => storage.publish_challenge(&base).map(drop),
                };
                let survey = done.and_then(|()| storage.survey(me, heard));
                Some(Answer::Map(survey.and_then(|survey| Ok((survey, storage.markers()?)))))
            }
            Job::WriteMarkers(purpose, markers) => {
                let written = storage.add_markers(&markers).map_err(StorageFailure::new);
                Some(Answer::MarkersWritten(purpose, written))
            }
            Job::Retire(_done) => {
                // Without the record, the next node to start only takes longer.
                storage.retire().ok();
                None
            }
        };
        let worker = Worker::spawn("storage", waker, move |job| storage.visit(|it| work(it, job)))?;
        Ok(Self { worker, me: None, stale: 0 })
    }

    /// Drops the answers to all jobs so far, which an earlier incarnation asked for.
    pub fn begin_incarnation(&mut self, me: Peer) {
        (self.me, self.stale) = (Some(me), self.worker.outstanding());
    }

    /// Takes `step`, and then reads the map and the locks of the nodes that are `heard`.
    pub fn read_map(&mut self, step: Step, heard: NodeSet) {
        let me = self.me.expect("only an incarnation's core asks for the map");
        self.worker.submit(Job::Map(step, me, heard));
    }

    /// Records that the last incarnation has ended. Its event loop must be gone.
    pub fn retire(&mut self) {
        let (done, is_done) = mpsc::channel();
        self.worker.submit(Job::Retire(done));
        is_done.recv_timeout(RETIRE_TIMEOUT).ok();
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
        self.worker.poll().flatten()
    }
}
