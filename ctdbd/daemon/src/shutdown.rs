//! The orderly stop that a signal asks for: the node hands its records over, within a time limit.

use std::time::Duration;

use anyhow::Result;
use ctdb_core::{Command, Fatal, State, Trouble};
use ctdb_protocol::Time;

use crate::core::Core;

/// How long a handover may make no progress before the daemon stops without it.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Shutdown {
    /// When to give up on the handover, once it has begun.
    deadline: Option<Time>,
    /// When a message last came from another node. Heartbeats are not messages.
    last_message: Time,
}

impl Shutdown {
    pub fn begin(&mut self, now: Time, core: &mut Core) {
        self.deadline = Some(now + HANDOVER_TIMEOUT);
        core.handle_command(now, Command::Leave);
    }

    pub fn has_begun(&self) -> bool {
        self.deadline.is_some()
    }

    pub fn saw_message(&mut self, now: Time) {
        self.last_message = now;
    }

    /// Fails if a handover has begun, and has made no progress for too long.
    pub fn check_progress(&mut self, now: Time, core: &Core) -> Result<()> {
        let Some(deadline) = &mut self.deadline else { return Ok(()) };
        let status = core.status(now);
        // While the node still serves, messages are only other nodes' requests, and no progress.
        if status.state != State::Serving {
            *deadline = (*deadline).max(self.last_message + HANDOVER_TIMEOUT);
        }
        if now < *deadline {
            return Ok(());
        }
        let failed = Fatal::HandoverFailed(status.trouble.unwrap_or(Trouble::Silent));
        Err(anyhow::Error::new(failed).context(format!("no progress for {HANDOVER_TIMEOUT:?}")))
    }
}
