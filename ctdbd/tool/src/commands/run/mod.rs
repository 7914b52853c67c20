//! `ctdb run`.
//!
//! It is two processes, so that the command never outlives the lock by a death of either. The
//! *keeper* holds the lock and is the command's parent. The *front* is the one that the user
//! started. When one of them dies, the other ends the command and all that it has started.

mod family;
mod keeper;
mod lock;

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::Duration;

use anyhow::{Context as _, Result};

use self::family::{Ending, Family};
use super::record::Name;
use super::words::seconds;
use super::{Context, Exit};

/// Set for the keeper alone, to the pid of its front.
const FRONT: &str = "CTDB_RUN_FRONT";

/// Run a command while holding a lock on a record: flock(1) for the cluster
///
/// The exit status is the command's, or 128 and the number of the signal that ended it. It is 7 if
/// the lock is taken, and 8 if it is lost. The command and all that it has started are then
/// stopped, as they are if this program is killed.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    name: Name,
    /// Share the lock with others that ask for it shared
    #[arg(short, long)]
    shared: bool,
    /// Fail at once if the lock is taken
    #[arg(short, long, visible_alias = "nonblock", conflicts_with = "timeout")]
    no_wait: bool,
    /// Fail if the lock stays taken for this long
    #[arg(short = 'w', long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// The exit status for a lock that is taken
    #[arg(short = 'E', long, value_name = "CODE", default_value_t = Exit::Taken as u8)]
    conflict_exit_code: u8,
    /// Kill the command before this node's lease ends, even if the cause is another node's failure
    #[arg(long, conflicts_with_all = ["patience", "kill_after"])]
    strict: bool,
    /// Take the lock for lost when this node has had no lease for this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "10")]
    patience: Duration,
    /// The time between SIGTERM and SIGKILL, when the command is stopped
    #[arg(short, long, value_name = "SECONDS", value_parser = seconds, default_value = "2")]
    kill_after: Duration,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let code = match env::var(FRONT).ok().and_then(|pid| pid.parse().ok()) {
            Some(front) => keeper::run(&self, context, front)?,
            None => front()?,
        };
        process::exit(code.into())
    }
}

fn front() -> Result<u8> {
    let mut arguments = env::args_os();
    let mut keeper = Command::new("/proc/self/exe");
    keeper.arg0(arguments.next().unwrap_or_default()).args(arguments);
    keeper.env(FRONT, process::id().to_string());

    let mut family = Family::new()?;
    family.start(&mut keeper).context("cannot start this program again; is /proc mounted?")?;
    loop {
        family.sleep(&[], Duration::MAX)?;
        match family.tend()? {
            None => {}
            Some(ending @ Ending::Exited(_)) => return Ok(ending.code()),
            // The lock has gone with the keeper, so there is no time for SIGTERM.
            Some(ending @ Ending::Killed(_)) => {
                return family.end(Duration::ZERO).map(|()| ending.code());
            }
        }
    }
}
