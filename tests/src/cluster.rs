//! A cluster of real daemons that lasts for one test, and what tests often do to it.

use std::ops::{Deref, DerefMut};
use std::{fs, thread};

use ctdbd::admin::{Outcome, Request, Stats};
use ctdbd::cluster::{LocalCluster, Signal};
use ctdbd::config::Config;
use libctdb::Database;
use tempfile::TempDir;

use crate::client::attach;
use crate::wait::{DEADLINE, eventually};

/// The path of a freshly built program: `program!("ctdbd")`.
#[macro_export]
macro_rules! program {
    ($name:literal) => {
        env!(concat!("CARGO_BIN_EXE_test-", $name))
    };
}

/// A [`TestCluster`] that serves: `cluster!(3)`, or `cluster!(3, |config| config.shards = 1)`.
#[macro_export]
macro_rules! cluster {
    ($nodes:expr) => {
        $crate::cluster!($nodes, |_| ())
    };
    ($nodes:expr, $tweak:expr) => {{
        let mut cluster = $crate::TestCluster::create($nodes, $crate::program!("ctdbd"), $tweak);
        cluster.up().unwrap();
        cluster
    }};
}

/// A [`LocalCluster`] in a temporary directory. If the test fails, it prints the daemons' logs.
pub struct TestCluster {
    cluster: LocalCluster,
    _dir: TempDir,
}

impl TestCluster {
    /// Writes the files of a cluster, and starts no daemon.
    pub fn create(nodes: usize, program: &str, tweak: impl Fn(&mut Config)) -> Self {
        let dir = TempDir::with_prefix("ctdb-").unwrap();
        Self {
            cluster: LocalCluster::create(dir.path(), nodes, program, tweak).unwrap(),
            _dir: dir,
        }
    }

    /// Waits until a node has logged `text`.
    #[track_caller]
    pub fn wait_log(&self, node: usize, text: &str) {
        eventually(DEADLINE, || self.log(node).contains(text));
    }

    /// A new client of `node`: see [`attach`].
    pub fn client(&self, node: usize) -> Database {
        attach(self.socket(node), true)
    }

    /// A node's counters.
    pub fn stats(&self, node: usize) -> Stats {
        self.admin(node, &Request::Stats).unwrap()
    }

    /// Has `node` force a recovery, and returns the new generation.
    #[track_caller]
    pub fn recover(&self, node: usize) -> u64 {
        self.admin::<Outcome>(node, &Request::Recover).unwrap().generation
    }

    /// Restarts or continues a node that got the signal `after`, and does not wait until it serves.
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
        let (generations, away) = (self.dir().join("vnnmap.d"), self.dir().join("away"));
        fs::rename(&generations, &away).unwrap();
        let result = work();
        fs::rename(&away, &generations).unwrap();
        result
    }

    /// A field of a daemon's `/proc/PID/status`, such as `RssAnon`, in KiB.
    pub fn memory_kib(&self, node: usize, name: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid(node).unwrap()));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

impl Deref for TestCluster {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.cluster
    }
}

impl DerefMut for TestCluster {
    fn deref_mut(&mut self) -> &mut LocalCluster {
        &mut self.cluster
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        if thread::panicking() {
            self.nodes().into_iter().for_each(|node| eprintln!("node {node}:\n{}", self.log(node)));
            self.down().ok();
        } else {
            self.down().unwrap();
        }
    }
}
