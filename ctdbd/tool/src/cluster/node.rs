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
use ctdb_platform::sys::PidFd;

/// How many of the log's last lines an error quotes.
const QUOTED_LINES: usize = 12;

pub struct Node {
    pub config: Config,
    pub config_path: PathBuf,
    /// The last daemon that we started. Its standard input ties it to this process.
    child: Option<Child>,
    /// Whether that has been waited for, so that its pid may be another's by now.
    reaped: bool,
}

impl Node {
    pub fn open(config_path: PathBuf) -> Result<Self> {
        Ok(Self { config: Config::load(&config_path)?, config_path, child: None, reaped: false })
    }

    pub fn start(&mut self, program: &Path) -> Result<()> {
        ensure!(self.process().is_none(), "node {} is running already", self.config.node);
        self.reap()?;
        let path = self.log_path();
        let log = OpenOptions::new().create(true).append(true).open(&path);
        let mut command = Command::new(program);
        command.arg("--config").arg(&self.config_path).arg("--attached");
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        command.stderr(log.with_context(|| format!("cannot write {path:?}"))?);
        // Ctrl-C is for the parent, which then ends the daemons in good order. And if the parent
        // dies, the kernel continues a stopped group, which can then notice.
        command.process_group(0).env_remove("NOTIFY_SOCKET");
        let child =
            command.spawn().with_context(|| format!("cannot run the daemon {program:?}"))?;
        (self.child, self.reaped) = (Some(child), false);
        Ok(())
    }

    /// The daemon, if it runs: our child, or else whoever holds the pid file's lock.
    pub fn process(&self) -> Option<(u32, PidFd)> {
        let open = |pid| PidFd::open(pid).ok().filter(|it| !it.has_ended()).map(|it| (pid, it));
        let holder = || PidFile::holder(&self.config.pid_file).ok().flatten();
        let child = self.child.as_ref().filter(|_| !self.reaped);
        // Asking again shows that the pid was not reused before it was opened.
        (child.and_then(|child| open(child.id())))
            .or_else(|| open(holder()?).filter(|&(pid, _)| holder() == Some(pid)))
    }

    pub fn wait_exit(&mut self, patience: Duration) -> Result<Option<ExitStatus>> {
        if self.process().is_some_and(|(_, process)| !process.ends_within(patience)) {
            return Err(self.failure(format!("still runs after {patience:?}")));
        }
        self.reap()
    }

    fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.reaped = status.is_some();
        Ok(status)
    }

    pub fn is_attached(&self) -> bool {
        self.child.is_some()
    }

    pub fn detach(&mut self) {
        if let Some(mut pipe) = self.child.take().and_then(|child| child.stdin) {
            // A daemon that has exited needs no telling.
            pipe.write_all(b"\n").ok();
        }
    }

    /// Removes what a dead daemon left, by claiming it as a new one would, and letting go.
    pub fn clean(&mut self) -> Result<()> {
        self.reap()?;
        self.child = None;
        let _lock = PidFile::acquire(&self.config.pid_file)?;
        if LtdbDir::path(&self.config).exists() {
            drop(LtdbDir::acquire(&self.config, None)?);
        }
        Listener::remove_stale(&self.config.socket)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.config_path.with_file_name("ctdbd.log")
    }

    /// An error that says what the node does, and quotes the end of its log.
    pub fn failure(&self, what: impl Display) -> anyhow::Error {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n  ");
        anyhow!("node {} {what}; {:?} ends:\n  {end}", self.config.node, self.log_path())
    }
}
