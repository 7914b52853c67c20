//! Runs Samba's CTDB, from Debian's package, on loopback and in a directory of its own.

mod client;
mod tdb;
mod wire;

use std::fs::{self, Permissions};
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;

pub use self::client::Client;
use super::common::{Daemons, loopback};
use crate::process::Server;

pub const DAEMON: &str = "/usr/sbin/ctdbd";
const TOOL: &str = "/usr/bin/ctdb";
/// Samba starts no recovery within `RerecoveryTimeout`, which is 10 s, of the last one.
const RERECOVERY_WAIT: Duration = Duration::from_secs(11);

pub struct Cluster {
    homes: Vec<PathBuf>,
    servers: Vec<Server>,
}

impl Cluster {
    pub fn start(dir: &Path, nodes: usize) -> Result<Self> {
        let ips: Vec<_> = loopback().take(nodes).collect();
        let mut cluster = Self { homes: Vec::new(), servers: Vec::new() };
        for (node, &ip) in ips.iter().enumerate() {
            let home = dir.join(format!("node{node}"));
            create_node_files(&home, ip, &ips, &dir.join("leader.lock"))?;
            let mut daemon = program(DAEMON, &home);
            cluster.servers.push(Server::start(daemon.arg("--interactive"), home.join("log"))?);
            cluster.homes.push(home);
        }
        cluster.wait_healthy()?;
        Ok(cluster)
    }

    fn wait_healthy(&self) -> Result<()> {
        let is_normal = |status: String| status.contains("Recovery mode:NORMAL");
        self.servers[0].wait_until(|_| {
            self.tool(&["nodestatus", "all"]).is_ok() && self.tool(&["status"]).is_ok_and(is_normal)
        })
    }

    fn tool(&self, arguments: &[&str]) -> Result<String> {
        let ran = program(TOOL, &self.homes[0]).args(arguments).output()?;
        let complaint = String::from_utf8_lossy(&ran.stderr);
        ensure!(ran.status.success(), "ctdb {arguments:?} has {}: {complaint}", ran.status);
        Ok(String::from_utf8(ran.stdout)?)
    }
}

impl Daemons for Cluster {
    fn addresses(&self) -> Vec<PathBuf> {
        self.homes.iter().map(|home| home.join("run/ctdbd.socket")).collect()
    }

    fn pids(&self) -> Vec<Pid> {
        self.servers.iter().map(Server::pid).collect()
    }

    /// Samba's tool polls only once a second, so this returns the time that its daemon reports.
    fn recover(&self) -> Result<Duration> {
        self.tool(&["recover"])?;
        self.wait_healthy()?;
        let uptime = self.tool(&["uptime"])?;
        let line = uptime.lines().find(|line| line.starts_with("Duration")).unwrap_or_default();
        let seconds = line.split_whitespace().find_map(|word| word.parse().ok());
        Ok(Duration::try_from_secs_f64(seconds.context("it names no duration")?)?)
    }

    fn wait_until_stable(&self) -> Result<usize> {
        thread::sleep(RERECOVERY_WAIT);
        self.wait_healthy()?;
        Ok(self.tool(&["leader"])?.trim().parse()?)
    }
}

/// In test mode, Samba's programs find every file under `CTDB_BASE`, and so leave the system's
/// alone.
fn program(path: &str, home: &Path) -> Command {
    let mut command = Command::new(path);
    command.env("CTDB_TEST_MODE", "yes").env("CTDB_BASE", home).env_remove("CTDB_SOCKET");
    command
}

/// Creates one node's directories and configuration files.
fn create_node_files(home: &Path, ip: Ipv4Addr, all: &[Ipv4Addr], lock: &Path) -> Result<()> {
    const DATABASES: [&str; 3] = ["volatile", "persistent", "state"];
    for dir in DATABASES.iter().chain(&["events/legacy", "run", "share", "var"]) {
        fs::create_dir_all(home.join(dir))?;
    }
    let directories =
        DATABASES.map(|kind| format!("{kind} database directory = {}", home.join(kind).display()));
    let sections = [
        ("cluster", format!("node address = {ip}\ncluster lock = {}", lock.display())),
        ("database", directories.join("\n")),
        ("failover", "disabled = true".into()),
        ("logging", "log level = NOTICE".into()),
    ];
    let settings = sections.map(|(name, body)| format!("[{name}]\n{body}\n"));
    fs::write(home.join("ctdb.conf"), settings.concat())?;
    fs::write(home.join("nodes"), String::from_iter(all.iter().map(|ip| format!("{ip}\n"))))?;
    fs::write(home.join("notify.sh"), "#!/bin/sh\n")?;
    Ok(fs::set_permissions(home.join("notify.sh"), Permissions::from_mode(0o700))?)
}
