//! Waits for the lock of `ctdb run`: through outages of the daemon, and no longer than was asked.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use ctdb_platform::output;
use libctdb::Error;

use super::args::Args;
use super::lease;
use super::lock::HeldLock;
use crate::commands::context::Context;
use crate::commands::exit::Exit;

/// How long past its limit a wait goes on, for the daemon's own answer to arrive.
const ANSWER_MARGIN: Duration = Duration::from_secs(1);
/// The least time that a node gets to answer, so that `--no-wait` outlasts a usual recovery.
const MIN_WAIT: Duration = Duration::from_secs(4);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const LEASE_RETRY_DELAY: Duration = Duration::from_millis(20);

/// Returns the lock once it is held under a lease. No thread is left running then.
pub(crate) fn for_lock(args: &Args, context: &Context) -> Result<HeldLock> {
    let (start, limit) = (Instant::now(), args.timeout.or(args.no_wait.then_some(Duration::ZERO)));
    let Some(limit) = limit else { return keep_trying(args, context, None) };
    // A daemon that does not serve holds requests for far longer than the caller may want to wait.
    let (args, context, (done, is_done)) = (args.clone(), context.clone(), mpsc::channel::<()>());
    let waiter = thread::spawn(move || {
        let _done = done;
        keep_trying(&args, &context, Some(start + limit))
    });
    let patience = (limit + ANSWER_MARGIN).max(MIN_WAIT);
    if is_done.recv_timeout(patience) == Err(mpsc::RecvTimeoutError::Timeout) {
        let why = "the command was not run, since the node does not serve; see `ctdb status`";
        bail!(Error::Unavailable(why.into()));
    }
    waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn keep_trying(args: &Args, context: &Context, deadline: Option<Instant>) -> Result<HeldLock> {
    let connect = || context.client().bypass(false).reconnect_timeout(Duration::ZERO).connect();
    // A daemon that is missing from the start is more likely a mistake than an outage.
    let (mut client, mut has_warned) = (Ok(connect()?), false);
    loop {
        let attempt = client.map_err(anyhow::Error::from).and_then(|client| {
            let mut lock = HeldLock::acquire(args, &client, deadline)?;
            while !lock.check(args).map(|()| lease::allows_start(&client))? {
                thread::sleep(LEASE_RETRY_DELAY);
            }
            Ok(lock)
        });
        let is_passing = |error: &anyhow::Error| {
            matches!(Exit::of(error), Exit::Unavailable | Exit::OutcomeUnknown | Exit::LockLost)
        };
        match &attempt {
            Err(error) if is_passing(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    output::warn(format_args!("ctdb: still waiting for the lock: {error:#}"));
                }
            }
            _ => return attempt,
        }
        thread::sleep(RETRY_DELAY);
        client = connect();
    }
}
