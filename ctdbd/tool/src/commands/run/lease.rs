//! Watches the node's lease for `ctdb run`. Until the lease ends, no recovery can drop the lock.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ctdb_protocol::Time;
use ctdb_protocol::inquiry::Question;
use libctdb::Error;
use ltdb::shared::now;

use super::args::Args;
use crate::admin::AdminClient;
use crate::commands::context::Context;

const QUERY_INTERVAL: Duration = Duration::from_millis(100);
/// A daemon that is silent for this long has been silent to the other nodes too, for over a lease.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long before the lease ends `--strict` kills the command.
const STRICT_MARGIN: Duration = Duration::from_millis(300);

/// The latest news of the lease, for which a thread keeps asking the daemon.
pub(crate) struct LeaseMonitor {
    state: Arc<Mutex<LeaseState>>,
    /// The connection, until the thread takes it.
    daemon: Option<AdminClient>,
    strict: bool,
    no_lease_timeout: Duration,
}

#[derive(Default)]
struct LeaseState {
    until: Time,
    /// Why the daemon no longer answers.
    silence: Option<String>,
}

impl LeaseMonitor {
    /// Waits until the node has a lease under which a command may start, or `check` fails.
    pub(crate) fn await_lease(
        args: &Args,
        context: &Context,
        mut check: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let daemon = AdminClient { answer_timeout: SILENCE_TIMEOUT, ..context.connect()? };
        let until = loop {
            let until = lease_end(&daemon)?;
            check()?;
            if now() + 2 * STRICT_MARGIN < until {
                break until;
            }
            thread::sleep(QUERY_INTERVAL);
        };
        let state = Arc::new(Mutex::new(LeaseState { until, silence: None }));
        let (daemon, strict, no_lease_timeout) = (Some(daemon), args.strict, args.no_lease_timeout);
        Ok(Self { state, daemon, strict, no_lease_timeout })
    }

    /// Starts the thread that keeps asking.
    pub(crate) fn watch(&mut self) {
        let Some(daemon) = self.daemon.take() else { return };
        let shared = Arc::downgrade(&self.state);
        thread::spawn(move || {
            while let Some(state) = shared.upgrade() {
                thread::sleep(QUERY_INTERVAL);
                let answer = lease_end(&daemon);
                let mut state = state.lock().expect("nothing panics while it holds this");
                match answer {
                    Ok(until) => state.until = state.until.max(until),
                    Err(error) if matches!(error.downcast_ref(), Some(Error::Overloaded(_))) => {}
                    Err(error) => return state.silence = Some(error.to_string()),
                }
            }
        });
    }

    /// Whether the lease is known to last beyond this moment.
    pub(crate) fn is_valid(&self) -> bool {
        now() < self.state.lock().expect("nothing panics while it holds this").until
    }

    /// Why the command must not go on, if it must not.
    pub(crate) fn reason_to_stop(&self) -> Option<String> {
        let (state, now) = (self.state.lock().expect("nothing panics while it holds this"), now());
        if self.strict && now + STRICT_MARGIN >= state.until {
            return Some(
                "this node's lease is ending, because it or another node has failed".into(),
            );
        }
        if now >= state.until + self.no_lease_timeout {
            return Some(format!("this node has had no lease for {:?}", self.no_lease_timeout));
        }
        state.silence.clone()
    }
}

/// Asks the daemon for the earliest time at which the lease can end. Zero means that it has ended.
fn lease_end(daemon: &AdminClient) -> Result<Time> {
    let asked = now();
    let left = Duration::from_millis(daemon.query(None, Question::Lease)?);
    Ok(if left.is_zero() { Time::ZERO } else { asked + left })
}
