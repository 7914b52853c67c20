//! What a publisher does once it has won: it prunes `PATH.d`, and refreshes the map file.
//!
//! Both touch files that a dead host may have read, and a file server makes that wait until it has
//! given up on the host. Nothing depends on either, so a daemon leaves them to a thread.

use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;
use std::{io, thread};

use ctdb_protocol::vnnmap::{Nodes, VnnMap};

use super::cephfs::Recall;
use super::error::Result;
use super::generations::GenerationFiles;
use super::{deaths, files, map_file};

/// How long a publisher waits for the thread, so that the map file is normally up to date by the
/// time that the generation serves.
const WAIT: Duration = Duration::from_millis(500);
/// How many jobs may wait for the thread. The next publisher makes up for any that is dropped.
const MAX_JOBS: usize = 16;

/// The work that is left after `map` was published at `path`, with `previous` nodes before it.
#[derive(Debug)]
pub(super) struct Tidy {
    pub(super) path: PathBuf,
    pub(super) previous: Nodes,
    pub(super) map: VnnMap,
    pub(super) recall: Option<Recall>,
}

impl Tidy {
    pub(super) fn run(&self) {
        if let Err(error) = self.try_run() {
            let generation = self.map.roster.generation;
            tracing::warn!("generation {generation} stands, but the map file lags: {error}");
        }
        self.recall.iter().for_each(Recall::run);
    }

    fn try_run(&self) -> Result<()> {
        let generations = GenerationFiles::beside(&self.path);
        generations.prune(self.map.roster.generation())?;
        map_file::refresh(&self.path, &generations, &self.previous, &self.map)?;
        // The listing comes first, so that it has no death of a later generation's member.
        let names = files::list(generations.dir())?;
        if deaths::outdated(generations.dir(), &names, &self.map.roster).is_empty() {
            return Ok(());
        }
        let newest = generations.newest()?.unwrap_or_default().roster;
        deaths::outdated(generations.dir(), &names, &newest)
            .iter()
            .try_for_each(|it| files::remove(it))
    }
}

/// A thread that runs jobs in order. It ends when this is dropped and its jobs are done.
#[derive(Debug)]
pub(super) struct TidyThread(SyncSender<(Tidy, mpsc::Sender<()>)>);

impl TidyThread {
    pub(super) fn spawn() -> io::Result<Self> {
        let (jobs, inbox) = mpsc::sync_channel::<(Tidy, mpsc::Sender<()>)>(MAX_JOBS);
        let work = move || inbox.into_iter().for_each(|(job, _done)| job.run());
        thread::Builder::new().name("tidy".into()).spawn(work)?;
        Ok(Self(jobs))
    }

    pub(super) fn run(&self, job: Tidy) {
        let (done, is_done) = mpsc::channel();
        self.0.try_send((job, done)).ok();
        // The wait ends when the job's sender is dropped.
        is_done.recv_timeout(WAIT).ok();
    }
}
