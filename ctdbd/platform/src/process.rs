//! A process that the tool starts and stops, also on kernels that have no pidfds.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sys::PidFd;

/// How often a process with no pidfd is looked at while it is waited for.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// One process, which is not confused with a later one that gets its pid.
#[derive(Debug)]
pub enum Process {
    /// The usual kind.
    PidFd(PidFd),
    /// The process's open `/proc/PID/stat`, which cannot be read once the process is reaped.
    Stat(Pid, File),
}

impl Process {
    /// Opens the process that has this pid now.
    pub fn open(pid: u32) -> nix::Result<Self> {
        match PidFd::open(pid) {
            Err(Errno::ENOSYS | Errno::EPERM) => Self::open_stat(pid),
            opened => opened.map(Self::PidFd),
        }
    }

    fn open_stat(pid: u32) -> nix::Result<Self> {
        let stat = File::open(format!("/proc/{pid}/stat")).map_err(|_| Errno::ESRCH)?;
        Ok(Self::Stat(Pid::from_raw(pid as i32), stat))
    }

    /// Sends a signal to the process.
    pub fn signal(&self, signal: Signal) -> nix::Result<()> {
        match self {
            Self::PidFd(pidfd) => pidfd.signal(signal),
            Self::Stat(..) if self.has_ended() => Err(Errno::ESRCH),
            Self::Stat(pid, _) => kill(*pid, signal),
        }
    }

    /// Whether the process has ended, reaped or not.
    pub fn has_ended(&self) -> bool {
        self.ends_within(Duration::ZERO)
    }

    /// Waits up to `timeout` for the process to end, and returns whether it did.
    pub fn ends_within(&self, timeout: Duration) -> bool {
        let (start, stat) = match self {
            Self::PidFd(pidfd) => return pidfd.ends_within(timeout),
            Self::Stat(_, stat) => (Instant::now(), stat),
        };
        while is_alive(stat) {
            if start.elapsed() >= timeout {
                return false;
            }
            thread::sleep(POLL_INTERVAL);
        }
        true
    }
}

fn is_alive(stat: &File) -> bool {
    let mut text = [0; 1024];
    let Ok(len) = stat.read_at(&mut text, 0) else { return false };
    // The name, in parentheses, may hold anything. A zombie's other threads may still be exiting.
    let fields = String::from_utf8_lossy(text[..len].rsplit(|&b| b == b')').next().unwrap_or(&[]));
    let mut fields = fields.split_whitespace();
    let (state, threads) = (fields.next(), fields.nth(16));
    !(matches!(state, Some("Z" | "X")) && matches!(threads, Some("0" | "1")))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_process_with_no_pidfd_is_signalled_and_seen_to_end() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = Process::open_stat(child.id()).unwrap();
        assert!(!process.has_ended());
        process.signal(Signal::SIGKILL).unwrap();
        assert!(process.ends_within(Duration::from_secs(30)));
        child.wait().unwrap();
        assert_eq!(process.signal(Signal::SIGKILL), Err(Errno::ESRCH));
    }
}
