//! One node of a local cluster: its settings, and its daemon's process.

use std::fmt::Display;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ctdb_platform::config::Config;
use ctdb_platform::files::{Listener, LtdbDir, PidFile};
use ctdb_platform::process::Process;

/// How many of the log's last lines an error quotes.
const QUOTED_LINES: usize = 12;

pub(super) struct Node {
    pub(super) config: Config,
    pub(super) config_path: PathBuf,
    /// The last daemon that this value started. It exits when the pipe to its standard input
    /// closes, unless it has been detached.
    child: Option<Child>,
    /// Whether `child` has been waited for, after which its pid may belong to another process.
    reaped: bool,
}

impl Node {
    pub(super) fn open(config_path: PathBuf) -> Result<Self> {
        Ok(Self { config: Config::load(&config_path)?, config_path, child: None, reaped: false })
    }

    pub(super) fn start(&mut self, program: &Path) -> Result<()> {
        ensure!(self.process().is_none(), "node {} is running already", self.config.node);
        self.reap()?;
        let path = self.log_path();
        let log = OpenOptions::new().create(true).append(true).open(&path);
        let mut command = Command::new(program);
        command.arg("--config").arg(&self.config_path).arg("--attached");
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        command.stderr(log.with_context(|| format!("cannot write {path:?}"))?);
        // The daemon gets its own process group, so that Ctrl-C reaches only the parent, which
        // stops the daemons in order. Also, if the parent dies, the kernel continues a stopped
        // daemon in that orphaned group, so it can see the closed pipe and exit.
        command.process_group(0).env_remove("NOTIFY_SOCKET");
        let child =
            command.spawn().with_context(|| format!("cannot run the daemon {program:?}"))?;
        (self.child, self.reaped) = (Some(child), false);
        Ok(())
    }

    /// The daemon's process, if it runs: this value's child, or else the holder of the pid file.
    pub(super) fn process(&self) -> Option<(u32, Process)> {
        let open = |pid| Process::open(pid).ok().filter(|it| !it.has_ended()).map(|it| (pid, it));
        let child = self.child.as_ref().filter(|_| !self.reaped);
        (child.and_then(|child| open(child.id())))
            .or_else(|| PidFile::open_holder(&self.config.pid_file))
    }

    pub(super) fn wait_exit(&mut self, timeout: Duration) -> Result<Option<ExitStatus>> {
        if self.process().is_some_and(|(_, process)| !process.ends_within(timeout)) {
            return Err(self.failure(format!("still runs after {timeout:?}")));
        }
        self.reap()
    }

    fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.reaped = status.is_some();
        Ok(status)
    }

    pub(super) fn is_attached(&self) -> bool {
        self.child.is_some()
    }

    /// Lets the daemon outlive this process, by sending a byte to its standard input.
    pub(super) fn detach(&mut self) {
        if let Some(mut pipe) = self.child.take().and_then(|child| child.stdin) {
            // The write fails only if the daemon has exited already.
            pipe.write_all(b"\n").ok();
        }
    }

    /// Removes a dead daemon's files, by acquiring them as a new daemon would and dropping them.
    pub(super) fn remove_leftovers(&mut self) -> Result<()> {
        self.reap()?;
        self.child = None;
        let _lock = PidFile::acquire(&self.config.pid_file)?;
        if LtdbDir::path(&self.config).exists() {
            drop(LtdbDir::acquire(&self.config, None)?);
        }
        self.config.samba_socket.as_deref().map_or(Ok(()), Listener::remove_stale_stream)?;
        Listener::remove_stale(&self.config.socket)
    }

    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.config_path.with_file_name("ctdbd.log")
    }

    /// Makes the error "node N `what`", followed by the end of the node's log.
    pub(super) fn failure(&self, what: impl Display) -> anyhow::Error {
        anyhow!("node {} {what}; {}", self.config.node, log_end(&self.log_path()))
    }
}

/// Quotes the last lines of the log at `path`, for an error.
pub(crate) fn log_end(path: &Path) -> String {
    let log = fs::read(path).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let lines: Vec<_> = log.lines().collect();
    format!("{path:?} ends:\n  {}", lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n  "))
}
