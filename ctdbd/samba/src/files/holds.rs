//! Keeps a record in its file until the client that asked for it has had the time to use it.
//!
//! The daemon cannot see that use. Without a hold, a record that two nodes want could pass to and
//! fro for ever, and be gone each time before the client has woken up. One SMB operation also uses
//! its record several times, and costs far more if the record leaves in between.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use ctdb_core::Access;
use ctdb_platform::sys;
use ctdb_protocol::{ClientId, FastMap, KeyHash, Time};

/// The shortest hold, and the shortest time between two looks at its client.
const SHORTEST: Duration = Duration::from_micros(100);
/// How much CPU time a client that does not go to sleep may use before its hold ends. A reader must
/// get as far as noting the file's sequence number, and a writer should finish its SMB operation.
const READING: Duration = Duration::from_micros(100);
const WRITING: Duration = Duration::from_millis(1);
/// How long one SMB operation is taken to last. It is also the longest hold for a writer that waits
/// for another record, since two such can wait for each other.
const OPERATION: Duration = Duration::from_millis(3);
/// The longest hold, however little the client has run.
const LONGEST: Duration = Duration::from_millis(100);
/// The most holds on one record, which bounds the system calls for a look at it. The oldest go.
const MAX_HOLDS: usize = 64;

/// The records that have been put in lately, and the clients that they are for.
#[derive(Default)]
pub struct Holds {
    by_key: FastMap<KeyHash, Vec<Hold>>,
    /// Each hold's key and start, oldest first.
    started: VecDeque<(KeyHash, Time)>,
    clients: FastMap<ClientId, Client>,
    /// The processes that do nothing until a record is put in for them, by their pids.
    blocked: FastMap<u32, (ClientId, KeyHash)>,
}

struct Hold {
    client: ClientId,
    access: Access,
    since: Time,
    /// The CPU time that the client had used when it was first seen at work.
    cpu_before: Option<Duration>,
}

struct Client {
    socket: Rc<OwnedFd>,
    /// When the client last sent a packet.
    heard: Time,
}

impl Holds {
    /// Lets a client have holds. Its socket shows whether it has read its replies.
    pub fn connect(&mut self, client: ClientId, socket: Rc<OwnedFd>) {
        self.clients.insert(client, Client { socket, heard: Time::ZERO });
    }

    /// Ends a client's holds.
    pub fn disconnect(&mut self, client: ClientId) {
        self.clients.remove(&client);
        self.unblock(client);
    }

    /// Notes that a client has sent a packet, and so is running.
    pub fn heard(&mut self, client: ClientId, now: Time) {
        if let Some(client) = self.clients.get_mut(&client) {
            client.heard = now;
        }
    }

    /// Notes that a client's process does nothing until this record is put in for the client.
    pub fn block(&mut self, client: ClientId, key: KeyHash) {
        self.blocked.insert(client.pid(), (client, key));
    }

    fn unblock(&mut self, client: ClientId) {
        if self.blocked.get(&client.pid()).is_some_and(|&(blocked, _)| blocked == client) {
            self.blocked.remove(&client.pid());
        }
    }

    /// Whether a process does nothing until it gets this record.
    pub(super) fn is_blocked_on(&self, pid: u32, key: KeyHash) -> bool {
        self.blocked.get(&pid).is_some_and(|&(_, awaited)| awaited == key)
    }

    pub(super) fn begin(&mut self, key: KeyHash, client: ClientId, access: Access, now: Time) {
        while let Some(&(old, since)) = self.started.front().filter(|it| it.1 + LONGEST <= now) {
            self.started.pop_front();
            if self.by_key.get(&old).is_some_and(|holds| holds.iter().all(|it| it.since <= since)) {
                self.by_key.remove(&old);
            }
        }
        let holds = self.by_key.entry(key).or_default();
        holds.retain(|hold| hold.client != client && now - hold.since < LONGEST);
        holds.drain(..holds.len().saturating_sub(MAX_HOLDS - 1));
        holds.push(Hold { client, access, since: now, cpu_before: None });
        self.started.push_back((key, now));
        self.unblock(client);
    }

    /// If a client other than `except` holds the record, returns when to ask again.
    pub(super) fn check(
        &mut self,
        key: KeyHash,
        except: Option<ClientId>,
        now: Time,
    ) -> Option<Time> {
        let holds = self.by_key.get_mut(&key)?;
        while let Some(hold) = holds.last_mut() {
            let client = self.clients.get(&hold.client).filter(|_| Some(hold.client) != except);
            let is_blocked = self.blocked.contains_key(&hold.client.pid());
            if client.is_some_and(|client| hold.lasts(client, is_blocked, now)) {
                return Some(now + SHORTEST.max((now - hold.since) / 4));
            }
            holds.pop();
        }
        None
    }
}

impl Hold {
    fn lasts(&mut self, client: &Client, is_blocked: bool, now: Time) -> bool {
        let (age, pid) = (now - self.since, self.client.pid());
        if !(SHORTEST..LONGEST).contains(&age) {
            return age < SHORTEST;
        }
        // A client that has sent a packet so much later has gone on to other work.
        if client.heard - self.since >= OPERATION {
            return false;
        }
        if is_blocked {
            return self.access == Access::Write && age < OPERATION;
        }
        if client.heard <= self.since && sys::has_unread_output(&*client.socket) {
            return true;
        }
        let Some(cpu) = sys::cpu_time_if_runnable(pid) else { return false };
        let allowed = if self.access == Access::Write { WRITING } else { READING };
        cpu.saturating_sub(*self.cpu_before.get_or_insert(cpu)) < allowed
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use ctdb_protocol::NodeId;

    use super::*;

    #[test]
    fn a_read_copy_is_held_until_each_of_its_clients_has_read_its_reply() {
        let (mut holds, key, later) = (Holds::default(), KeyHash(1), Time::ZERO + LONGEST / 2);
        // No process has pid 0, so these count as asleep.
        let mut peers = [1, 2].map(|serial| {
            let (client, (mut ours, theirs)) =
                (ClientId::new(NodeId::default(), 0, serial), UnixStream::pair().unwrap());
            ours.write_all(b"reply").unwrap();
            holds.connect(client, Rc::new(ours.into()));
            holds.begin(key, client, Access::Read, Time::ZERO);
            theirs
        });
        for peer in peers.iter_mut().rev() {
            assert!(holds.check(key, None, later).is_some_and(|again| again > later));
            peer.read_exact(&mut [0; 5]).unwrap();
        }
        assert_eq!(holds.check(key, None, later), None);
    }
}
