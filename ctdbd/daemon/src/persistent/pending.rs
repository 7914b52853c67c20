//! The requests that the replica has yet to answer. The event loop answers them in its place if
//! the disk hangs, since a client that hears nothing gives up its connection, and with it its locks.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::persistent::{Ask, PATIENCE};
use ctdb_protocol::{ClientId, Time};
use ctdb_replica::Asker;

#[derive(Default)]
pub struct Pending {
    /// By client, REQID and ticket.
    requests: BTreeMap<(ClientId, u32, u64), Request>,
    tickets: u64,
}

pub struct Request {
    pub asker: Asker,
    pub kind: Kind,
    deadline: Time,
    is_cancelled: bool,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Status,
    Read,
    /// It may yet take effect.
    Change,
}

impl Pending {
    /// A number that no other request has, so a late answer is never taken for a newer request's.
    pub fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    pub fn add(&mut self, now: Time, asker: Asker, ask: &Ask) {
        let (kind, patience) = match *ask {
            Ask::Status => (Kind::Status, Duration::ZERO),
            Ask::Fetch { wait_ms, .. } => {
                (Kind::Read, PATIENCE + Duration::from_millis(wait_ms.into()))
            }
            Ask::Locate | Ask::Export { .. } => (Kind::Read, PATIENCE),
            Ask::Commit { .. } | Ask::Checkpoint | Ask::Force | Ask::Discard => {
                (Kind::Change, PATIENCE)
            }
        };
        let request = Request { asker, kind, deadline: now + patience, is_cancelled: false };
        self.requests.insert((asker.client, asker.reqid, asker.ticket), request);
    }

    /// Says whether the request was still waiting for its answer.
    pub fn remove(&mut self, asker: Asker) -> bool {
        self.requests.remove(&(asker.client, asker.reqid, asker.ticket)).is_some()
    }

    /// Says whether there is such a request, and this is news.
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

    /// Takes out those that have waited too long.
    pub fn expire(&mut self, now: Time) -> Vec<Request> {
        let late = self.requests.iter().filter(|(_, request)| now >= request.deadline);
        let late: Vec<_> = late.map(|(&key, _)| key).collect();
        late.iter().filter_map(|key| self.requests.remove(key)).collect()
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
        let first = Asker { client, user, db: DbId(1), reqid: 7, ticket: pending.ticket() };
        assert!(!pending.cancel(client, 7));
        pending.add(Time::ZERO, first, &Ask::Locate);
        assert!(pending.cancel(client, 7) && !pending.cancel(client, 7));
        assert_eq!(pending.expire(Time::ZERO + PATIENCE).len(), 1);

        let second = Asker { ticket: pending.ticket(), ..first };
        pending.add(Time::ZERO, second, &Ask::Locate);
        assert!(!pending.remove(first) && pending.remove(second));
    }
}
