//! The *holder*: the child of the `ctdb run` that the user started, which is the *launcher*. The
//! holder takes the lock and starts the command, and stops the command if the lock is lost.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};

use super::args::Args;
use super::lock::HeldLock;
use super::process_tree::{ProcessTree, Termination};
use super::{lease, wait};
use crate::commands::context::Context;
use crate::commands::exit::Exit;
use crate::commands::exit::Failure::LockLost;

/// The environment variable that makes `ctdb run` act as the holder. It has the launcher's pid.
pub(crate) const LAUNCHER_PID_VAR: &str = "CTDB_RUN_FRONT";
const TOKEN_VAR: &str = "CTDB_TOKEN";
const TOKENS_VAR: &str = "CTDB_TOKENS";
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Takes the lock, runs the command, and returns the exit status for `ctdb run`.
pub(crate) fn run(args: &Args, context: &Context, launcher: u32) -> Result<u8> {
    // No signal is blocked yet, so a signal or the launcher's death ends the wait for the lock.
    let mut lock = match wait::for_lock(args, context) {
        Err(error) if Exit::of(&error) == Exit::LockTaken => {
            context.print_error(&error.to_string(), args.conflict_exit_code);
            return Ok(args.conflict_exit_code);
        }
        granted => granted?,
    };
    let mut tree = ProcessTree::new()?;
    // The command can keep running while its job is suspended, so this process must not stop.
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU]).thread_block()?;
    // From here on the launcher's death only wakes this process, which then stops the command.
    prctl::set_pdeathsig(Signal::SIGCHLD)?;
    ensure!(parent_id() == launcher, "{LAUNCHER_PID_VAR} is for `ctdb run` itself; unset it");

    if let Some(why) = lease::reason_to_stop(args, lock.client()) {
        bail!(libctdb::Error::Unavailable(format!("the command was not run, since {why}")));
    }
    let mut command = Command::new(&args.command[0]);
    command.env_remove(LAUNCHER_PID_VAR).env_remove(TOKEN_VAR).env_remove(TOKENS_VAR);
    let tokens = Vec::from_iter(lock.tokens().map(|token| token.to_string()));
    if let Some(first) = tokens.first() {
        command.env(TOKEN_VAR, first).env(TOKENS_VAR, tokens.join(" "));
    }
    if let Err(error) = tree.start(command.args(&args.command[1..])) {
        lock.release().ok();
        let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
        context.print_error(&format!("cannot run {:?}: {error}", args.command[0]), code);
        return Ok(code);
    }

    let grace = if args.strict { Duration::ZERO } else { args.kill_after };
    match supervise(args, &mut tree, &mut lock, launcher) {
        Ok(termination) => {
            // A shell that a signal ends leaves its current step running, which needs the lock too.
            if tree.was_told_to_stop() || matches!(termination, Termination::Killed(_)) {
                tree.terminate(grace, || _ = lock.check(args))?;
            }
            lock.release().map(|()| termination.code())
        }
        Err(error) => {
            tree.terminate(grace, || _ = lock.check(args))?;
            Err(error.context("the command was stopped"))
        }
    }
}

/// Waits for the command to end. An error means that it must be stopped.
fn supervise(
    args: &Args,
    tree: &mut ProcessTree,
    lock: &mut HeldLock,
    launcher: u32,
) -> Result<Termination> {
    loop {
        if let Some(termination) = tree.poll()? {
            return Ok(termination);
        }
        lock.check(args)?;
        if let Some(why) = lease::reason_to_stop(args, lock.client()) {
            bail!(LockLost(why));
        }
        ensure!(parent_id() == launcher, "`ctdb run` was killed");
        tree.wait(&[lock.as_fd()], CHECK_INTERVAL.min(args.ttl.unwrap_or(Duration::MAX) / 8))?;
    }
}
