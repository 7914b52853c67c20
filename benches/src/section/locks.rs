//! Locks beside etcd and Redis, from Rust and from Python, and reads from Python.
//!
//! An operation takes a lock and releases it. For a contended lock, each node has one client.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use libctdb::{Client, Database};

use super::threads::rate;
use crate::metric::Samples;
use crate::plan::{NODES, System};
use crate::runner::Runner;
use crate::system::{Cluster, etcd, redis};

const KEY: &[u8] = b"lock";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/python_clients.py");

trait Locker: Send {
    /// Calls `inside` while it holds the lock.
    fn with_lock(&mut self, inside: impl FnOnce()) -> Result<()>;
}

impl Locker for Database {
    fn with_lock(&mut self, inside: impl FnOnce()) -> Result<()> {
        let lock = self.lock(KEY)?;
        inside();
        Ok(lock.release()?)
    }
}

impl Locker for etcd::Locker {
    fn with_lock(&mut self, inside: impl FnOnce()) -> Result<()> {
        self.lock(KEY)?;
        inside();
        self.unlock(KEY)
    }
}

impl Locker for redis::Locker {
    fn with_lock(&mut self, inside: impl FnOnce()) -> Result<()> {
        self.lock(KEY)?;
        inside();
        self.unlock(KEY)
    }
}

pub fn run(runner: &mut Runner) {
    for system in runner.schedule(runner.options.rounds) {
        if system == System::Etcd {
            runner.with_disk_dir(system, |runner, dir| {
                let etcd = etcd::Etcd::start(dir.path(), NODES)?;
                from_rust(runner, system, |node| etcd::Locker::connect(&etcd.addresses[node]));
                Ok(())
            });
            continue;
        }
        runner.with_cluster(system, NODES, |runner, cluster| {
            let addresses = cluster.addresses();
            if system == System::Redis {
                from_rust(runner, system, |node| redis::Locker::connect(&addresses[node]));
            } else {
                let connect = |node| Ok(Client::connect_to(&addresses[node])?.attach("bench")?);
                from_rust(runner, system, connect);
            }
            from_python(runner, cluster);
        });
    }
}

fn from_rust<L: Locker>(runner: &mut Runner, system: System, connect: impl Fn(usize) -> Result<L>) {
    let duration = Duration::from_millis(runner.options.millis);
    for (case, count) in [("uncontended lock", 1), ("contended lock", NODES)] {
        runner.measure_system(case, system, || {
            let mut clients = (0..count).map(&connect).collect::<Result<Vec<_>>>()?;
            let is_taken = AtomicBool::new(false);
            rate(&mut clients, duration, |client| {
                let mut was_taken = false;
                client.with_lock(|| {
                    was_taken = is_taken.swap(true, Ordering::AcqRel);
                    is_taken.store(false, Ordering::Release);
                })?;
                ensure!(!was_taken, "two clients have held the lock at once");
                Ok(())
            })
        });
    }
}

fn from_python(runner: &mut Runner, cluster: &Cluster) {
    let (python, millis) = (runner.options.python.clone(), runner.options.millis.to_string());
    for (case, work, count) in [
        ("uncontended lock, Python", "lock", 1),
        ("contended lock, Python", "lock", NODES),
        ("local read, Python", "read", 1),
    ] {
        runner.measure(case, cluster, || {
            let mut command = Command::new(&python);
            command.args([SCRIPT, &cluster.system.to_string(), work, &millis]);
            let ran = command.args(&cluster.addresses()[..count]).output();
            let ran = ran.with_context(|| format!("cannot run {python:?}; see --python"))?;
            ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr).trim());
            Ok(serde_json::from_slice::<Samples>(&ran.stdout)?)
        });
    }
}
