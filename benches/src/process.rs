//! Starts other systems' servers, and reads the CPU time, memory and space that a daemon uses.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

/// The longest wait for a server to be ready.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(120);
/// The unit of the times in `/proc`.
const TICK: Duration = Duration::from_millis(10);

/// A server in a process group of its own, which is killed when this is dropped.
pub struct Server {
    process: Child,
    log: PathBuf,
}

impl Server {
    pub fn start(command: &mut Command, log: PathBuf) -> Result<Self> {
        let file = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        #[expect(unsafe_code, reason = "a server must not outlive a benchmark that is killed")]
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe {
            command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?))
        };
        let process = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
        Ok(Self { process, log })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id() as i32)
    }

    /// Waits until `ready` accepts the server's log. If the server exits or the wait times out, the
    /// error quotes the log's last line.
    pub fn wait_until(&self, mut ready: impl FnMut(&str) -> bool) -> Result<()> {
        let start = Instant::now();
        loop {
            let log = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
            if ready(&log) {
                return Ok(());
            }
            // The process is not reaped until the drop, so that its pid cannot be reused.
            let runs = stat(self.pid()).is_some_and(|fields| fields[0] != "Z");
            let end = log.lines().next_back().unwrap_or_default();
            ensure!(
                runs && start.elapsed() < STARTUP_TIMEOUT,
                "a server is not ready; its log ends: {end}"
            );
            thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        killpg(self.pid(), Signal::SIGKILL).ok();
        self.process.wait().ok();
    }
}

/// The fields of a process's `stat` from the third on, which come after its name.
fn stat(pid: Pid) -> Option<Vec<String>> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(text.rsplit_once(')')?.1.split_whitespace().map(Into::into).collect())
}

/// The CPU time of a process and of all its descendants, the dead ones included.
pub fn cpu_time(pid: Pid) -> Duration {
    const DEAD_CHILDREN: std::ops::Range<usize> = 13..15;
    let own = clock_getcpuclockid(pid).and_then(|clock| clock.now());
    let ticks = stat(pid).map_or(0, |fields| {
        fields[DEAD_CHILDREN].iter().filter_map(|ticks| ticks.parse::<u32>().ok()).sum()
    });
    let living: Duration = children(pid).into_iter().map(cpu_time).sum();
    own.map_or(Duration::ZERO, Into::into) + TICK * ticks + living
}

fn children(parent: Pid) -> Vec<Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|it| it.file_name().to_str()?.parse().ok().map(Pid::from_raw));
    pids.filter(|&pid| stat(pid).is_some_and(|fields| fields[1] == parent.to_string())).collect()
}

/// A process's resident memory, in bytes.
pub fn resident(pid: Pid) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()).context("a daemon has died")?;
    Ok(kib.parse::<u64>()? << 10)
}

/// The bytes that the files under `path` take, without their holes.
pub fn allocated_bytes(path: &Path) -> u64 {
    let Ok(metadata) = path.symlink_metadata() else { return 0 };
    let inside = metadata.is_dir().then(|| fs::read_dir(path).into_iter().flatten().flatten());
    metadata.blocks() * 512
        + inside.into_iter().flatten().map(|it| allocated_bytes(&it.path())).sum::<u64>()
}
