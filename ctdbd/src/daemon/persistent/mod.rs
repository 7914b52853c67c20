//! Joins the replica of [`crate::persistent`], on its thread, to the event loop.
//!
//! The loop only passes messages on and shows the lease. It never waits for that thread.

mod disk;
mod keeper;
mod mirroring;
mod names;
mod relay;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result, ensure};
use ctdb_protocol::{Incarnation, Peer, Time};
use ltdb::persistent::BoardFile;
use ltdb::shared::now;
use mio::Waker;

use self::disk::{Copies, Directory};
use self::keeper::{Job, Keeper};
use self::names::Names;
use super::files;
use crate::config::Config;
use crate::link::ClusterKey;
use crate::persistent::{Event, Output, Replica, Settings};

/// The most that clients' requests may weigh while the thread has yet to take them, in bytes.
const MAX_LOAD: usize = 128 << 20;

/// The loop's side of the persistent databases. It lasts as long as the process.
pub struct Persistent {
    pub names: Names,
    board: Arc<BoardFile>,
    jobs: Sender<Job>,
    load: Arc<AtomicUsize>,
    outputs: Receiver<(Incarnation, Output)>,
    /// What the replica was last told.
    life: Incarnation,
    generation: u64,
    lease: Time,
}

impl Persistent {
    /// Reads the ledger, and leaves the rest of the disk's work to the thread.
    pub fn start(
        config: &Config,
        cluster_key: &ClusterKey,
        board: &Path,
        group: Option<u32>,
        waker: Arc<Waker>,
    ) -> Result<Self> {
        let directory = config.persistent_dir.as_deref();
        let (is_mirror, is_kept) = (!config.mirror_peers.is_empty(), directory.is_some());
        let files = Directory::claim(directory)?;
        let board =
            BoardFile::create(board, group).with_context(|| format!("cannot create {board:?}"))?;
        let (board, (jobs, inbox)) = (Arc::new(board), mpsc::channel());

        let mut pulls = None;
        if is_mirror || config.mirror_listen.is_some() {
            ensure!(is_kept, "mirroring needs a `persistent_dir`; set one");
            let path = config.mirror_key_file.as_ref();
            let key =
                files::read_key(path.context("mirroring needs a `mirror_key_file`; set one")?)?;
            ensure!(
                key.bytes() != cluster_key.bytes(),
                "`mirror_key_file` holds the cluster's key, with which a mirror could join the \
                 cluster; make another with `ctdb mirror key`"
            );
            if let Some(address) = &config.mirror_listen {
                mirroring::serve(address, key.clone(), jobs.clone())?;
            }
            if is_mirror {
                pulls = Some(mirroring::follow(config.mirror_peers.clone(), key, jobs.clone())?);
            }
        }

        let directory = directory.map(Path::to_owned).unwrap_or_default();
        let tables = Copies { directory, board: board.clone(), group, tables: Default::default() };
        let settings = Settings { log_bytes: config.log_kib << 10, is_mirror, is_kept };
        let me = Peer { node: config.node, incarnation: Incarnation(0) };
        let replica = Replica::new(me, files, tables, settings, super::life::random(), now());
        let mut names = Names::default();
        names.own = replica.names().to_vec();
        names.learn(replica.names());
        let load = Arc::<AtomicUsize>::default();
        let outputs = Keeper { replica, jobs: inbox, load: load.clone(), waker, pulls }.spawn()?;
        let (life, generation, lease) = Default::default();
        Ok(Self { names, board, jobs, load, outputs, life, generation, lease })
    }

    /// The node starts a new life.
    pub fn begin(&mut self, me: Peer) {
        self.board.begin(me.incarnation);
        (self.life, self.generation, self.lease) = (me.incarnation, 0, Time::ZERO);
        self.names.claims.clear();
        self.tell(Event::Life(me));
    }

    pub fn tell(&self, event: Event) {
        self.submit(Job::Event(event, 0));
    }

    /// Passes a client's request on, unless too many wait.
    fn offer(&self, event: Event, weight: usize) -> bool {
        let has_room = self.load.load(Relaxed) + weight <= MAX_LOAD;
        if has_room {
            self.load.fetch_add(weight, Relaxed);
            self.submit(Job::Event(event, weight));
        }
        has_room
    }

    fn submit(&self, job: Job) {
        self.jobs.send(job).expect("the thread lives as long as the process");
    }

    fn show_lease(&mut self, lease: Time) {
        let old = std::mem::replace(&mut self.lease, lease);
        self.board.set_lease(lease);
        if old < lease && old <= now() {
            self.submit(Job::Wake);
        }
    }
}

impl Drop for Persistent {
    fn drop(&mut self) {
        self.board.set_lease(Time::ZERO);
    }
}
