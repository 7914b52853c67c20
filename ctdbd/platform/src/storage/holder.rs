//! The text of a node's lock file, which says who runs as that node, and what it can prove.
//!
//! ```text
//! pid 4711 on files2
//! incarnation 91f3a6c2d8e04b57 pid 4711 boot 0f8e6a52-... namespace 4026531836
//! ```
//!
//! Release 0.1.0 writes only the first line. The second ties an incarnation to its process, so a
//! stale read of it can fail to prove a death, but never proves a false one.

use std::os::unix::fs::MetadataExt;
use std::{fmt, fs, io, process};

use ctdb_protocol::Incarnation;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::sys::PidFd;

/// The last process that took a node's lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Holder {
    pid: u32,
    host: String,
    /// The node's last incarnation, which may be of an earlier process.
    pub(super) last: Option<Run>,
}

/// An incarnation, and the process that ran it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) incarnation: Incarnation,
    pid: u32,
    /// The kernel's boot id and the pid namespace, outside which `pid` means nothing.
    boot: String,
    namespace: u64,
}

impl Holder {
    pub(super) fn this_process(last: Option<Run>) -> Self {
        Self { pid: process::id(), host: kernel_value("hostname"), last }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (first, rest) = text.split_once('\n')?;
        let (pid, host) = first.strip_prefix("pid ")?.split_once(" on ")?;
        let last = rest.split_once('\n').and_then(|(line, _)| Run::parse(line));
        Some(Self { pid: pid.parse().ok()?, host: host.into(), last })
    }

    /// The pid and the host, safe to show.
    pub(super) fn name(&self) -> String {
        format!("pid {} on {}", self.pid, self.host.escape_debug())
    }

    pub(super) fn is_this_process(&self) -> bool {
        self.pid == process::id() && self.host == kernel_value("hostname")
    }

    /// Whether the holder ran on a host of this name, and has ended or is of an earlier boot. Host
    /// names need not be unique, so this is no proof.
    pub(super) fn seems_dead(&self) -> bool {
        let run = self.last.as_ref().filter(|run| run.pid == self.pid);
        self.host == kernel_value("hostname")
            && match run {
                Some(run) => run.boot != kernel_value("random/boot_id") || run.has_ended(),
                None => has_ended(self.pid) || has_no_lock_file(self.pid),
            }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "pid {} on {}", self.pid, self.host)?;
        let Some(Run { incarnation, pid, boot, namespace }) = &self.last else { return Ok(()) };
        let incarnation = incarnation.0;
        writeln!(f, "incarnation {incarnation:016x} pid {pid} boot {boot} namespace {namespace}")
    }
}

impl Run {
    pub(super) fn in_this_process(incarnation: Incarnation) -> Self {
        let (boot, namespace) = (kernel_value("random/boot_id"), pid_namespace());
        Self { incarnation, pid: process::id(), boot, namespace }
    }

    fn parse(line: &str) -> Option<Self> {
        let ["incarnation", incarnation, "pid", pid, "boot", boot, "namespace", namespace] =
            line.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self {
            incarnation: Incarnation(u64::from_str_radix(incarnation, 16).ok()?),
            pid: pid.parse().ok()?,
            boot: boot.into(),
            namespace: namespace.parse().ok()?,
        })
    }

    /// Whether this machine's kernel says that the process has ended.
    pub(super) fn has_ended(&self) -> bool {
        self.is_here() && has_ended(self.pid)
    }

    /// Whether this machine's kernel says that a process has this pid.
    pub(super) fn runs_here(&self) -> bool {
        self.is_here() && !has_ended(self.pid)
    }

    fn is_here(&self) -> bool {
        let is_known = !self.boot.is_empty() && self.namespace != 0;
        is_known && self.boot == kernel_value("random/boot_id") && self.namespace == pid_namespace()
    }
}

/// A pid that was used again looks alive, which only costs time.
fn has_ended(pid: u32) -> bool {
    let Ok(number @ 1..) = i32::try_from(pid) else { return false };
    // Only a pidfd shows that a process has ended before its parent has reaped it.
    kill(Pid::from_raw(number), None) == Err(Errno::ESRCH)
        || PidFd::open(pid).is_ok_and(|process| process.has_ended())
}

/// Whether the process certainly has no node's lock file open, as a daemon has for life. Release 0.1.0
/// cannot be challenged, so a pid of it that was used again would keep the cluster from starting.
fn has_no_lock_file(pid: u32) -> bool {
    let is_other_file =
        |entry: io::Result<fs::DirEntry>| match entry.and_then(|it| fs::read_link(it.path())) {
            Ok(target) => !target.to_string_lossy().contains("/node-"),
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        };
    fs::read_dir(format!("/proc/{pid}/fd")).is_ok_and(|mut all| all.all(is_other_file))
}

/// A value from `/proc/sys/kernel`, which is empty if it cannot be read.
fn kernel_value(name: &str) -> String {
    fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default().trim().into()
}

fn pid_namespace() -> u64 {
    fs::metadata("/proc/self/ns/pid").map_or(0, |found| found.ino())
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn an_old_daemon_seems_dead_once_its_pid_belongs_to_a_process_without_the_lock_file() {
        let dir = tempfile::tempdir().unwrap();
        for (file, is_dead) in [("node-1", false), ("other", true)] {
            let file = fs::File::create(dir.path().join(file)).unwrap();
            let mut child = Command::new("cat");
            let mut child =
                child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(file).spawn().unwrap();
            // An echo shows that the child has closed the files that it inherited from other tests.
            io::Write::write_all(child.stdin.as_mut().unwrap(), b"x").unwrap();
            io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
            let text = format!("pid {} on {}\n", child.id(), kernel_value("hostname"));
            assert_eq!(Holder::parse(&text).unwrap().seems_dead(), is_dead);
            child.wait().unwrap();
        }
    }
}
