//! The reads of whole databases that wait for the entry in doubt: backups and statuses.
//!
//! Another node may have acknowledged that entry already. Like a read of one key, each waits only
//! for the entry that was in doubt when it came, so steady commits starve none of them.

use std::time::Duration;

use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::REQUEST_TIMEOUT;
use ctdb_protocol::{ClientId, Time};

use crate::api::ReplyTo;
use crate::format::Position;
use crate::outbox::Outbox;
use crate::request::too_many_waiting;

/// The most that wait on one node. All their replies may be made in one step.
const MAX_WAITING: usize = 1024;
/// A status is how an operator learns that a commit is stuck, so it gives up early.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct WholeReads {
    waiting: Vec<WholeRead>,
}

pub struct WholeRead {
    pub reply_to: ReplyTo,
    pub kind: WholeReadKind,
    /// The entry that was in doubt when the request came.
    pub entry: Position,
    deadline: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WholeReadKind {
    Backup,
    Status,
}

impl WholeReads {
    pub fn add(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        kind: WholeReadKind,
        entry: Position,
    ) -> Result<(), Failure> {
        if self.waiting.len() == MAX_WAITING {
            return Err(too_many_waiting());
        }
        let timeout = if kind == WholeReadKind::Status { STATUS_TIMEOUT } else { REQUEST_TIMEOUT };
        self.waiting.push(WholeRead { reply_to, kind, entry, deadline: now + timeout });
        Ok(())
    }

    /// Withdraws one of a client's reads, or all of them if there is no `reqid`.
    pub fn cancel(&mut self, outbox: &mut Outbox, client: ClientId, reqid: Option<u32>) {
        let matches = |it: ReplyTo| it.client == client && reqid.is_none_or(|id| id == it.reqid);
        for read in self.waiting.extract_if(.., |read| matches(read.reply_to)) {
            outbox.reply(read.reply_to, Err(Status::CANCELLED.into()));
        }
    }

    /// Takes out the reads that have timed out, or whose entry is no longer the one `in_doubt`.
    /// Unless the copy `serves`, a status says so at once, and a backup waits until it does.
    pub fn take_due(
        &mut self,
        now: Time,
        serves: bool,
        in_doubt: Option<Position>,
    ) -> Vec<WholeRead> {
        let is_due = |read: &mut WholeRead| match serves {
            _ if now >= read.deadline => true,
            true => in_doubt != Some(read.entry),
            false => read.kind == WholeReadKind::Status,
        };
        self.waiting.extract_if(.., is_due).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }
}
