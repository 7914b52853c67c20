//! What a daemon holds for as long as its process lives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_link::{ClusterKey, DATAGRAM_SIZES};
use ctdb_platform::config::Config;
use ctdb_platform::files::{self, Listener, LtdbHome, PidFile};
use ctdb_platform::storage::{Marks, Storage};
use ctdb_protocol::Time;
use ltdb::shared::now;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Gid, Group};

use super::log::Log;
use super::map::Map;
use super::metrics::Metrics;
use super::network::{Endpoint, Network};
use super::persistent::Persistent;
use super::plugins::Plugins;
use super::poller::{Poller, Source};
use super::supervisor::Supervisor;

/// The most incidents that the status shows.
const MAX_INCIDENTS: usize = 16;
/// Descriptors that clients never get: these, and `PER_SHARD` for each shard of the LTDB.
const RESERVED: u64 = 64;
const PER_SHARD: u64 = 3;

/// Fields drop in this order, so the locks that keep a successor out are the last to go.
pub struct Host {
    pub config: Config,
    pub key: ClusterKey,
    pub group: Option<Gid>,
    pub admin_group: Option<Gid>,
    /// How many descriptors clients may take up.
    pub descriptors: usize,
    pub started: Time,
    pub incidents: VecDeque<(Time, String)>,
    pub log: Log,
    pub plugins: Arc<Plugins>,
    pub metrics: Option<Metrics>,
    pub poller: Poller,
    pub supervisor: Supervisor,
    pub network: Network,
    pub listener: Listener,
    pub persistent: Persistent,
    pub home: LtdbHome,
    pub map: Map,
    _pid_file: PidFile,
}

impl Host {
    /// Claims everything, blocking where it must. The locks come first, so that a second daemon
    /// for one node gives up before it has touched anything of the first.
    pub fn start(mut config: Config, log: Log, attached: bool) -> Result<Self> {
        config.max_datagram = config.max_datagram.min(*DATAGRAM_SIZES.end());
        let key = files::read_key(&config.key_file)?;
        let group = config.group.as_deref().map(find_group).transpose()?;
        let admin_group = config.admin_group.as_deref().map(find_group).transpose()?;
        if admin_group.is_some() && group.is_none() {
            tracing::warn!("`admin_group` cannot reach the socket; set `group` too");
        }
        let descriptors = raise_descriptor_limit()?
            .checked_sub(RESERVED + PER_SHARD * u64::from(config.shards))
            .filter(|&left| left >= 2)
            .context("the limit on open files leaves none for clients; raise it (LimitNOFILE)")?;

        let pid_file = PidFile::claim(&config.pid_file)?;
        let mut storage = Storage::open(&config.vnnmap, config.node)?;
        let snapshot = storage.read()?;
        let endpoint = Endpoint::bind(config.node, &snapshot)?;

        let poller = Poller::new(Duration::from_micros(config.poll_us))?;
        let supervisor = Supervisor::new(&poller, attached)?;
        // Threads that start from here on leave the signals to the event loop.
        let plugins = Arc::new(Plugins::load(&config.conditions)?);
        let metrics = config.metrics.map(Metrics::serve).transpose()?;
        let home = LtdbHome::claim(&config, group)?;
        let (board, waker) = (home.board(), poller.waker.clone());
        let mut persistent =
            Persistent::start(&config, &key, &board, group.map(Gid::as_raw), waker)?;
        // The mark outlasts the evidence, which goes once the generation has grown past the ledger.
        if persistent.reached > snapshot.map.roster.generation {
            storage.mark(&Marks { rewound: Some(persistent.reached), ..Marks::default() })?;
        }
        persistent.names.learn(&storage.marks()?.names);
        let listener = Listener::bind(&config.socket, group)?;
        poller.watcher.watch(&listener, Source::Listener)?;
        let nodes = snapshot.map.nodes;
        let network = Network::new(config.node, endpoint, nodes, config.max_datagram, &poller)?;
        let map = Map::new(storage, poller.waker.clone())?;

        tracing::info!(
            "ctdbd {} runs node {} as pid {}, on {} and {:?}",
            env!("CARGO_PKG_VERSION"),
            config.node,
            std::process::id(),
            network.local(),
            config.socket
        );
        Ok(Self {
            config,
            key,
            group,
            admin_group,
            descriptors: usize::try_from(descriptors).unwrap_or(usize::MAX),
            started: now(),
            incidents: VecDeque::new(),
            log,
            plugins,
            metrics,
            poller,
            supervisor,
            network,
            listener,
            persistent,
            home,
            map,
            _pid_file: pid_file,
        })
    }

    /// Logs `message`, and keeps it for the status.
    pub fn note_incident(&mut self, message: String) {
        tracing::warn!("{message}");
        if self.incidents.len() == MAX_INCIDENTS {
            self.incidents.pop_front();
        }
        self.incidents.push_back((now(), message));
    }
}

/// Takes a group's name, or its number.
pub fn find_group(name: &str) -> Result<Gid> {
    let named = Group::from_name(name).ok().flatten().map(|group| group.gid);
    (named.or_else(|| name.parse().ok().map(Gid::from_raw)))
        .with_context(|| format!("there is no group {name:?}; create it, or correct the config"))
}

fn raise_descriptor_limit() -> Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}
