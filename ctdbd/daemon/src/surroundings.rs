//! What the daemon needs of its machine, in the words that `ctdbd check` and `ctdb status` share.

use std::path::Path;
use std::time::Duration;
use std::{fs, process};

use anyhow::{Result, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::sys::PidFd;
use ctdb_protocol::Time;
use ltdb::shared::{SharedStore, free_bytes};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::geteuid;

/// With less than this free on the ramdisk, shards soon cannot grow.
const LOW_ROOM: usize = 1 << 20;
/// How long the status tells of data that the LTDB had no room for.
const REFUSAL_SHOWN: Duration = Duration::from_secs(10);
/// How many descriptors the daemon keeps for itself, and how many more for each shard of the LTDB.
const OWN_DESCRIPTORS: u64 = 64;
const SHARD_DESCRIPTORS: u64 = 3;
/// The highest uid of a system user, unless the distribution has chosen another.
const LAST_SYSTEM_UID: u32 = 999;
const AGAINST_LOGIND: &str = "run the daemon as a system user, or set RemoveIPC=no in logind.conf";

pub fn own_descriptors(config: &Config) -> u64 {
    OWN_DESCRIPTORS + SHARD_DESCRIPTORS * u64::from(config.shards)
}

/// Fails if the process's limits, or a missing /proc, are sure to keep the daemon from serving.
pub fn ensure_limits(config: &Config) -> Result<()> {
    ensure!(Path::new("/proc/self/fd").exists(), "the LTDB needs /proc; mount it");
    let shard = u64::from(config.shard_mib) << 20;
    for (resource, needed, name) in [
        (Resource::RLIMIT_AS, shard * u64::from(config.shards), "addresses (LimitAS)"),
        (Resource::RLIMIT_FSIZE, shard, "file size (LimitFSIZE)"),
    ] {
        ensure!(
            getrlimit(resource)?.0 >= needed,
            "the LTDB needs {} MiB of {name}; raise that limit, or lower `shard_mib`",
            needed >> 20
        );
    }
    // The daemon raises its soft limit to the hard one, and a client takes two descriptors.
    ensure!(
        getrlimit(Resource::RLIMIT_NOFILE)?.1 >= own_descriptors(config) + 2,
        "the limit on open files leaves none for clients; raise it (LimitNOFILE)"
    );
    Ok(())
}

pub fn missing_pidfds() -> Option<String> {
    let cause = PidFd::open(process::id()).err()?;
    Some(format!(
        "pidfd_open fails ({cause}), so clients get no bypass and are slow; use Linux 5.3 or \
         later, and let any seccomp filter allow that call"
    ))
}

pub fn full_ramdisk(dir: &Path) -> Option<String> {
    (free_bytes(dir) < LOW_ROOM).then(|| {
        format!(
            "the ramdisk of {dir:?} is full, so this node refuses new data; free \
             some of it, or enlarge it (`mount -o remount,size=`, or a container's `--shm-size`)"
        )
    })
}

pub fn recent_refusal(now: Time, store: &SharedStore) -> Option<String> {
    store.last_refusal().filter(|&at| now < at + REFUSAL_SHOWN).map(|_| {
        "the LTDB has just been too full for a record; delete some, enlarge its ramdisk, or raise \
         `shard_mib`"
            .into()
    })
}

pub fn removed_ltdb(dir: &Path) -> String {
    format!(
        "the LTDB's files in {dir:?} were removed. No record is lost, but new clients get no \
         bypass until the daemon is restarted. If a logout did it, {AGAINST_LOGIND}"
    )
}

/// Warns if systemd-logind will remove this user's files in `dir` when its last session ends.
pub fn removal_at_logout(dir: &Path) -> Option<String> {
    let settings = fs::read_to_string("/etc/systemd/logind.conf").unwrap_or_default();
    let is_off = settings.lines().any(|line| line.replace(' ', "") == "RemoveIPC=no");
    let is_swept = dir.starts_with("/dev/shm") && Path::new("/run/systemd/seats").exists();
    (is_swept && !is_off && geteuid().as_raw() > LAST_SYSTEM_UID)
        .then(|| format!("logind may empty {dir:?} when this user logs out; {AGAINST_LOGIND}"))
}
