//! A cluster of real daemons on this machine, for trials, the demo and tests.
//!
//! Its directory holds `vnnmap`, `cluster.key`, and for each node `node<i>/` with `ctdbd.toml`,
//! `ctdb.sock`, `ctdbd.pid` and `ctdbd.log`. A node that serves Samba also has `samba.sock`.

mod layout;
mod node;
mod relocation;

use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::process::Process;
use ctdb_protocol::admin::{Outcome, RECOVERY_TIMEOUT, Request, Status};
use ctdb_protocol::limits::MAX_NODES;
pub use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;

use self::node::Node;
pub(crate) use self::node::log_end;
use crate::admin::staying_members;

/// How long the daemons may take to serve.
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a daemon may take to exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a daemon may take to answer, not counting any recovery that the request causes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long [`LocalCluster::down`] lets daemons stop by themselves.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// The daemons of one directory. Methods take a node's number, and panic if there is no such node.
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

    /// Opens the cluster in `dir`, running or not. If the directory was copied or moved, the
    /// cluster gets its own paths, key and ports.
    ///
    /// Nodes that are started from now on run the `ctdbd` beside the current program, whichever
    /// program made the directory or runs the other nodes.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        ensure!(Self::exists(dir), "there is no cluster in {dir:?}; `ctdb cluster up` makes one");
        let dir = dir.canonicalize()?;
        let paths = (0..MAX_NODES).map(|node| layout::config_path(&dir, node));
        let paths: Vec<_> = paths.take_while(|path| path.exists()).collect();
        relocation::adapt(&dir, &paths)
            .with_context(|| format!("cannot open the cluster in {dir:?}"))?;
        let nodes = paths.into_iter().map(Node::open).collect::<Result<_>>()?;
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

    /// The file that holds a node's settings.
    pub fn config_path(&self, node: usize) -> &Path {
        &self.nodes[node].config_path
    }

    /// Where a node's clients connect.
    pub fn socket(&self, node: usize) -> &Path {
        &self.config(node).socket
    }

    /// Where Samba connects to a node, if that node serves Samba.
    pub fn samba_socket(&self, node: usize) -> Option<&Path> {
        self.config(node).samba_socket.as_deref()
    }

    /// Gives every node a [socket for Samba](Self::samba_socket), also for later starts.
    ///
    /// A running daemon that has none is restarted, and hands its records over first.
    pub fn enable_samba(&mut self) -> Result<()> {
        let running = self.running();
        for node in self.nodes() {
            if self.samba_socket(node).is_some() {
                continue;
            }
            layout::add_samba_socket(self.config_path(node), self.config(node))?;
            self.nodes[node].config = Config::load(self.config_path(node))?;
            if running.contains(&node) {
                let was_attached = self.nodes[node].is_attached();
                self.stop(node)?;
                self.bring_up(&running)?;
                if !was_attached {
                    self.nodes[node].detach();
                }
            }
        }
        Ok(())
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
        self.bring_up(&self.nodes())
    }

    /// Like [`Self::up`], for these nodes only.
    pub(crate) fn bring_up(&mut self, nodes: &[usize]) -> Result<u64> {
        for &node in nodes {
            if self.pid(node).is_none() {
                self.start(node)?;
            }
        }
        self.wait_serving(nodes)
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

    /// Waits for a node's daemon to exit. Returns its exit status if this value started it.
    pub fn wait_exit(&mut self, node: usize) -> Result<Option<ExitStatus>> {
        self.nodes[node].wait_exit(EXIT_TIMEOUT)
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
        let recovery = if request.is_privileged() { RECOVERY_TIMEOUT } else { Duration::ZERO };
        let client =
            libctdb::Client::builder().socket(self.socket(node)).bypass(false).connect()?;
        let answer = client.admin(&serde_json::to_vec(request)?, recovery + ANSWER_TIMEOUT)?;
        Ok(serde_json::from_slice(&answer)?)
    }

    /// Asks a node for its status.
    pub fn status(&self, node: usize) -> Result<Status> {
        self.admin(node, &Request::Status)
    }

    /// Waits until these nodes, and no others, serve in one generation, and returns its number.
    pub fn wait_serving(&self, nodes: &[usize]) -> Result<u64> {
        let start = Instant::now();
        loop {
            if let Some(&node) = nodes.iter().find(|&&node| self.pid(node).is_none()) {
                return Err(self.nodes[node].failure("is not running"));
            }
            let mut common = None;
            let check =
                |&node: &usize| Some((node, self.check_serving(node, nodes, &mut common).err()?));
            let Some((node, why)) = nodes.iter().find_map(check) else {
                return Ok(common.unwrap_or_default());
            };
            if start.elapsed() > START_TIMEOUT {
                return Err(self.nodes[node].failure(format!("{why}, after {START_TIMEOUT:?}")));
            }
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Fails unless `node` serves with exactly `nodes`, in the generation `common`. The first node
    /// that passes sets `common`.
    fn check_serving(&self, node: usize, nodes: &[usize], common: &mut Option<u64>) -> Result<()> {
        let status = self.status(node).map_err(|error| anyhow!("is silent: {error}"))?;
        let members = staying_members(&status);
        let Status { serving, state, generation, .. } = status;
        let complete =
            members.len() == nodes.len() && members.iter().all(|&it| nodes.contains(&it.into()));
        ensure!(
            serving && complete && *common.get_or_insert(generation) == generation,
            "is {state} in generation {generation} of {members:?}"
        );
        Ok(())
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
        stop_all(self.nodes.iter_mut().collect())
    }

    /// Lets the daemons outlive this value and this process.
    pub fn detach(mut self) {
        self.nodes.iter_mut().for_each(Node::detach);
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        stop_all(self.nodes.iter_mut().filter(|node| node.is_attached()).collect()).ok();
    }
}

/// Stops these nodes and removes their files. It continues after a failure, and returns the first.
fn stop_all(nodes: Vec<&mut Node>) -> Result<()> {
    let processes: Vec<_> = nodes.iter().filter_map(|node| node.process()).collect();
    // A second signal makes a daemon skip the handover, which no node would be left to receive.
    // SIGCONT wakes a stopped daemon. Sending fails only if the process has ended already.
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGCONT] {
        for (_, process) in &processes {
            process.signal(signal).ok();
        }
    }
    let deadline = Instant::now() + STOP_GRACE;
    let mut results: Vec<_> =
        processes.iter().map(|(pid, process)| kill_after(*pid, process, deadline)).collect();
    results.extend(nodes.into_iter().map(Node::remove_leftovers));
    results.into_iter().collect()
}

/// Kills the process unless it has ended by `deadline`.
pub(crate) fn kill_after(pid: u32, process: &Process, deadline: Instant) -> Result<()> {
    if !process.ends_within(deadline.saturating_duration_since(Instant::now())) {
        process.signal(Signal::SIGKILL).with_context(|| format!("cannot end pid {pid}"))?;
    }
    ensure!(
        process.ends_within(EXIT_TIMEOUT),
        "pid {pid} outlives SIGKILL; check for a hung mount"
    );
    Ok(())
}
