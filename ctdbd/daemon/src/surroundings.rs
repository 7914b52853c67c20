//! What the daemon needs of its machine, in the words that `ctdbd check` and `ctdb status` share.

use std::path::Path;
use std::{fs, process};

use ctdb_platform::sys::PidFd;
use nix::unistd::geteuid;

/// With less than this free on the ramdisk, shards soon cannot grow.
const LOW_ROOM: usize = 1 << 20;
/// The highest uid of a system user, unless the distribution has chosen another.
const LAST_SYSTEM_UID: u32 = 999;
const AGAINST_LOGIND: &str = "run the daemon as a system user, or set RemoveIPC=no in logind.conf";

pub fn missing_pidfds() -> Option<String> {
    let cause = PidFd::open(process::id()).err()?;
    Some(format!(
        "pidfd_open fails ({cause}), so clients get no bypass and are slow; use Linux 5.3 or \
         later, and let any seccomp filter allow that call"
    ))
}

pub fn full_ramdisk(dir: &Path, free: usize) -> Option<String> {
    (free < LOW_ROOM).then(|| {
        format!(
            "the ramdisk of {dir:?} is full, so this node refuses new data; free \
             some of it, or enlarge it (`mount -o remount,size=`, or a container's `--shm-size`)"
        )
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
