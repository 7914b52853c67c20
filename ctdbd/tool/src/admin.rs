//! Sends administrative requests to a daemon, and decodes its JSON answers.

use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_protocol::admin::{RECOVERY_TIMEOUT, Request, Status};
use ctdb_protocol::inquiry::Question;
use libctdb::{Client, Error};
use serde::de::DeserializeOwned;

/// A connection for administrative requests.
pub(crate) struct AdminClient {
    pub(crate) client: Client,
    /// How long an answer may take, not counting any recovery that the request causes.
    pub(crate) answer_timeout: Duration,
}

impl AdminClient {
    pub(crate) fn admin<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let changes = request.is_privileged();
        let timeout = self.answer_timeout + if changes { RECOVERY_TIMEOUT } else { Duration::ZERO };
        let answer = match self.client.admin(&serde_json::to_vec(request)?, timeout) {
            // A request that changes nothing has no outcome to be in doubt about.
            Err(Error::Timeout(why) | Error::OutcomeUnknown(why)) if !changes => {
                Err(Error::Unavailable(why))
            }
            answer => answer,
        }?;
        serde_json::from_slice(&answer)
            .context("cannot read the daemon's answer; check its version")
    }

    /// Sends a question to the member `node`, or with `None` to the daemon's own node.
    pub(crate) fn query<T: DeserializeOwned>(
        &self,
        node: Option<u8>,
        question: Question,
    ) -> Result<T> {
        self.admin(&Request::Ask { node, question })
    }
}

/// The members of the generation, without those that only hand their records over and leave.
pub(crate) fn staying_members(status: &Status) -> Vec<u8> {
    let members = status.nodes.iter().filter(|it| it.vnn.is_some() && it.state != "leaving");
    members.map(|it| it.node).collect()
}
