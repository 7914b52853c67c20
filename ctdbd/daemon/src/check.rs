//! `ctdbd check`: finds what would keep the daemon from starting, without changing anything.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::storage::read_map;
use ctdb_platform::sys::PidFd;
use ctdb_platform::{files, output};
use ctdb_replica::read_ledger;
use ltdb::shared::free_bytes;
use nix::errno::Errno::EACCES;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, access, getegid, geteuid, getgroups};

use crate::identity::Candidate;
use crate::network::Endpoint;
use crate::persistent::Directory;
use crate::plugins::Plugins;
use crate::resources::{DEFAULT_CONFIG, find_group};
use crate::surroundings;

/// Where an operator adds to the daemon's systemd unit.
const DROP_INS: &str = "/etc/systemd/system/ctdbd.service.d";

/// With less than this free, the replica takes hardly any transaction.
const LOW_DISK: usize = 5 << 20;

/// Check the configuration, key, map, plug-ins and directories, without starting
///
/// Run it as the daemon's user. It changes nothing, so the daemon may be running. It exits with 1
/// if it finds an error, and with 0 if there are only warnings.
#[derive(Debug, clap::Args)]
pub struct Check {
    /// The configuration file
    #[arg(short, long, value_name = "PATH", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
}

/// The result of a check that found nothing to stop the daemon.
enum Finding {
    Fine(String),
    Warning(String),
}
use Finding::{Fine, Warning};

impl Check {
    /// Prints a line for each thing that it checks.
    pub fn run(&self) -> ExitCode {
        let mut exit = ExitCode::SUCCESS;
        let mut report = |subject: &str, finding: Result<Finding>| {
            let (verdict, text) = match finding {
                Ok(Fine(text)) => ("ok", text),
                Ok(Warning(text)) => ("WARNING", text),
                Err(error) => {
                    exit = ExitCode::FAILURE;
                    ("ERROR", format!("{error:#}"))
                }
            };
            output::print(format_args!("{verdict:<8} {subject:<11} {text}")).ok();
        };
        match Config::load(&self.config) {
            Err(error) => report("config", Err(error.into())),
            Ok(config) => {
                report("config", Ok(Fine(format!("{:?}, for node {}", self.config, config.node))));
                let key = files::read_key(&config.key_file);
                let identity = key.as_ref().ok().and_then(|key| identity(&config, key));
                report("key", key.map(|_| Fine(format!("{:?}", config.key_file))));
                report("groups", groups(&config));
                report("map", map(&config));
                report("socket", native_socket(&config));
                report("pid file", runtime_file(&config.pid_file));
                report("LTDB", ltdb(&config));
                report("kernel", kernel(&config));
                report("persistent", persistent(&config));
                identity.into_iter().for_each(|finding| report("cluster", finding));
                if config.mirror_key_file.is_some() || has_mirroring(&config) {
                    report("mirror key", mirror_key(&config));
                }
                let plugins = Plugins::load(&config.conditions);
                report(
                    "conditions",
                    plugins.map(|_| Fine(format!("{} loaded", config.conditions.len()))),
                );
                report("metrics", config.metrics.map_or(Ok(Fine("off".into())), metrics));
                report("Samba", samba(&config));
                if config.samba_socket.is_some() {
                    report("fencing", fencing());
                }
            }
        }
        exit
    }
}

fn groups(config: &Config) -> Result<Finding> {
    let admins = config.admin_group.as_deref().map(find_group).transpose()?;
    let Some(name) = &config.group else {
        return Ok(match admins {
            Some(_) => Warning("`admin_group` cannot reach the socket; set `group` too".into()),
            None => Fine("only root and the daemon's user may connect".into()),
        });
    };
    let group = find_group(name)?;
    ensure!(
        geteuid().is_root() || getegid() == group || getgroups()?.contains(&group),
        "this user is not in the group {name:?}; add the daemon's user to it"
    );
    Ok(Fine(format!("members of {name:?} may connect")))
}

