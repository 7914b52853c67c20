//! What the tests of real processes share.

mod child;
mod counter;
mod handles;
mod raw;
mod sandbox;
mod tool;

use std::ops::{Deref, DerefMut};
use std::thread;
use std::time::{Duration, Instant};

use ctdbd::cluster::LocalCluster;
use ctdbd::config::Config;
use tempfile::TempDir;

pub use self::child::{Channel, Child, as_child};
pub use self::counter::{Counting, count, increment};
pub use self::handles::{attach, is_bypassed};
pub use self::raw::RawClient;
pub use self::sandbox::{Shim, in_namespaces};
pub use self::tool::{Ran, Shell, run};

/// Long enough for anything that is going to happen, on a machine that is heavily loaded.
pub const DEADLINE: Duration = Duration::from_secs(60);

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
    /// A cluster that has not been started.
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

/// Waits until `condition` holds, and panics if it does not within `deadline`.
#[track_caller]
pub fn eventually(deadline: Duration, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < deadline, "the condition is still false after {deadline:?}");
        thread::sleep(Duration::from_millis(5));
    }
}
