//! The files, sockets, locks and threads that the daemon holds for as long as its process lives.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_core::{PersistentNames, Settings};
use ctdb_link::{ClusterKey, DATAGRAM_SIZES};
use ctdb_platform::config::Config;
use ctdb_platform::files::{self, Listener, LtdbDir, PidFile};
use ctdb_platform::storage::Storage;
use ctdb_protocol::vnnmap::ClusterId;
use ctdb_protocol::{Peer, Time};
use ctdb_replica::read_ledger;
use ltdb::shared::{Geometry, SharedStore, now};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Gid, Group};

use crate::core::{Core, random};
use crate::identity::Candidate;
use crate::log::Log;
use crate::metrics::Metrics;
use crate::monitor::Monitor;
use crate::network::{Endpoint, Network};
use crate::persistent::{Directory, ReplicaHandle};
use crate::plugins::Plugins;
use crate::poller::{Poller, Source};
use crate::samba;
use crate::storage::StorageThread;
use crate::supervisor::Supervisor;
use crate::surroundings;
use crate::watchdog::{Notices, Watchdog};

/// The configuration file, unless the command line names another.
pub const DEFAULT_CONFIG: &str = "/etc/ctdbd/ctdbd.toml";

/// Fields drop in this order, so the locks that keep the next daemon out are the last to go.
pub struct Resources {
    pub config: Config,
    key: ClusterKey,
    cluster: ClusterId,
    group: Option<Gid>,
    pub admin_group: Option<Gid>,
    /// How many descriptors native clients may take up.
    pub client_descriptors: usize,
    /// The persistent names as of the last incarnation. The next one's core starts from them.
    pub persistent_names: PersistentNames,
    pub monitor: Monitor,
    missing_pidfds: Option<String>,
    plugins: Arc<Plugins>,
    pub metrics: Option<Metrics>,
    pub poller: Poller,
    pub supervisor: Supervisor,
    pub network: Network,
    pub listener: Listener,
    /// The plain datagram socket, unless its path cannot be had.
    pub datagram_socket: Option<Listener>,
    /// The front end for Samba, if the configuration asks for it.
    pub samba: Option<samba::FrontEnd>,
    /// The watchdog of a daemon that does not serve Samba, if it has one.
    watchdog: Option<Watchdog>,
    pub replica: ReplicaHandle,
    ltdb_dir: LtdbDir,
    pub storage: StorageThread,
    _pid_file: PidFile,
}

impl Resources {
    /// Acquires everything, blocking where it must. The locks come first, so that a second daemon
    /// for one node gives up before it has touched anything of the first.
    pub fn acquire(mut config: Config, log: Log, attached: bool, is_ctdbd: bool) -> Result<Self> {
        config.max_datagram = config.max_datagram.min(*DATAGRAM_SIZES.end());
        let key = files::read_key(&config.key_file)?;
        let group = config.group.as_deref().map(find_group).transpose()?;
        let admin_group = config.admin_group.as_deref().map(find_group).transpose()?;
        if admin_group.is_some() && group.is_none() {
            tracing::warn!("`admin_group` cannot reach the socket; set `group` too");
        }
        if config.samba_socket.is_some() && config.persistent_dir.is_none() {
            tracing::warn!("smbd cannot start without persistent databases; set `persistent_dir`");
        }
        surroundings::ensure_limits(&config)?;
        let descriptors =
            raise_descriptor_limit()?.saturating_sub(surroundings::own_descriptors(&config));

        let pid_file = PidFile::acquire(&config.pid_file)?;
        let mut storage = Storage::open(&config.vnnmap, config.node)?;
        let snapshot = storage.read()?;
        let endpoint = Endpoint::bind(config.node, &snapshot)?;

        let poller = Poller::new(Duration::from_micros(config.poll_us))?;
        let supervisor = Supervisor::new(&poller, attached)?;
        // Threads that start from here on leave the signals to the event loop.
        let plugins = Arc::new(Plugins::load(&config.conditions)?);
        let metrics = config.metrics.map(Metrics::serve).transpose()?;
        let ltdb_dir = LtdbDir::acquire(&config, group)?;
        let (control, waker) = (ltdb_dir.board_path(), poller.waker.clone());
        // Opening the disk, reading its ledger and labelling it are the only waits for it here.
        let mut disk = Directory::acquire(config.persistent_dir.as_deref())?;
        let (ledger, generation) = (read_ledger(&mut disk), snapshot.map.roster.generation());
        let cluster = Candidate { config: &config, key: &key, ledger: &ledger, generation }
            .admit(&storage)?;
        let replica = ReplicaHandle::start(
            &config,
            disk,
            &key,
            endpoint.local()?,
            &control,
            group.map(Gid::as_raw),
            waker,
        )?;
        let mut persistent_names = PersistentNames::new(!config.mirror_peers.is_empty());
        persistent_names.learn(&ledger.names);
        persistent_names.learn(&storage.markers()?.names);
        let listener = Listener::bind(&config.socket, group)?;
        poller.watcher.watch(&listener, Source::Listener)?;
        // No setting names this path, so a node must not depend on having it.
        let datagram_socket = Listener::bind_datagram(&config.socket, group)
            .inspect_err(|why| tracing::warn!("there is no datagram socket: {why:#}"))
            .ok();
        datagram_socket.iter().try_for_each(|it| poller.watcher.watch(it, Source::Datagrams))?;
        // Two front ends get half of the descriptors each.
        let front_ends = 1 + u64::from(config.samba_socket.is_some());
        let client_descriptors = usize::try_from(descriptors / front_ends).unwrap_or(usize::MAX);
        let stall_limit = Duration::from_secs(config.samba_stall_s);
        let start_samba = |socket| {
            samba::FrontEnd::start(socket, stall_limit, client_descriptors, &poller.watcher)
        };
        let samba = config.samba_socket.as_deref().map(start_samba).transpose()?;
        let without = |error: &_| {
            tracing::warn!(
                "{error:#}; if this daemon is killed, the others will wait for its lease"
            )
        };
        let watchdog = (is_ctdbd && samba.is_none())
            .then(|| Watchdog::start(false).inspect_err(without).ok())
            .flatten();
        let nodes = snapshot.map.nodes;
        let network = Network::new(config.node, endpoint, nodes, config.max_datagram, &poller)?;
        let storage = StorageThread::spawn(storage, poller.waker.clone())?;

        tracing::info!(
            "ctdbd {} runs node {} as pid {}, on {} and {:?}, in cluster {cluster}",
            env!("CARGO_PKG_VERSION"),
            config.node,
            std::process::id(),
            network.local(),
            config.socket
        );
        Ok(Self {
            monitor: Monitor::new(&config, log),
            missing_pidfds: surroundings::missing_pidfds(),
            config,
            key,
            cluster,
            group,
            admin_group,
            client_descriptors,
            persistent_names,
            plugins,
            metrics,
            poller,
            supervisor,
            network,
            listener,
            datagram_socket,
            samba,
            watchdog,
            replica,
            ltdb_dir,
            storage,
            _pid_file: pid_file,
        })
    }

