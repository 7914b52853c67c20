//! The process that holds the lock, and runs the command for as long as it does.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ctdb_platform::output;
use ctdb_platform::sys::PidFd;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use serde_json::json;

use super::family::{Ending, Family};
use super::lock::{Hold, Lease};
use super::{Args, FRONT};
use crate::commands::exit::Coded;
use crate::commands::{Context, Exit};

/// The time between looks at the lease.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Returns the exit status.
pub fn run(args: &Args, context: &Context, front: u32) -> Result<u8> {
    // While it waits for the lock, a signal or the front's death ends this process as any other.
    let mut hold = match Hold::take(args, context)? {
        Ok(hold) => hold,
        Err(why) => return Ok(fail(context, args.conflict_exit_code, &why)),
    };
    let mut family = Family::new()?;
    // A command can go on while its job is suspended, so it must still be watched.
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU]).thread_block()?;
    let parent = PidFd::open(front).ok().filter(|_| parent_id() == front);
    let Some(parent) = parent else { bail!("{FRONT} is for `ctdb run` itself; unset it") };
    prctl::set_pdeathsig(None)?;

    let lease = Lease::watch(args, context)?;
    ensure!(lease.doubt().is_none(), lost("this node has no lease, so the command was not run"));
    let mut command = Command::new(&args.command[0]);
    if let Err(error) = family.start(command.args(&args.command[1..]).env_remove(FRONT)) {
        hold.release().ok();
        let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
        return Ok(fail(context, code, &format!("cannot run {:?}: {error}", args.command[0])));
    }

    match supervise(&mut family, &mut hold, &lease, &parent) {
        Ok(ending) => hold.release().map(|()| ending.code()),
        Err(error) => {
            family.end(if args.strict { Duration::ZERO } else { args.kill_after })?;
            Err(error.context("the command was stopped"))
        }
    }
}

/// Waits for the command to end. An error means that it must be stopped.
fn supervise(family: &mut Family, hold: &mut Hold, lease: &Lease, front: &PidFd) -> Result<Ending> {
    loop {
        if let Some(ending) = family.tend()? {
            return Ok(ending);
        }
        hold.check()?;
        if let Some(why) = lease.doubt() {
            return Err(lost(&why).into());
        }
        ensure!(!front.has_ended(), "`ctdb run` was killed");
        family.sleep(&[hold.as_fd(), front.as_fd()], LOOK_EVERY)?;
    }
}

pub fn lost(why: &str) -> Coded {
    Coded(Exit::Lost, format!("the lock is lost: {why}"))
}

/// Reports a failure whose status is none of the tool's own.
fn fail(context: &Context, code: u8, why: &str) -> u8 {
    output::warn(format_args!("ctdb: {why}"));
    if context.json {
        output::print(json!({ "error": why, "exit": code })).ok();
    }
    code
}
