//! Gives another thread the changes to some databases. See [`ctdb_replica::Follow`].

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use ctdb_replica::Update;

use super::job::Job;

/// The updates from the replica's thread. They end when another follower starts, or none follows.
pub struct Updates {
    updates: Receiver<Update>,
    jobs: Sender<Job>,
}

impl Updates {
    /// Replaces any earlier follower by one that follows no database yet.
    pub(super) fn start(jobs: Sender<Job>) -> Self {
        let (sender, updates) = mpsc::sync_channel(1);
        jobs.send(Job::SetFollower(Some(sender))).ok();
        Self { updates, jobs }
    }

    /// Waits for the next update, and lets the replica send another.
    pub fn receive(&self, timeout: Duration) -> Result<Update, RecvTimeoutError> {
        self.updates.recv_timeout(timeout).inspect(|_| drop(self.jobs.send(Job::Wake)))
    }
}