    /// Makes the LTDB and the core of the incarnation `me`, and has each resource forget the last
    /// one. Returns the core, and the LTDB's directory.
    pub fn begin_incarnation(&mut self, me: Peer) -> Result<(Core, PathBuf)> {
        self.ltdb_dir.restore(&self.config, self.group)?;
        let (config, ltdb) = (&self.config, self.ltdb_dir.ltdb_path(me.incarnation));
        let shard_bytes = (config.shard_mib as usize) << 20;
        let geometry = Geometry { shards: config.shards as usize, shard_bytes };
        let store = SharedStore::create(&ltdb, geometry, self.group.map(Gid::as_raw))?;
        if !store.is_ramdisk() {
            tracing::warn!(
                "the LTDB in {ltdb:?} is not on a ramdisk, so it is slow and wears the disk; \
                 set `ltdb_dir` to a tmpfs such as /dev/shm"
            );
        }
        let settings = Settings {
            migrate_after: config.migrate_after.try_into().unwrap_or(u16::MAX),
            read_copies: config.read_copies,
            collect: Duration::from_millis(config.collect_ms),
            max_datagram: config.max_datagram,
            conditions: self.plugins.clone(),
            ..Settings::default()
        };
        let leases = [store.open_lease()?, self.replica.open_lease()?];
        if let Some(watchdog) = self.watchdog() {
            watchdog.begin_incarnation(leases);
        }
        let mut core = Core::new(me, store, &self.key, settings, random(), now());
        core.set_cluster_id(self.cluster);
        core.open_catalog(self.persistent_names.clone(), self.plugins.fingerprints().to_vec());
        if let Some(samba) = &mut self.samba {
            samba.begin_incarnation(
                &mut core,
                me.node,
                self.ltdb_dir.samba_path(me.incarnation),
            )?;
        }
        self.network.begin_incarnation(&mut core);
        self.storage.begin_incarnation(me);
        self.replica.begin_incarnation(me);
        self.monitor.begin_incarnation(ltdb.clone());
        Ok((core, ltdb))
    }

    pub fn watchdog(&mut self) -> Option<&mut Watchdog> {
        self.samba.as_mut().map(|samba| &mut samba.watchdog).or(self.watchdog.as_mut())
    }

    /// Sees to it that the watchdog works, and knows where the other nodes are now.
    pub fn tick_watchdog(&mut self, now: Time, core: &Core) {
        let notice = |(node, address)| (address, core.links().death_notice(node));
        let datagrams = self.network.addresses(now).map(notice).collect();
        let (daemon, from) = (std::process::id(), self.network.local().ip());
        let notices = Notices { daemon, from, datagrams };
        if let Some(watchdog) = self.watchdog() {
            watchdog.tick(now);
            watchdog.set_notices(notices);
        }
    }

    /// Mends what it can of the ramdisk, and gives the monitor what is left to an operator.
    pub fn check_surroundings(&mut self, store: &SharedStore) {
        let mut found = Vec::from_iter(self.missing_pidfds.clone());
        if !store.can_be_opened() || !self.ltdb_dir.board_path().exists() {
            found.push(surroundings::removed_ltdb(&self.config.ltdb_dir));
            let restored = (self.ltdb_dir.restore(&self.config, self.group))
                .and_then(|()| Ok(store.restore_directory()?));
            found.extend(restored.err().map(|error| format!("{error:#}")));
        } else {
            found.extend(surroundings::full_ramdisk(&self.config.ltdb_dir));
        }
        for why in found.iter().filter(|why| !self.monitor.surroundings.contains(why)) {
            tracing::warn!("{why}");
        }
        found.extend(self.network.trouble().map(Into::into));
        self.monitor.surroundings = found;
    }
}

/// Looks a group up by its name or its number.
pub fn find_group(name: &str) -> Result<Gid> {
    let named = Group::from_name(name).ok().flatten().map(|group| group.gid);
    (named.or_else(|| name.parse().ok().map(Gid::from_raw)))
        .with_context(|| format!("there is no group {name:?}; create it, or correct the config"))
}

fn raise_descriptor_limit() -> Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}
