//! A thread for calls that may block for any length of time.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::{io, thread};

use mio::Waker;

/// Does jobs in order, and wakes the event loop after each. The queue has no bound of its own, so
/// the caller must limit [`Self::outstanding`].
///
/// The thread is never joined, since it may be stuck in a call for good.
pub struct Worker<Job, Answer> {
    jobs: Sender<Job>,
    answers: Receiver<Answer>,
    outstanding: usize,
}

impl<Job: Send + 'static, Answer: Send + 'static> Worker<Job, Answer> {
    pub fn spawn(
        name: &str,
        waker: Arc<Waker>,
        mut work: impl FnMut(Job) -> Answer + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let (outbox, answers) = mpsc::channel();
        thread::Builder::new().name(name.into()).spawn(move || {
            for job in inbox {
                if outbox.send(work(job)).is_ok() {
                    waker.wake().expect("an eventfd takes every write");
                }
            }
        })?;
        Ok(Self { jobs, answers, outstanding: 0 })
    }

    pub fn submit(&mut self, job: Job) {
        self.outstanding += 1;
        self.jobs.send(job).expect("the thread lives as long as its worker");
    }

    pub fn poll(&mut self) -> Option<Answer> {
        self.answers.try_recv().ok().inspect(|_| self.outstanding -= 1)
    }

    /// How many answers have yet to be taken.
    pub fn outstanding(&self) -> usize {
        self.outstanding
    }
}
