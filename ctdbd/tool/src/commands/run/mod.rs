//! `ctdb run`: holds a lock while a command runs.
//!
//! It is two processes, so that the command never outlives the lock if one of them dies. The
//! *launcher* is the process that the user started. Its child, the *holder*, holds the lock and is
//! the command's parent. When either dies, the other ends the command and all its descendants.

mod args;
mod holder;
mod lease;
mod lock;
mod process_tree;
mod wait;

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::Duration;

use anyhow::{Context as _, Result};

pub(crate) use self::args::Args;
use self::holder::LAUNCHER_PID_VAR;
use self::process_tree::{ProcessTree, Termination};
use super::context::Context;
use super::exit::Exit;

/// Exits the process with the command's status, and returns only an error.
pub(crate) fn run(args: &Args, context: &Context) -> Result<Exit> {
    let code = match env::var(LAUNCHER_PID_VAR).ok().and_then(|pid| pid.parse().ok()) {
        Some(launcher) => holder::run(args, context, launcher)?,
        None => launch()?,
    };
    process::exit(code.into())
}

/// Starts this program again as the holder, and returns the holder's exit status.
fn launch() -> Result<u8> {
    let mut arguments = env::args_os();
    let mut holder = Command::new("/proc/self/exe");
    holder.arg0(arguments.next().unwrap_or_default()).args(arguments);
    holder.env(LAUNCHER_PID_VAR, process::id().to_string());

    let mut tree = ProcessTree::new()?;
    tree.start(&mut holder).context("cannot start this program again; is /proc mounted?")?;
    loop {
        tree.wait(&[], Duration::MAX)?;
        match tree.poll()? {
            None => {}
            Some(termination @ Termination::Exited(_)) => return Ok(termination.code()),
            // The lock went with the holder, so the command gets no time to handle SIGTERM.
            Some(termination @ Termination::Killed(_)) => {
                return tree.terminate(Duration::ZERO, || ()).map(|()| termination.code());
            }
        }
    }
}
