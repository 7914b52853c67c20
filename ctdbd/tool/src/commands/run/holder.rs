//! The *holder*: the child of the `ctdb run` that the user started, which is the *launcher*. The
//! holder takes the lock and starts the command, and stops the command if the lock is lost.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ctdb_platform::sys::PidFd;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};

use super::args::Args;
use super::lease::LeaseMonitor;
use super::lock::HeldLock;
use super::process_tree::{ProcessTree, Termination};
use crate::commands::context::Context;
use crate::commands::exit::Exit;
use crate::commands::exit::Failure::LockLost;

/// The environment variable that makes `ctdb run` act as the holder. It has the launcher's pid.
pub(crate) const LAUNCHER_PID_VAR: &str = "CTDB_RUN_FRONT";
const LEASE_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Takes the lock, runs the command, and returns the exit status for `ctdb run`.
pub(crate) fn run(args: &Args, context: &Context, launcher: u32) -> Result<u8> {
    // No signal is blocked yet, so a signal or the launcher's death ends the wait for the lock.
    let mut lock = match HeldLock::acquire(args, context) {
        Err(error) if Exit::of(&error) == Exit::LockTaken => {
            context.print_error(&error.to_string(), args.conflict_exit_code);
            return Ok(args.conflict_exit_code);
        }
        lock => lock?,
    };
    let mut tree = ProcessTree::new()?;
    // The command can keep running while its job is suspended, so this process must not stop.
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU]).thread_block()?;
    let parent = PidFd::open(launcher).ok().filter(|_| parent_id() == launcher);
    let Some(parent) = parent else {
        bail!("{LAUNCHER_PID_VAR} is for `ctdb run` itself; unset it")
    };
    prctl::set_pdeathsig(None)?;

    let lease = LeaseMonitor::watch(args, context)?;
    ensure!(
        lease.reason_to_stop().is_none(),
        LockLost("this node has no lease, so the command was not run".into())
    );
    let mut command = Command::new(&args.command[0]);
    if let Err(error) = tree.start(command.args(&args.command[1..]).env_remove(LAUNCHER_PID_VAR)) {
        lock.release().ok();
        let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
        context.print_error(&format!("cannot run {:?}: {error}", args.command[0]), code);
        return Ok(code);
    }

    match supervise(&mut tree, &mut lock, &lease, &parent) {
        Ok(termination) => lock.release().map(|()| termination.code()),
        Err(error) => {
            tree.terminate(if args.strict { Duration::ZERO } else { args.kill_after })?;
            Err(error.context("the command was stopped"))
        }
    }
}

/// Waits for the command to end. An error means that it must be stopped.
fn supervise(
    tree: &mut ProcessTree,
    lock: &mut HeldLock,
    lease: &LeaseMonitor,
    launcher: &PidFd,
) -> Result<Termination> {
    loop {
        if let Some(termination) = tree.poll()? {
            return Ok(termination);
        }
        lock.check()?;
        if let Some(why) = lease.reason_to_stop() {
            bail!(LockLost(why));
        }
        ensure!(!launcher.has_ended(), "`ctdb run` was killed");
        tree.wait(&[lock.as_fd(), launcher.as_fd()], LEASE_CHECK_INTERVAL)?;
    }
}
