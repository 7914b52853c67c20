//! The thread that runs the replica, and so the only one that ever waits for the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender, TrySendError};
use std::time::{Duration, UNIX_EPOCH};
use std::{io, iter, thread};

use ctdb_protocol::persistent::Added;
use ctdb_protocol::{Generation, Incarnation, Time};
use ctdb_replica::format::Position;
use ctdb_replica::{Follow, Output, Pull, Replica, Update};
use ltdb::shared::now;
use mio::Waker;

use super::disk::{Directory, LmdbTables};
use super::job::{Job, MirrorAnswer};
use super::linking::SiteNetwork;

/// The most jobs that are taken between two steps of the replica's own work.
const MAX_BATCH: usize = 1024;
/// The most batches of outputs that the event loop may have yet to take. Then the thread waits.
const MAX_UNREAD: usize = 8;
/// How long a mirror's request waits for the entry in doubt. The mirror waits 3 s for its answer.
const MIRROR_WAIT: Duration = Duration::from_secs(1);

/// Outputs, and the incarnation that they belong to.
pub type Batch = (Incarnation, Vec<Output>);

/// What a mirror asks its peers for, and whether to move on to the next peer first.
pub type MirrorRequest = (Pull, bool);

/// The figures that the thread and the event loop share.
#[derive(Default)]
pub struct Gauges {
    /// The size of the clients' requests that the thread has yet to take.
    pub queued_bytes: AtomicUsize,
    /// When the thread last began a step, which it does several times a second even when idle.
    step_began: AtomicU64,
    generation: AtomicU64,
}

impl Gauges {
    /// How long the thread has been in its present step.
    pub fn time_in_step(&self, now: Time) -> Duration {
        now - Time(self.step_began.load(Relaxed))
    }

    /// The last generation that the replica has handled.
    pub fn generation(&self) -> Generation {
        Generation(self.generation.load(Acquire))
    }

    fn begin_step(&self) {
        self.step_began.store(now().0, Relaxed);
    }
}

pub struct ReplicaThread {
    pub jobs: Receiver<Job>,
    pub gauges: Arc<Gauges>,
    pub waker: Arc<Waker>,
    /// On a mirror, the queue of the thread that asks its peers.
    pub mirror_requests: Option<Sender<MirrorRequest>>,
    pub sites: Arc<SiteNetwork>,
}

/// A mirror's request that has yet to be answered. Each connection has at most one.
struct WaitingPull {
    pull: Pull,
    answer: SyncSender<MirrorAnswer>,
    /// The entry that was in doubt when the request came.
    entry: Option<Position>,
    deadline: Time,
}

impl WaitingPull {
    /// Answers unless the request must go on waiting, and returns whether it did.
    fn try_answer(&self, replica: &mut DiskReplica) -> bool {
        let is_in_doubt = self.entry.is_some() && self.entry == replica.entry_in_doubt();
        let is_due = !is_in_doubt || now() >= self.deadline;
        if is_due {
            let reply = replica.answer_mirror(now(), &self.pull);
            self.answer.try_send((reply, Added(replica.checksum_for_mirrors()))).ok();
        }
        is_due
    }
}

struct Follower {
    updates: SyncSender<Update>,
    /// An update that the channel had no room for.
    unsent: Option<Update>,
}

impl Follower {
    /// Sends an update if there is one, and never waits. Returns false if the follower is gone.
    fn feed(&mut self, replica: &mut DiskReplica) -> bool {
        let update = self.unsent.take().or_else(|| replica.poll_update(now()));
        match update.map(|update| self.updates.try_send(update)) {
            Some(Err(TrySendError::Full(update))) => self.unsent = Some(update),
            Some(Err(TrySendError::Disconnected(_))) => return false,
            Some(Ok(())) | None => {}
        }
        true
    }
}

type DiskReplica = Replica<Directory, LmdbTables>;

impl ReplicaThread {
    /// Runs the replica that `open` makes, and returns its outputs.
    /// The thread is never joined, since it may be stuck in a call for good.
    pub fn spawn(
        self,
        open: impl FnOnce() -> DiskReplica + Send + 'static,
    ) -> io::Result<Receiver<Batch>> {
        let (outbox, outputs) = mpsc::sync_channel(MAX_UNREAD);
        self.gauges.begin_step();
        thread::Builder::new()
            .name("persistent".into())
            .spawn(move || self.run(open(), &outbox))?;
        Ok(outputs)
    }

    fn run(self, mut replica: DiskReplica, outbox: &SyncSender<Batch>) {
        let mut pulls = Vec::<WaitingPull>::new();
        let mut follower = None::<Follower>;
        loop {
            self.gauges.begin_step();
            self.gauges.generation.store(replica.generation().0, Release);
            let (mut first, worked) = (None, replica.work(now()));
            pulls.retain(|pull| !pull.try_answer(&mut replica));
            if follower.take_if(|follower| !follower.feed(&mut replica)).is_some() {
                replica.follow(Follow::Nothing);
            }
            if !worked {
                self.flush(&mut replica, outbox);
                match self.jobs.recv_timeout(replica.poll_timeout() - now()) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    job => first = job.ok(),
                }
            }
            replica.set_wall_clock(UNIX_EPOCH.elapsed().unwrap_or_default());
            for job in first.into_iter().chain(self.jobs.try_iter().take(MAX_BATCH)) {
                match job {
                    Job::Event(event, size) => {
                        self.gauges.queued_bytes.fetch_sub(size, Relaxed);
                        replica.handle(now(), event);
                    }
                    Job::Browse(to, request, size) => {
                        self.gauges.queued_bytes.fetch_sub(size, Relaxed);
                        replica.browse(now(), to, request);
                    }
                    Job::Site(event, _taken) => replica.handle_site(now(), event),
                    Job::Compare(checksum) => replica.compare_with_cluster(checksum),
                    Job::AnswerMirror(pull, answer) => {
                        let (entry, deadline) = (replica.entry_in_doubt(), now() + MIRROR_WAIT);
                        pulls.push(WaitingPull { pull, answer, entry, deadline });
                    }
                    Job::SetFollower(updates) => {
                        replica.follow(Follow::Nothing);
                        follower = updates.map(|updates| Follower { updates, unsent: None });
                    }
                    Job::Follow(request) => replica.follow(request),
                    Job::Wake => {}
                    Job::Stop(_done) => return replica.stop(),
                }
            }
            self.flush(&mut replica, outbox);
        }
    }

    fn flush(&self, replica: &mut DiskReplica, outbox: &SyncSender<Batch>) {
        iter::from_fn(|| replica.poll_site_output())
            .for_each(|output| self.sites.carry_out(output));
        let mut batch = Vec::new();
        for output in iter::from_fn(|| replica.poll_output()) {
            match (output, &self.mirror_requests) {
                (Output::Pull { pull, next_peer }, Some(requests)) => {
                    drop(requests.send((pull, next_peer)))
                }
                (output, _) => batch.push(output),
            }
        }
        if !batch.is_empty() && outbox.send((replica.me().incarnation, batch)).is_ok() {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }
}
