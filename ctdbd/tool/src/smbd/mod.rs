//! A stock smbd on each node of a [`LocalCluster`], for trials and tests.
//!
//! The cluster's directory gains `share/` and `credentials`. Each node gains `smb.conf`, and `smb/`
//! with smbd's own files and its log. The one SMB account is root's.

pub mod conf;
mod programs;

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ctdb_platform::files::{PidFile, socket_address};
use ctdb_platform::process::Process;
use ctdb_platform::storage::read_map;
use nix::libc::S_IWOTH;
use nix::sys::signal::Signal;

pub(crate) use self::conf::SHARE;
pub(crate) use self::programs::Programs;
use crate::cluster::{LocalCluster, kill_after, log_end};

/// Node i listens on this port plus i. The machine's own Samba may have the usual one.
const FIRST_PORT: u16 = 4450;
/// The longest path of a socket that Samba makes under the cluster's directory.
const LONGEST_SOCKET: &str = "node63/smb/rpc/np/fssagentrpc";
/// How long smbd may take to listen, and pdbedit to add the account.
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// How long smbd may take to stop by itself.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// The smbd processes of one cluster.
pub(crate) struct LocalSamba<'a> {
    cluster: &'a LocalCluster,
}

/// A process of Samba's that has been started, and is killed on drop unless it is kept.
struct Started {
    child: Child,
    process: Process,
    is_kept: bool,
}

impl Drop for Started {
    fn drop(&mut self) {
        if !self.is_kept {
            stop(self.child.id(), &self.process).ok();
            self.child.try_wait().ok();
        }
    }
}

impl<'a> LocalSamba<'a> {
    pub(crate) fn new(cluster: &'a LocalCluster) -> Self {
        Self { cluster }
    }

    /// Fails if Samba cannot keep its files in `dir`.
    pub(crate) fn check_dir(dir: &Path) -> Result<()> {
        let dir = dir.canonicalize().or_else(|_| std::path::absolute(dir))?;
        ensure!(
            conf::can_hold(&dir),
            "smb.conf cannot hold the path {dir:?}; choose a plainer one"
        );
        // Whoever can replace an smb.conf can have root run any command.
        let is_safe =
            dir.metadata().ok().is_none_or(|it| it.uid() == 0 && it.mode() & S_IWOTH == 0);
        ensure!(
            is_safe,
            "another user can write {dir:?}, and Samba runs as root; choose a new one"
        );
        socket_address(&dir.join(LONGEST_SOCKET)).map(drop)
    }

    /// The directory that all nodes share.
    pub(crate) fn share(&self) -> PathBuf {
        self.cluster.dir().join(SHARE)
    }

    /// The file with the account's name and password, for `smbclient -A`.
    pub(crate) fn credentials(&self) -> PathBuf {
        self.cluster.dir().join("credentials")
    }

    pub(crate) fn conf(&self, node: usize) -> PathBuf {
        self.cluster.config_path(node).with_file_name("smb.conf")
    }

    fn state(&self, node: usize) -> PathBuf {
        self.cluster.config_path(node).with_file_name("smb")
    }

    /// Starts an smbd on each of these serving nodes that has none, and returns where they listen.
    /// After a failure, those that it has started are gone.
    pub(crate) fn up(&self, programs: &Programs, nodes: &[usize]) -> Result<Vec<SocketAddr>> {
        let addresses = nodes.iter().map(|&node| self.configure(node));
        let addresses = addresses.collect::<Result<Vec<_>>>()?;
        if !self.credentials().exists() {
            self.add_account(programs, nodes[0])?;
        }
        let mut started = Vec::new();
        for (&node, &address) in nodes.iter().zip(&addresses) {
            if self.process(node).is_none() {
                started.push(self.start(programs, node, address)?);
            }
        }
        started.iter_mut().for_each(|smbd| smbd.is_kept = true);
        Ok(addresses)
    }

    /// Ends every node's smbd, which ends its own children.
    pub(crate) fn down(&self) -> Result<()> {
        let running = self.cluster.nodes().into_iter().filter_map(|node| self.process(node));
        let results: Vec<_> = running.map(|(pid, process)| stop(pid, &process)).collect();
        results.into_iter().collect()
    }

