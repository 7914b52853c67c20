//! Logs the controls that are refused, because Samba does not show a refusal's text.

use ctdb_protocol::{ClientId, FastSet, Time};

use crate::log::Throttle;

/// The most reasons that are remembered, and the most characters of each.
const MAX_REASONS: usize = 256;
const MAX_REASON_LEN: usize = 256;

#[derive(Default)]
pub struct Refusals {
    logged: FastSet<String>,
    further: Throttle,
}

impl Refusals {
    /// Logs each reason once. When no more can be remembered, new ones are logged at a bounded rate.
    pub fn log(&mut self, now: Time, client: ClientId, why: &str) {
        let reason: String = why.chars().take(MAX_REASON_LEN).collect();
        let message = format!("refused a control from Samba's {client}: {why}");
        if self.logged.len() == MAX_REASONS && !self.logged.contains(&reason) {
            self.further.warn(now, message);
        } else if self.logged.insert(reason) {
            tracing::warn!("{message}");
        }
    }
}
