//! Keeps a record in its file until the client that asked for it has had the time to use it.
//!
//! The daemon cannot see that use. Without a hold, a record that two nodes want could pass to and
//! fro for ever, and be gone each time before the client has woken up.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use ctdb_platform::sys;
use ctdb_protocol::{ClientId, FastMap, KeyHash, Time};

/// A hold lasts at least this long, which is enough for a process that is running already.
const STAY: Duration = Duration::from_micros(200);
/// A hold ends after this long, even if its client has not run at all.
const LONGEST: Duration = Duration::from_millis(100);

/// The records that have been put in lately, and the clients that they are for.
#[derive(Default)]
pub struct Holds {
    by_key: FastMap<KeyHash, Hold>,
    /// Each hold's key and start, oldest first.
    started: VecDeque<(KeyHash, Time)>,
    clients: FastMap<ClientId, Client>,
}

struct Hold {
    client: ClientId,
    since: Time,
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
    }

    /// Notes that a client has sent a packet, and so is running.
    pub fn heard(&mut self, client: ClientId, now: Time) {
        if let Some(client) = self.clients.get_mut(&client) {
            client.heard = now;
        }
    }

    pub(super) fn begin(&mut self, key: KeyHash, client: ClientId, now: Time) {
        while let Some(&(old, since)) = self.started.front().filter(|it| it.1 + LONGEST <= now) {
            self.started.pop_front();
            if self.by_key.get(&old).is_some_and(|hold| hold.since == since) {
                self.by_key.remove(&old);
            }
        }
        self.by_key.insert(key, Hold { client, since: now });
        self.started.push_back((key, now));
    }

    /// If a client other than `except` holds the record, returns when to ask again.
    pub(super) fn check(&self, key: KeyHash, except: Option<ClientId>, now: Time) -> Option<Time> {
        let hold = self.by_key.get(&key).filter(|hold| Some(hold.client) != except)?;
        let (client, age) = (self.clients.get(&hold.client)?, now - hold.since);
        if age < STAY {
            return Some(hold.since + STAY);
        }
        let is_asleep = || client.heard <= hold.since && sys::has_unread_output(&*client.socket);
        (age < LONGEST && is_asleep()).then(|| now + age / 2)
    }
}
