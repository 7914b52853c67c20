//! Opens `persistent_dir`, and starts the replica's thread and the threads of its mirroring.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::files;
use ctdb_protocol::{Incarnation, Peer};
use ctdb_replica::format::Ledger;
use ctdb_replica::{Replica, Settings, read_ledger};
use ltdb::persistent::ControlFile;
use ltdb::shared::now;
use mio::Waker;

use super::disk::{Directory, LmdbTables};
use super::handle::ReplicaHandle;
use super::mirroring;
use super::thread::{Gauges, Job, MirrorRequest, ReplicaThread};
use crate::core::random;

/// Returns the replica's handle, and its ledger as the last daemon left it. Reading the ledger is
/// the only wait for the disk here: all syncs and other disk work are left to the thread.
pub fn start(
    config: &Config,
    cluster_key: &ClusterKey,
    control_path: &Path,
    group: Option<u32>,
    waker: Arc<Waker>,
) -> Result<(ReplicaHandle, Ledger)> {
    let mut files = Directory::acquire(config.persistent_dir.as_deref())?;
    let control = ControlFile::create(control_path, group)
        .with_context(|| format!("cannot create {control_path:?}"))?;
    let (control, (jobs, inbox)) = (Arc::new(control), mpsc::channel());
    let mirror_requests = start_mirroring(config, cluster_key, &jobs)?;
    let ledger = read_ledger(&mut files);

    let settings = Settings {
        log_bytes: config.log_kib << 10,
        is_mirror: mirror_requests.is_some(),
        is_kept: config.persistent_dir.is_some(),
    };
    let me = Peer { node: config.node, incarnation: Incarnation(0) };
    let directory = config.persistent_dir.clone().unwrap_or_default();
    let (gauges, shared) = (Arc::<Gauges>::default(), control.clone());
    let thread = ReplicaThread { jobs: inbox, gauges: gauges.clone(), waker, mirror_requests };
    let batches = thread.spawn(move || {
        files.tidy();
        let tables = LmdbTables::new(directory, shared, group);
        Replica::new(me, files, tables, settings, random(), now())
    })?;
    Ok((ReplicaHandle::new(me, settings, control, jobs, batches, gauges), ledger))
}

/// Listens for mirrors if the configuration says so. If this node is a mirror itself, this returns
/// the queue of the thread that asks its peers.
fn start_mirroring(
    config: &Config,
    cluster_key: &ClusterKey,
    jobs: &Sender<Job>,
) -> Result<Option<Sender<MirrorRequest>>> {
    let peers = &config.mirror_peers;
    if peers.is_empty() && config.mirror_listen.is_none() {
        return Ok(None);
    }
    ensure!(config.persistent_dir.is_some(), "mirroring needs a `persistent_dir`; set one");
    let path = config.mirror_key_file.as_ref();
    let key = files::read_key(path.context("mirroring needs a `mirror_key_file`; set one")?)?;
    ensure!(
        key.bytes() != cluster_key.bytes(),
        "`mirror_key_file` holds the cluster's key, with which a mirror could join the cluster; \
         make another with `ctdb mirror key`"
    );
    if let Some(address) = &config.mirror_listen {
        mirroring::serve(address, key.clone(), jobs.clone())?;
    }
    let follow = || mirroring::follow(peers.clone(), key, jobs.clone());
    Ok((!peers.is_empty()).then(follow).transpose()?)
}
