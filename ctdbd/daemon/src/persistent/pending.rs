//! Tracks the requests that the replica has yet to answer.
//!
//! If the disk hangs, the event loop answers them instead. A client that got no answer would give
//! up its connection, and with it its locks.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::persistent::{PersistentRequest, REQUEST_TIMEOUT};
use ctdb_protocol::{ClientId, Time};
use ctdb_replica::ReplyTo;

/// The most requests that one turn of the event loop answers in the replica's place.
const MAX_EXPIRED: usize = 2048;

#[derive(Default)]
pub struct Pending {
    /// The requests, by client, REQID and ticket.
    requests: BTreeMap<(ClientId, u32, u64), Request>,
    tickets: u64,
}

struct Request {
    reply_to: ReplyTo,
    kind: Kind,
    deadline: Time,
    is_cancelled: bool,
}

/// What a request does, which decides its answer if the replica is stalled.
#[derive(Clone, Copy)]
pub enum Kind {
    Status,
    Read,
    /// A change may still take effect after it has timed out.
    Change,
}

impl Pending {
    /// A number that no other request has, so a late answer is never taken for a newer request's.
    pub fn next_ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    pub fn add(&mut self, now: Time, reply_to: ReplyTo, request: &PersistentRequest) {
        let (kind, timeout) = match *request {
            PersistentRequest::Status => (Kind::Status, Duration::ZERO),
            PersistentRequest::Fetch { wait_ms, .. } => {
                (Kind::Read, REQUEST_TIMEOUT + Duration::from_millis(wait_ms.into()))
            }
            PersistentRequest::Locate | PersistentRequest::Export { .. } => {
                (Kind::Read, REQUEST_TIMEOUT)
            }
            PersistentRequest::Commit { .. }
            | PersistentRequest::Checkpoint
            | PersistentRequest::Force
            | PersistentRequest::Discard => (Kind::Change, REQUEST_TIMEOUT),
        };
        self.insert(reply_to, kind, now + timeout);
    }

    /// Adds a read that may `wait` for a change.
    pub fn add_read(&mut self, now: Time, reply_to: ReplyTo, wait: Duration) {
        self.insert(reply_to, Kind::Read, now + REQUEST_TIMEOUT + wait);
    }

    fn insert(&mut self, reply_to: ReplyTo, kind: Kind, deadline: Time) {
        let request = Request { reply_to, kind, deadline, is_cancelled: false };
        self.requests.insert((reply_to.client, reply_to.reqid, reply_to.ticket), request);
    }

    /// Says whether the request was still waiting for its answer.
    pub fn remove(&mut self, reply_to: ReplyTo) -> bool {
        self.requests.remove(&(reply_to.client, reply_to.reqid, reply_to.ticket)).is_some()
    }

    /// Flags the newest request with this REQID as cancelled. Returns false if there is none, or if
    /// it was cancelled already.
    pub fn cancel(&mut self, client: ClientId, reqid: u32) -> bool {
        let mut meant = self.requests.range_mut((client, reqid, 0)..=(client, reqid, u64::MAX));
        meant.next_back().is_some_and(|(_, it)| !std::mem::replace(&mut it.is_cancelled, true))
    }

    pub fn forget(&mut self, client: ClientId) {
        let own = (client, 0, 0)..=(client, u32::MAX, u64::MAX);
        while let Some((&key, _)) = self.requests.range(own.clone()).next() {
            self.requests.remove(&key);
        }
    }

    pub fn clear(&mut self) {
        self.requests.clear();
    }

    /// Takes out requests that have waited too long, [`MAX_EXPIRED`] at most.
    pub fn expire(&mut self, now: Time) -> Vec<(ReplyTo, Kind)> {
        let late = self.requests.values().filter(|request| now >= request.deadline);
        let late: Vec<_> = late.take(MAX_EXPIRED).map(|it| (it.reply_to, it.kind)).collect();
        late.iter().for_each(|&(reply_to, _)| _ = self.remove(reply_to));
        late
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::DbId;
    use ctdb_replica::format::User;

    use super::*;

    #[test]
    fn a_request_is_cancelled_once_and_a_late_answer_is_not_taken_for_the_next_one() {
        let (mut pending, client) = (Pending::default(), ClientId(1));
        let user = User { id: 0, is_admin: true };
        let first = ReplyTo { client, user, db: DbId(1), reqid: 7, ticket: pending.next_ticket() };
        assert!(!pending.cancel(client, 7));
        pending.add(Time::ZERO, first, &PersistentRequest::Locate);
        assert!(pending.cancel(client, 7) && !pending.cancel(client, 7));
        assert_eq!(pending.expire(Time::ZERO + REQUEST_TIMEOUT).len(), 1);

        let second = ReplyTo { ticket: pending.next_ticket(), ..first };
        pending.add(Time::ZERO, second, &PersistentRequest::Locate);
        assert!(!pending.remove(first) && pending.remove(second));
    }
}
