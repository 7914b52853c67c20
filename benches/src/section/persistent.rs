//! Persistent databases beside etcd, with both on the disk that holds `/var/tmp`.
//!
//! Each client is a thread with its own connection. The first uses our coordinator or etcd's
//! leader, and the others take the nodes in turn.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdb_tool::cluster::LocalCluster;
use ctdb_tool::persistent as admin;
use libctdb::{Client, Database, Transaction};
use tempfile::TempDir;

use super::threads::rate;
use crate::metric::Metric;
use crate::plan::{NODES, System};
use crate::runner::Runner;
use crate::system::etcd;

const DB: &str = "bench";
pub(super) const VALUE: [u8; 100] = [b'v'; 100];
/// How many records the readers choose from.
pub(super) const KEYS: u64 = 100;

pub(super) trait Store: Send {
    fn put(&mut self, key: &[u8]) -> Result<()>;
    fn has(&mut self, key: &[u8]) -> Result<bool>;
}

impl Store for Database {
    fn put(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.store(key, &VALUE)?)
    }

    fn has(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.fetch(key)?.bytes() == VALUE)
    }
}

impl Store for etcd::Client {
    fn put(&mut self, key: &[u8]) -> Result<()> {
        Self::put(self, key, &VALUE)
    }

    fn has(&mut self, key: &[u8]) -> Result<bool> {
        Self::has(self, key, &VALUE)
    }
}

pub fn run(runner: &mut Runner) {
    for system in runner.schedule(runner.options.rounds) {
        runner.with_disk_dir(system, |runner, dir| {
            if system == System::Etcd {
                let etcd = etcd::Etcd::start(dir.path(), NODES)?;
                return rates(runner, system, |node| etcd::Client::connect(&etcd.addresses[node]));
            }
            let (cluster, _) = start(dir, &runner.daemon)?;
            rates(runner, system, |node| Ok(Client::connect_to(cluster.socket(node))?.attach(DB)?))
        });
    }
    for system in runner.selected(&[System::Ours]).repeat(runner.options.rounds as usize) {
        for records in runner.sizes(&[100_000, 300_000, 1_000_000]) {
            runner.with_disk_dir(system, |runner, dir| {
                let daemon = runner.daemon.clone();
                runner.measure_system(&format!("catch-up, {records} records"), system, || {
                    Ok(vec![(Metric::Time, catch_up(dir, &daemon, records)?.as_secs_f64())])
                });
                Ok(())
            });
        }
    }
}

fn start(dir: &TempDir, daemon: &Path) -> Result<(LocalCluster, Database)> {
    let mut cluster = LocalCluster::create(dir, NODES, daemon, |_| ())?;
    cluster.up()?;
    let client = Client::connect_to(cluster.socket(0))?;
    admin::wait_for(&client, |status| status.copies.len() == NODES)?;
    let db = client.create_persistent(DB)?;
    Ok((cluster, db))
}

fn rates<S: Store>(
    runner: &mut Runner,
    system: System,
    connect: impl Fn(usize) -> Result<S>,
) -> Result<()> {
    let mut clients = (0..32).map(|n| connect(n % NODES)).collect::<Result<Vec<_>>>()?;
    (0..KEYS).try_for_each(|key| clients[0].put(&key.to_be_bytes()))?;
    let duration = Duration::from_millis(runner.options.millis);
    for (count, who) in [(1, "1 client"), (32, "32 clients")] {
        runner.measure_system(&format!("commits, {who}"), system, || {
            rate(&mut clients[..count], duration, |client| {
                client.put(&fastrand::u64(..).to_be_bytes())
            })
        });
        runner.measure_system(&format!("reads, {who}"), system, || {
            rate(&mut clients[..count], duration, |client| {
                ensure!(client.has(&fastrand::u64(..KEYS).to_be_bytes())?, "a record is missing");
                Ok(())
            })
        });
    }
    Ok(())
}

/// Measures the time from the start of a node that has missed `records` until its copy is current.
fn catch_up(dir: &TempDir, daemon: &Path, records: u64) -> Result<Duration> {
    let ((mut cluster, db), away) = (start(dir, daemon)?, NODES - 1);
    cluster.stop(away)?;
    for first in (0..records).step_by(1000) {
        let mut transaction = Transaction::new();
        for key in first..records.min(first + 1000) {
            transaction.store(&key.to_be_bytes(), &VALUE);
        }
        db.commit(&transaction)?;
    }
    let start = Instant::now();
    cluster.up()?;
    let status = admin::wait_for(&Client::connect_to(cluster.socket(away))?, |it| it.serving)?;
    let copied = status.databases.first().map(|db| db.records);
    ensure!(copied == Some(records), "the copy is not whole");
    Ok(start.elapsed())
}