fn map(Config { vnnmap, node, .. }: &Config) -> Result<Finding> {
    let snapshot = read_map(vnnmap)?;
    let (address, doubt) = Endpoint::check(*node, &snapshot)?;
    let file = vnnmap.canonicalize().unwrap_or(vnnmap.clone());
    let mut generations = file.clone().into_os_string();
    generations.push(".d");
    let dirs = [Path::new(&generations), file.parent().unwrap_or(&file)];
    dirs.into_iter().filter(|dir| dir.exists()).try_for_each(writable)?;
    if let Some(doubt) = doubt {
        return Ok(Warning(doubt));
    }
    Ok(match snapshot.edited {
        Err(fault) => Warning(format!("the last generation counts, and no edit does: {fault}")),
        Ok(nodes) => Fine(format!("{vnnmap:?} has {} nodes, and this is {address}", nodes.len())),
    })
}

fn native_socket(config: &Config) -> Result<Finding> {
    let (finding, Config { node, socket: path, .. }) = (socket(&config.socket, "socket")?, config);
    let is_missing = path.try_exists().is_ok_and(|exists| !exists);
    if is_missing && read_map(&config.vnnmap).is_ok_and(|it| it.running.contains(*node)) {
        return Ok(Warning(format!(
            "a daemon runs as node {node}, but there is no {path:?}; if that was deleted, restart \
             the daemon, and if the daemon is another machine's, correct `node`"
        )));
    }
    Ok(finding)
}

/// Returns `None` if the map cannot be read, which is reported already.
fn identity(config: &Config, key: &ClusterKey) -> Option<Result<Finding>> {
    let generation = read_map(&config.vnnmap).ok()?.map.roster.generation();
    let ledger = &read_ledger(&mut Directory::inspect(config.persistent_dir.as_deref()));
    let cluster = Candidate { config, key, ledger, generation }.check();
    Some(cluster.map(|cluster| Fine(cluster.to_string())))
}

fn socket(path: &Path, setting: &str) -> Result<Finding> {
    files::socket_address(path)?;
    let is_other = path.symlink_metadata().is_ok_and(|found| !found.file_type().is_socket());
    ensure!(!is_other, "{path:?} is not a socket; correct `{setting}`");
    runtime_file(path)
}

/// Checks a file whose directories the daemon makes if they are missing.
fn runtime_file(path: &Path) -> Result<Finding> {
    let nearest = nearest(path.parent().unwrap_or(path));
    match writable(nearest) {
        Ok(()) => Ok(Fine(format!("{path:?}"))),
        Err(_) if nearest == Path::new("/run") && path.parent() != Some(nearest) => Ok(Warning(
            format!("this user cannot make the directory of {path:?}, so the service manager must"),
        )),
        Err(error) => Err(error),
    }
}

fn ltdb(Config { ltdb_dir: dir, shards, .. }: &Config) -> Result<Finding> {
    writable(dir)?;
    files::ensure_others_cannot_replace(dir, "an LTDB")?;
    let found = statfs(dir)?;
    if found.filesystem_type() != TMPFS_MAGIC {
        return Ok(Warning(format!(
            "{dir:?} is not on a ramdisk, so the LTDB is slow and wears the disk; \
             set `ltdb_dir` to a tmpfs such as /dev/shm"
        )));
    }
    // Each shard has two files, and two more while it is compacted.
    let has_inodes = found.files() == 0 || found.files_free() >= 4 * u64::from(*shards);
    let warning = (surroundings::full_ramdisk(dir).or(surroundings::removal_at_logout(dir)))
        .or((!has_inodes)
            .then(|| format!("{dir:?} has too few inodes left; raise its `nr_inodes`")));
    let fine = match free_bytes(dir) {
        usize::MAX => format!("{dir:?} is on a ramdisk, with no limit"),
        free => format!("{dir:?} is on a ramdisk, with {} MiB free", free >> 20),
    };
    Ok(warning.map_or(Fine(fine), Warning))
}

/// Checks the system calls and the process limits that the LTDB needs.
fn kernel(config: &Config) -> Result<Finding> {
    surroundings::ensure_limits(config)?;
    Ok(surroundings::missing_pidfds().map_or(Fine("has what the bypass needs".into()), Warning))
}

fn has_mirroring(config: &Config) -> bool {
    config.mirror_listen.is_some() || !config.mirror_peers.is_empty()
}

fn mirror_key(config: &Config) -> Result<Finding> {
    let path = config.mirror_key_file.as_ref();
    let path = path.context("mirroring needs a `mirror_key_file`; set one")?;
    let key = files::read_key(path)?;
    ensure!(
        !files::read_key(&config.key_file).is_ok_and(|it| it.bytes() == key.bytes()),
        "{path:?} holds the cluster's own key; make another with `ctdb mirror key`"
    );
    Ok(Fine(format!("{path:?}")))
}

