//! A cluster of real daemons on this machine, for trials, the demo and tests.
//!
//! Its directory holds `vnnmap`, `cluster.key`, and for each node `node<i>/` with `ctdbd.toml`,
//! `ctdb.sock`, `ctdbd.pid` and `ctdbd.log`.

mod layout;
mod node;

use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::sys::PidFd;
use ctdb_protocol::admin::{Outcome, RECOVERY_WAIT, Request, Status};
use ctdb_protocol::limits::MAX_NODES;
pub use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;

use self::node::Node;

/// The longest wait for daemons to serve, or for one to exit.
const PATIENCE: Duration = Duration::from_secs(60);
/// The longest wait for a daemon's answer, unless that takes a recovery.
const ANSWER_WAIT: Duration = Duration::from_secs(10);
/// How long [`LocalCluster::down`] lets daemons stop by themselves.
const GRACE: Duration = Duration::from_secs(3);

/// The daemons of one directory. A node is named by its number, and one that is not there panics.
///
/// The daemons that this value starts end when it is dropped or its process dies, unless it is
/// [detached](Self::detach).
pub struct LocalCluster {
    dir: PathBuf,
    program: PathBuf,
    nodes: Vec<Node>,
}

impl LocalCluster {
    /// Lays a cluster out in `dir`, on free loopback ports, without starting it.
    ///
    /// `program` is the `ctdbd` to run. `tweak` may change each node's settings.
    pub fn create(
        dir: impl AsRef<Path>,
        nodes: usize,
        program: impl Into<PathBuf>,
        tweak: impl Fn(&mut Config),
    ) -> Result<Self> {
        ensure!((1..=MAX_NODES).contains(&nodes), "a cluster has 1 to {MAX_NODES} nodes");
        layout::create(dir.as_ref(), nodes, tweak)?;
        Ok(Self::open(dir)?.with_program(program))
    }

    /// Whether `dir` holds a cluster.
    pub fn exists(dir: impl AsRef<Path>) -> bool {
        layout::config_path(dir.as_ref(), 0).exists()
    }

