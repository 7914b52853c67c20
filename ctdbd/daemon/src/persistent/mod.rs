//! Joins the replica of [`ctdb_replica`], on its thread, to the event loop.
//!
//! The loop only passes messages on and shows the lease. It never waits for that thread.

mod creation;
mod disk;
mod keeper;
mod mirroring;
mod names;
mod pending;
mod relay;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::files;
use ctdb_protocol::persistent::Ask;
use ctdb_protocol::{ClientId, Incarnation, Peer, Time};
use ctdb_replica::format::{Forced, ROUND_BITS};
use ctdb_replica::{Asker, Event, Replica, Settings, remembered};
use ltdb::persistent::BoardFile;
use ltdb::shared::now;
use mio::Waker;

use self::disk::{Copies, Directory};
use self::keeper::{Batch, Gauges, Job, Keeper};
use self::names::Names;
use self::pending::Pending;

/// The most that clients' requests may weigh while the thread has yet to take them, in bytes.
const MAX_LOAD: usize = 128 << 20;
/// How long a daemon that stops waits for the thread's last write.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// The loop's side of the persistent databases. It lasts as long as the process.
pub struct Persistent {
    pub names: Names,
    /// The generation of the ledger's term when the daemon started. A mirror's is zero.
    pub reached: u64,
    board: Arc<BoardFile>,
    jobs: Sender<Job>,
    gauges: Arc<Gauges>,
    pending: Pending,
    outputs: Receiver<Batch>,
    /// What the replica was last told.
    life: Incarnation,
    generation: u64,
    marks: (Vec<Forced>, bool),
    lease: Time,
}

impl Persistent {
    /// Reads the ledger, and leaves all syncs and the rest of the disk's work to the thread.
    pub fn start(
        config: &Config,
        cluster_key: &ClusterKey,
        board: &Path,
        group: Option<u32>,
        waker: Arc<Waker>,
    ) -> Result<Self> {
        let directory = config.persistent_dir.as_deref();
        let (is_mirror, is_kept) = (!config.mirror_peers.is_empty(), directory.is_some());
        let mut files = Directory::claim(directory)?;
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
        let settings = Settings { log_bytes: config.log_kib << 10, is_mirror, is_kept };
        let me = Peer { node: config.node, incarnation: Incarnation(0) };
        let mut names = Names::new(is_mirror);
        let ledger = remembered(&mut files);
        names.learn(&ledger.names);
        let reached = if is_mirror { 0 } else { ledger.term.number >> ROUND_BITS };
        let (gauges, shown) = (Arc::<Gauges>::default(), board.clone());
        let outputs =
            Keeper { jobs: inbox, gauges: gauges.clone(), waker, pulls }.spawn(move || {
                files.tidy();
                let tables = Copies { directory, board: shown, group, tables: Default::default() };
                Replica::new(me, files, tables, settings, super::life::random(), now())
            })?;
        let (pending, life, generation, marks, lease) = Default::default();
        Ok(Self {
            names,
            reached,
            board,
            jobs,
            gauges,
            pending,
            outputs,
            life,
            generation,
            marks,
            lease,
        })
    }

    /// The node starts a new life.
    pub fn begin(&mut self, me: Peer) {
        self.board.begin(me.incarnation);
        (self.life, self.generation, self.lease) = (me.incarnation, 0, Time::ZERO);
        self.names.claims.clear();
        self.pending.clear();
        self.tell(Event::Life(me));
    }

    /// Whether this node's copy answers reads.
    pub fn serves(&self, now: Time) -> bool {
        now < self.board.readable_until()
    }

    /// A client that the replica has heard from is gone.
    pub fn forget(&mut self, client: ClientId) {
        self.pending.forget(client);
        self.tell(Event::Gone(client));
    }

    fn tell(&self, event: Event) {
        self.submit(Job::Event(event, 0));
    }

    /// Passes a client's request on, unless too many wait.
    fn offer(&mut self, asker: Asker, ask: Ask, weight: usize) -> bool {
        let has_room = self.gauges.load.load(Relaxed) + weight <= MAX_LOAD;
        if has_room {
            self.gauges.load.fetch_add(weight, Relaxed);
            self.pending.add(now(), asker, &ask);
            self.submit(Job::Event(Event::Ask(asker, ask), weight));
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
        // The thread must not wait for its outputs to be taken.
        self.outputs = mpsc::channel().1;
        let (done, is_done) = mpsc::channel();
        self.submit(Job::Stop(done));
        is_done.recv_timeout(LAST_WORDS).ok();
    }
}
