//! The thread that runs the replica, and so the only one that ever waits for the disk.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::{io, thread};

use ctdb_protocol::Incarnation;
use ltdb::shared::now;
use mio::Waker;

use super::disk::{Copies, Directory};
use crate::persistent::{Event, Feed, Output, Pull, Replica};

/// The most jobs that are taken between two steps of the replica's own work.
const MAX_BATCH: usize = 1024;

pub enum Job {
    /// An event, and what it weighs while it waits.
    Event(Event, usize),
    /// A mirror's request.
    Feed(Pull, SyncSender<Feed>),
    /// The node has got its lease.
    Wake,
}

pub struct Keeper {
    pub replica: Replica<Directory, Copies>,
    pub jobs: Receiver<Job>,
    /// The weight of the jobs that wait.
    pub load: Arc<AtomicUsize>,
    pub waker: Arc<Waker>,
    /// To the thread that talks to a mirror's peers.
    pub pulls: Option<Sender<(Pull, bool)>>,
}

impl Keeper {
    /// Returns the replica's outputs, each with the life of the node that it belongs to.
    /// The thread is never joined, since it may be stuck in a call for good.
    pub fn spawn(self) -> io::Result<Receiver<(Incarnation, Output)>> {
        let (outbox, outputs) = mpsc::channel();
        thread::Builder::new().name("persistent".into()).spawn(move || self.run(&outbox))?;
        Ok(outputs)
    }

    fn run(mut self, outbox: &Sender<(Incarnation, Output)>) {
        loop {
            let mut first = None;
            if !self.replica.work(now()) {
                self.flush(outbox);
                match self.jobs.recv_timeout(self.replica.poll_timeout() - now()) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    job => first = job.ok(),
                }
            }
            for job in first.into_iter().chain(self.jobs.try_iter().take(MAX_BATCH)) {
                match job {
                    Job::Event(event, weight) => {
                        self.load.fetch_sub(weight, Relaxed);
                        self.replica.handle(now(), event);
                    }
                    Job::Feed(pull, answer) => {
                        drop(answer.try_send(self.replica.feed(now(), &pull)))
                    }
                    Job::Wake => {}
                }
            }
            self.flush(outbox);
        }
    }

    fn flush(&mut self, outbox: &Sender<(Incarnation, Output)>) {
        let mut wakes = false;
        while let Some(output) = self.replica.poll_output() {
            match (output, &self.pulls) {
                (Output::Pull { pull, next_peer }, Some(pulls)) => {
                    drop(pulls.send((pull, next_peer)))
                }
                (output, _) => {
                    wakes |= outbox.send((self.replica.me().incarnation, output)).is_ok()
                }
            }
        }
        if wakes {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }
}
