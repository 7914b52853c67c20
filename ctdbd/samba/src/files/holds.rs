//! Keeps a record in its file until the client that asked for it has had the time to use it.
//!
//! The daemon cannot see that use. Without a hold, a record that two nodes want could pass to and
//! fro for ever, and be gone each time before the client has woken up. One SMB operation also uses
//! its record several times, and costs far more if the record leaves in between.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use ctdb_platform::sys;
use ctdb_protocol::{ClientId, FastMap, KeyHash, Time};

/// The shortest hold, and the shortest time between two looks at its client.
const SHORTEST: Duration = Duration::from_micros(100);
/// The longest hold for a client that is at work.
const AT_WORK: Duration = Duration::from_millis(3);
/// The longest hold for a client that has yet to read its reply.
const LONGEST: Duration = Duration::from_millis(100);

/// The records that have been put in lately, and the clients that they are for.
#[derive(Default)]
pub struct Holds {
    by_key: FastMap<KeyHash, Hold>,
    /// Each hold's key and start, oldest first.
    started: VecDeque<(KeyHash, Time)>,
    clients: FastMap<ClientId, Client>,
    /// The processes that do nothing until a record is put in for them, by their pids.
    blocked: FastMap<u32, (ClientId, KeyHash)>,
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

    pub(super) fn begin(&mut self, key: KeyHash, client: ClientId, now: Time) {
        while let Some(&(old, since)) = self.started.front().filter(|it| it.1 + LONGEST <= now) {
            self.started.pop_front();
            if self.by_key.get(&old).is_some_and(|hold| hold.since == since) {
                self.by_key.remove(&old);
            }
        }
        self.by_key.insert(key, Hold { client, since: now });
        self.started.push_back((key, now));
        self.unblock(client);
    }

    /// If a client other than `except` holds the record, returns when to ask again.
    pub(super) fn check(&self, key: KeyHash, except: Option<ClientId>, now: Time) -> Option<Time> {
        let hold = self.by_key.get(&key).filter(|hold| Some(hold.client) != except)?;
        let (client, age) = (self.clients.get(&hold.client)?, now - hold.since);
        if age < SHORTEST {
            return Some(hold.since + SHORTEST);
        }
        let pid = hold.client.pid();
        let is_at_work = || self.blocked.contains_key(&pid) || is_runnable(pid);
        let has_yet_to_read =
            || client.heard <= hold.since && sys::has_unread_output(&*client.socket);
        let lasts = age < AT_WORK && is_at_work() || age < LONGEST && has_yet_to_read();
        lasts.then(|| now + SHORTEST.max(age / 4))
    }
}

/// Whether a process runs, waits for a CPU or waits for its disk. One that is hidden does not.
fn is_runnable(pid: u32) -> bool {
    // The state follows the name, which is in parentheses and has at most 15 bytes.
    let mut stat = [0; 32];
    File::open(format!("/proc/{pid}/stat")).and_then(|mut file| file.read(&mut stat)).ok();
    let state = stat.iter().rposition(|&byte| byte == b')').and_then(|end| stat.get(end + 2));
    matches!(state, Some(b'R' | b'D'))
}