fn persistent(config: &Config) -> Result<Finding> {
    let Some(dir) = &config.persistent_dir else {
        ensure!(!has_mirroring(config), "mirroring needs a `persistent_dir`; set one");
        return Ok(Fine("off, since `persistent_dir` is not set".into()));
    };
    writable(nearest(dir))?;
    if let Ok(found) = dir.metadata() {
        ensure!(
            found.uid() == geteuid().as_raw(),
            "{dir:?} belongs to another user; give it to the daemon's user, and check as that user"
        );
        ensure!(found.mode() & 0o022 == 0, "other users can write {dir:?}; run `chmod go-w` on it");
    }
    for file in fs::read_dir(dir).into_iter().flatten().flatten().map(|it| it.path()) {
        ensure!(
            !file.is_file() || access(&file, AccessFlags::R_OK | AccessFlags::W_OK) != Err(EACCES),
            "this user cannot use {file:?}; give all of {dir:?} to the daemon's user (`chown -R`)"
        );
    }
    if free_bytes(nearest(dir)) < LOW_DISK {
        return Ok(Warning(format!(
            "the disk of {dir:?} is full, so commits fail; free some of it"
        )));
    }
    if statfs(nearest(dir))?.filesystem_type() == TMPFS_MAGIC {
        return Ok(Warning(format!(
            "{dir:?} is in memory, so a reboot loses it; put `persistent_dir` on a disk"
        )));
    }
    Ok(Fine(format!("{dir:?}")))
}

fn samba(config: &Config) -> Result<Finding> {
    let Some(path) = &config.samba_socket else {
        return Ok(Fine("off, since `samba_socket` is not set".into()));
    };
    ensure!(config.persistent_dir.is_some(), "`samba_socket` needs a `persistent_dir`; set one");
    ensure!(*path != config.socket, "`samba_socket` and `socket` are one path; give each its own");
    socket(path, "samba_socket")
}

/// Checks what the watchdog needs to stop and kill Samba's processes.
fn fencing() -> Result<Finding> {
    const CAP_KILL: u64 = 1 << 5;
    PidFd::open(process::id()).context("the watchdog needs pidfds, and so Linux 5.3 or later")?;
    let status = fs::read_to_string("/proc/self/status").context("the watchdog needs /proc")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    if geteuid().is_root() || effective.is_some_and(|it| it & CAP_KILL != 0) {
        return Ok(Fine("this user may stop and kill Samba's processes".into()));
    }
    // This command runs outside the unit, and so lacks what only the unit grants.
    let grants = |line: &str| line.starts_with("AmbientCapabilities=") && line.contains("CAP_KILL");
    let drop_in = (fs::read_dir(DROP_INS).into_iter().flatten().flatten().map(|it| it.path()))
        .filter(|path| path.extension().is_some_and(|it| it == "conf"))
        .find(|path| fs::read_to_string(path).is_ok_and(|text| text.lines().any(grants)));
    Ok(match drop_in {
        Some(path) => Fine(format!("{path:?} lets the daemon stop and kill Samba's processes")),
        None => Warning(format!(
            "without CAP_KILL the daemon cannot fence an smbd that runs as root, and so refuses it; \
             under systemd, copy /usr/share/ctdbd/ctdbd.service.d/samba.conf to {DROP_INS}"
        )),
    })
}

/// Checks the address but not the port, since a running daemon may have that.
fn metrics(address: SocketAddr) -> Result<Finding> {
    TcpListener::bind((address.ip(), 0))
        .with_context(|| format!("{address} must be an address of this machine"))?;
    Ok(Fine(format!("http://{address}/metrics")))
}

/// `dir` if it exists, or else the nearest of its ancestors that does.
fn nearest(dir: &Path) -> &Path {
    dir.ancestors().find(|dir| dir.exists()).unwrap_or(dir)
}

fn writable(dir: &Path) -> Result<()> {
    ensure!(dir.is_dir(), "there is no directory {dir:?}; make it, or correct the config");
    access(dir, AccessFlags::W_OK | AccessFlags::X_OK)
        .with_context(|| format!("the daemon's user must be able to write {dir:?}"))
}
