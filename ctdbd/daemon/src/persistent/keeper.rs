//! The thread that runs the replica, and so the only one that ever waits for the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::Duration;
use std::{io, iter, thread};

use ctdb_protocol::{Incarnation, Time};
use ctdb_replica::{Event, Feed, Output, Pull, Replica};
use ltdb::shared::now;
use mio::Waker;

use super::disk::{Copies, Directory};

/// The most jobs that are taken between two steps of the replica's own work.
const MAX_BATCH: usize = 1024;
/// The most batches of outputs that the event loop may have yet to take. Then the thread waits.
const MAX_UNREAD: usize = 8;

/// Outputs, and the life of the node that they belong to.
pub type Batch = (Incarnation, Vec<Output>);

pub enum Job {
    /// An event, and what it weighs while it waits.
    Event(Event, usize),
    /// A mirror's request.
    Feed(Pull, SyncSender<Feed>),
    /// The node has got its lease.
    Wake,
    /// The daemon stops, and waits a moment for this to be dropped.
    Stop(Sender<()>),
}

/// What both the thread and the event loop can see.
#[derive(Default)]
pub struct Gauges {
    /// The weight of the jobs that wait.
    pub load: AtomicUsize,
    /// When the thread last began a turn, which it does several times a second even when idle.
    pulse: AtomicU64,
}

impl Gauges {
    /// For how long the thread has been stuck.
    pub fn silence(&self, now: Time) -> Duration {
        now - Time(self.pulse.load(Relaxed))
    }

    fn beat(&self) {
        self.pulse.store(now().0, Relaxed);
    }
}

pub struct Keeper {
    pub jobs: Receiver<Job>,
    pub gauges: Arc<Gauges>,
    pub waker: Arc<Waker>,
    /// To the thread that talks to a mirror's peers.
    pub pulls: Option<Sender<(Pull, bool)>>,
}

type OnDisk = Replica<Directory, Copies>;

impl Keeper {
    /// Runs the replica that `open` makes, and returns its outputs.
    /// The thread is never joined, since it may be stuck in a call for good.
    pub fn spawn(
        self,
        open: impl FnOnce() -> OnDisk + Send + 'static,
    ) -> io::Result<Receiver<Batch>> {
        let (outbox, outputs) = mpsc::sync_channel(MAX_UNREAD);
        self.gauges.beat();
        thread::Builder::new()
            .name("persistent".into())
            .spawn(move || self.run(open(), &outbox))?;
        Ok(outputs)
    }

    fn run(self, mut replica: OnDisk, outbox: &SyncSender<Batch>) {
        loop {
            self.gauges.beat();
            let mut first = None;
            if !replica.work(now()) {
                self.flush(&mut replica, outbox);
                match self.jobs.recv_timeout(replica.poll_timeout() - now()) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    job => first = job.ok(),
                }
            }
            for job in first.into_iter().chain(self.jobs.try_iter().take(MAX_BATCH)) {
                match job {
                    Job::Event(event, weight) => {
                        self.gauges.load.fetch_sub(weight, Relaxed);
                        replica.handle(now(), event);
                    }
                    Job::Feed(pull, answer) => drop(answer.try_send(replica.feed(now(), &pull))),
                    Job::Wake => {}
                    Job::Stop(_done) => return replica.stop(),
                }
            }
            self.flush(&mut replica, outbox);
        }
    }

    fn flush(&self, replica: &mut OnDisk, outbox: &SyncSender<Batch>) {
        let mut batch = Vec::new();
        for output in iter::from_fn(|| replica.poll_output()) {
            match (output, &self.pulls) {
                (Output::Pull { pull, next_peer }, Some(pulls)) => {
                    drop(pulls.send((pull, next_peer)))
                }
                (output, _) => batch.push(output),
            }
        }
        if !batch.is_empty() && outbox.send((replica.me().incarnation, batch)).is_ok() {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }
}