    /// Finds the cluster in `dir`, running or not. It starts the `ctdbd` beside this program.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        ensure!(Self::exists(dir), "there is no cluster in {dir:?}; `ctdb cluster up` makes one");
        let dir = dir.canonicalize()?;
        let paths = (0..MAX_NODES).map(|node| layout::config_path(&dir, node));
        let nodes =
            paths.take_while(|path| path.exists()).map(Node::open).collect::<Result<_>>()?;
        Ok(Self { dir, program: std::env::current_exe()?.with_file_name("ctdbd"), nodes })
    }

    /// Chooses the `ctdbd` to run from now on.
    #[must_use]
    pub fn with_program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = program.into();
        self
    }

    /// The cluster's directory, as an absolute path.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The VNN map.
    pub fn vnnmap(&self) -> &Path {
        &self.config(0).vnnmap
    }

    /// The numbers of all nodes, running or not.
    pub fn nodes(&self) -> Vec<usize> {
        (0..self.nodes.len()).collect()
    }

    /// The numbers of the nodes whose daemons run.
    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.pid(node).is_some()).collect()
    }

    /// A node's settings.
    pub fn config(&self, node: usize) -> &Config {
        &self.nodes[node].config
    }

    /// The file that holds them.
    pub fn config_path(&self, node: usize) -> &Path {
        &self.nodes[node].config_path
    }

    /// Where a node's clients connect.
    pub fn socket(&self, node: usize) -> &Path {
        &self.config(node).socket
    }

    /// All that a node's daemons have logged.
    pub fn log(&self, node: usize) -> String {
        self.nodes[node].log()
    }

    /// The process of a node's daemon, if it runs.
    pub fn pid(&self, node: usize) -> Option<u32> {
        self.nodes[node].process().map(|(pid, _)| pid)
    }

    /// Starts the nodes that do not run, and returns the generation in which all serve.
    pub fn up(&mut self) -> Result<u64> {
        for node in self.nodes() {
            if self.pid(node).is_none() {
                self.start(node)?;
            }
        }
        self.wait_serving(&self.nodes())
    }

    /// Starts a node's daemon, and does not wait for it.
    pub fn start(&mut self, node: usize) -> Result<()> {
        self.nodes[node].start(&self.program)
    }

    /// Sends a signal to a node's daemon.
    pub fn signal(&self, node: usize, signal: Signal) -> Result<()> {
        let process = self.nodes[node].process();
        Ok(process.with_context(|| format!("node {node} is not running"))?.1.signal(signal)?)
    }

    /// Waits for a node's daemon to exit, and tells how it did, if this value started it.
    pub fn wait_exit(&mut self, node: usize) -> Result<Option<ExitStatus>> {
        self.nodes[node].wait_exit(PATIENCE)
    }

    /// Crashes a node's daemon, and waits until it is gone.
    pub fn kill(&mut self, node: usize) -> Result<()> {
        self.signal(node, Signal::SIGKILL)?;
        self.wait_exit(node).map(drop)
    }

    /// Has a node's daemon hand its records over, and waits until it is gone.
    pub fn stop(&mut self, node: usize) -> Result<()> {
        self.signal(node, Signal::SIGTERM)?;
        match self.wait_exit(node)? {
            Some(status) if !status.success() => {
                Err(self.nodes[node].failure(format!("has {status}")))
            }
            _ => Ok(()),
        }
    }

    /// Gives a node an administrative command.
    pub fn admin<T: DeserializeOwned>(&self, node: usize, request: &Request) -> Result<T> {
        let recovery = if request.is_privileged() { RECOVERY_WAIT } else { Duration::ZERO };
        let client =
            libctdb::Client::builder().socket(self.socket(node)).bypass(false).connect()?;
        let answer = client.admin(&serde_json::to_vec(request)?, recovery + ANSWER_WAIT)?;
        Ok(serde_json::from_slice(&answer)?)
    }

    /// Asks a node for its status.
    pub fn status(&self, node: usize) -> Result<Status> {
        self.admin(node, &Request::Status)
    }

    /// Waits until these nodes, and no others, serve in one generation, and returns that.
    pub fn wait_serving(&self, nodes: &[usize]) -> Result<u64> {
        let start = Instant::now();
        loop {
            for &node in nodes {
                if self.pid(node).is_none() {
                    return Err(self.nodes[node].failure("is not running"));
                }
            }
            match self.common_generation(nodes) {
                Ok(generation) => return Ok(generation),
                Err((node, why)) if start.elapsed() > PATIENCE => {
                    return Err(self.nodes[node].failure(format!("{why}, after {PATIENCE:?}")));
                }
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    /// The generation that has exactly `nodes` serving, or the first node that disagrees, and how.
    fn common_generation(&self, nodes: &[usize]) -> Result<u64, (usize, String)> {
        let mut common = None;
        for &node in nodes {
            let status =
                self.status(node).map_err(|error| (node, format!("is silent: {error}")))?;
            let members =
                status.nodes.iter().filter(|it| it.vnn.is_some() && it.state != "leaving");
            let members: Vec<_> = members.map(|it| usize::from(it.node)).collect();
            let Status { serving, state, generation, .. } = status;
            let complete =
                members.len() == nodes.len() && nodes.iter().all(|n| members.contains(n));
            if !(serving && complete && *common.get_or_insert(generation) == generation) {
                return Err((
                    node,
                    format!("is {state} in generation {generation} of {members:?}"),
                ));
            }
        }
        Ok(common.unwrap_or_default())
    }

    /// Adds a node with the settings of node 0, and returns its number once it serves.
    pub fn add_node(&mut self) -> Result<usize> {
        let (node, mut serving) = (self.nodes.len(), self.running());
        layout::add_node(&self.dir, node, self.config(0))?;
        self.nodes.push(Node::open(layout::config_path(&self.dir, node))?);
        if let Some(&member) = serving.first() {
            self.admin::<Outcome>(member, &Request::Reload)?;
        }
        self.start(node)?;
        serving.push(node);
        self.wait_serving(&serving).map(|_| node)
    }

    /// Ends every daemon of the cluster, and removes their sockets, pid files and LTDBs.
    ///
    /// The map, settings and logs stay, so that the cluster can come up again, with no records.
    pub fn down(&mut self) -> Result<()> {
        end(self.nodes.iter_mut().collect())
    }

    /// Lets the daemons outlive this value and this process.
    pub fn detach(mut self) {
        self.nodes.iter_mut().for_each(Node::detach);
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        end(self.nodes.iter_mut().filter(|node| node.is_attached()).collect()).ok();
    }
}

/// Goes on after a failure, and returns the first.
fn end(nodes: Vec<&mut Node>) -> Result<()> {
    let processes: Vec<_> = nodes.iter().filter_map(|node| node.process()).collect();
    // Two signals skip the handover, for which nobody would be left. Any may find its process gone.
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGCONT] {
        for (_, process) in &processes {
            process.signal(signal).ok();
        }
    }
    let deadline = Instant::now() + GRACE;
    let mut results: Vec<_> =
        processes.iter().map(|(pid, process)| enforce(*pid, process, deadline)).collect();
    results.extend(nodes.into_iter().map(Node::clean));
    results.into_iter().collect()
}

/// Kills the process unless it has ended by `deadline`.
fn enforce(pid: u32, process: &PidFd, deadline: Instant) -> Result<()> {
    if !process.ends_within(deadline.saturating_duration_since(Instant::now())) {
        process.signal(Signal::SIGKILL).with_context(|| format!("cannot end pid {pid}"))?;
    }
    ensure!(process.ends_within(PATIENCE), "pid {pid} outlives SIGKILL; check for a hung mount");
    Ok(())
}
