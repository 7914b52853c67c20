//! Runs this project's database as a local cluster.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ctdb_protocol::admin::{Outcome, Request};
use ctdb_tool::cluster::LocalCluster;
use nix::unistd::Pid;

use super::common::Daemons;
use crate::plan::System;

pub fn start(
    system: System,
    dir: &Path,
    nodes: usize,
    daemon: &Path,
    for_smbd: bool,
) -> Result<LocalCluster> {
    let mut cluster = LocalCluster::create(dir, nodes, daemon, |config| {
        config.ltdb_dir = dir.into();
        config.samba_socket = for_smbd.then(|| config.socket.with_file_name("samba.sock"));
        match system {
            System::NoPolling => config.poll_us = 0,
            System::MigrateAfter(count) => config.migrate_after = count,
            _ => {}
        }
    })?;
    cluster.up()?;
    Ok(cluster)
}

impl Daemons for LocalCluster {
    fn addresses(&self) -> Vec<PathBuf> {
        self.nodes().into_iter().map(|node| self.socket(node).into()).collect()
    }

    fn samba_sockets(&self) -> Vec<PathBuf> {
        self.nodes()
            .into_iter()
            .filter_map(|node| self.samba_socket(node).map(Into::into))
            .collect()
    }

    fn pids(&self) -> Vec<Pid> {
        let pids = self.nodes().into_iter().filter_map(|node| self.pid(node));
        pids.map(|pid| Pid::from_raw(pid as i32)).collect()
    }

    fn recover(&self) -> Result<Duration> {
        let start = Instant::now();
        self.admin::<Outcome>(0, &Request::Recover)?;
        Ok(start.elapsed())
    }

    fn wait_until_stable(&self) -> Result<usize> {
        self.wait_serving(&self.nodes())?;
        self.status(0)?.master.map(usize::from).context("there is no master")
    }
}
