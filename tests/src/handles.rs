//! What tests often do to a cluster.

use std::fs;

use ctdbd::admin::{Outcome, Request, Stats};
use ctdbd::cluster::Signal;
use libctdb::{Client, Database};

use crate::{DEADLINE, TestCluster};

/// A new client of the daemon at `socket`, with the database `test` and patient timeouts.
pub fn attach(socket: impl AsRef<std::path::Path>, bypass: bool) -> Database {
    let builder = Client::builder().socket(socket.as_ref()).bypass(bypass);
    let client = builder.reconnect_timeout(DEADLINE).connect().unwrap();
    client.attach("test").unwrap().with_timeout(DEADLINE).with_lock_timeout(10 * DEADLINE)
}

/// Runs `work`, and tells whether the bypass did all of it.
pub fn is_bypassed(db: &Database, work: impl FnOnce()) -> bool {
    let before = db.client().stats();
    work();
    let after = db.client().stats();
    after.bypass > before.bypass && after.socket == before.socket
}

impl TestCluster {
    /// A new client of `node`: see [`attach`].
    pub fn client(&self, node: usize) -> Database {
        attach(self.socket(node), true)
    }

    /// A node's figures.
    pub fn stats(&self, node: usize) -> Stats {
        self.admin(node, &Request::Stats).unwrap()
    }

    /// Has `node` force a recovery, and returns the new generation.
    #[track_caller]
    pub fn recover(&self, node: usize) -> u64 {
        self.admin::<Outcome>(node, &Request::Recover).unwrap().generation
    }

    /// Brings back a node that was killed or paused, and does not wait for it.
    pub fn revive(&mut self, node: usize, after: Signal) {
        if after == Signal::SIGSTOP {
            self.signal(node, Signal::SIGCONT).unwrap();
        } else {
            self.wait_exit(node).and_then(|_| self.start(node)).unwrap();
        }
    }

    /// Changes the map as an editor does, by putting a new file in its place.
    pub fn edit_map(&self, edit: impl FnOnce(String) -> String) {
        let draft = self.dir().join("draft");
        fs::write(&draft, edit(fs::read_to_string(self.vnnmap()).unwrap())).unwrap();
        fs::rename(draft, self.vnnmap()).unwrap();
    }

    /// Runs `work` while the shared storage is missing, so that no recovery can begin.
    pub fn without_storage<T>(&self, work: impl FnOnce() -> T) -> T {
        let (claims, away) = (self.dir().join("vnnmap.d"), self.dir().join("away"));
        fs::rename(&claims, &away).unwrap();
        let result = work();
        fs::rename(&away, &claims).unwrap();
        result
    }

    /// A figure of a daemon's memory, such as `RssAnon`, in KiB.
    pub fn memory_kib(&self, node: usize, name: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid(node).unwrap()));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}