    /// Makes the files that a node's smbd needs, and returns where it is to listen. That is the
    /// node's own loopback address, so that several clusters can run at once.
    fn configure(&self, node: usize) -> Result<SocketAddr> {
        let map = read_map(self.cluster.vnnmap())?;
        let listed = map.edited.unwrap_or(map.map.nodes);
        let ip = listed.get(&self.cluster.config(node).node).and_then(|it| it.host.parse().ok());
        let ip = ip.filter(Ipv4Addr::is_loopback).unwrap_or(Ipv4Addr::LOCALHOST);
        let address = SocketAddr::from((ip, FIRST_PORT + node as u16));

        let (path, state, share) = (self.conf(node), self.state(node), self.share());
        for dir in [&state, &share] {
            fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
        }
        if !path.exists() {
            let socket = self.cluster.samba_socket(node).context("`samba_socket` is not set")?;
            fs::write(&path, conf::text(socket, address, &state, &share))
                .with_context(|| format!("cannot write {path:?}"))?;
        }
        Ok(address)
    }

    /// Gives root a random SMB password, in the cluster's own passdb.
    fn add_account(&self, programs: &Programs, node: usize) -> Result<()> {
        let mut secret = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut secret)?;
        let password = hex::encode(secret);

        let (input, mut typed) = std::io::pipe()?;
        write!(typed, "{password}\n{password}\n")?;
        let arguments = ["--create", "--password-from-stdin", "--user", "root"];
        let mut pdbedit = self.spawn(&programs.pdbedit, node, &arguments, input.into())?;
        if !(pdbedit.process.ends_within(START_TIMEOUT) && pdbedit.child.wait()?.success()) {
            return Err(self.failure(node, "pdbedit cannot add the account"));
        }
        let path = self.credentials();
        (OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path))
            .and_then(|mut file| write!(file, "username = root\npassword = {password}\n"))
            .with_context(|| format!("cannot write {path:?}"))
    }

    fn start(&self, programs: &Programs, node: usize, address: SocketAddr) -> Result<Started> {
        // Otherwise another program's answer would pass for that of smbd.
        TcpListener::bind(address)
            .with_context(|| format!("node {node}'s smbd cannot listen at {address}"))?;
        // smbd starts a session of its own, and so outlives this process and its terminal.
        let smbd = self.spawn(&programs.smbd, node, &["--foreground"], Stdio::null())?;
        let deadline = Instant::now() + START_TIMEOUT;
        while TcpStream::connect_timeout(&address, START_TIMEOUT).is_err() {
            if smbd.process.ends_within(Duration::from_millis(10)) {
                return Err(self.failure(node, "smbd has exited"));
            } else if Instant::now() > deadline {
                let what = format!("smbd does not listen at {address} after {START_TIMEOUT:?}");
                return Err(self.failure(node, &what));
            }
        }
        Ok(smbd)
    }

    /// Runs one of Samba's programs as on `node`, with its output in that node's log.
    fn spawn(&self, program: &Path, node: usize, args: &[&str], input: Stdio) -> Result<Started> {
        let path = self.state(node).join("log");
        let log = OpenOptions::new().create(true).append(true).open(&path);
        let log = log.with_context(|| format!("cannot write {path:?}"))?;
        let mut command = Command::new(program);
        command.arg("--configfile").arg(self.conf(node)).args(args).env_remove("NOTIFY_SOCKET");
        command.stdin(input).stdout(log.try_clone()?).stderr(log);
        let child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        Ok(Started { process: Process::open(child.id())?, child, is_kept: false })
    }

    /// A node's first smbd, which holds the lock on its pid file, if it runs.
    fn process(&self, node: usize) -> Option<(u32, Process)> {
        PidFile::open_holder(&self.state(node).join("smbd.pid"))
    }

    fn failure(&self, node: usize, what: &str) -> anyhow::Error {
        anyhow!("{what} on node {node}; {}", log_end(&self.state(node).join("log")))
    }
}

fn stop(pid: u32, process: &Process) -> Result<()> {
    // Sending fails only if the process has ended, or is another user's, which is reported below.
    process.signal(Signal::SIGTERM).ok();
    kill_after(pid, process, Instant::now() + STOP_GRACE)
}
