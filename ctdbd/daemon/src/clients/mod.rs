//! The clients on this node: who they are, whose turn it is, and when they are gone.

mod connection;
mod inbox;
mod limits;
mod outbox;
mod processes;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::OwnedFd;

use ctdb_platform::files::Listener;
use ctdb_platform::sys::Batch;
use ctdb_protocol::message::{Failure, Message, Status};
use ctdb_protocol::{ClientId, FastMap, NodeId};
use ltdb::shared::now;
use nix::libc;
use nix::sys::socket::{getsockopt, sockopt};
use slab::Slab;

pub use self::connection::Connection;
use self::connection::{Load, RECEIVE_BATCH, Step};
use self::limits::OUTPUT_HARD;
use self::outbox::Flushed;
use self::processes::Processes;
use super::log::Throttle;
use super::poller::{Source, Watcher};

/// The most clients at once, however many descriptors we may have.
const MAX_CLIENTS: usize = 1 << 16;
/// The most connections that one turn of the loop accepts.
const MAX_ACCEPTS: usize = 16;

/// What the clients have for the daemon.
pub enum Input {
    Message(ClientId, Message),
    /// The connection is over. This comes once for each client, after its last message.
    Closed(ClientId),
    /// The same, for a client that has used persistent databases.
    Forsook(ClientId),
    /// The client's process has ended. For one that had a seat, this may come after `Closed`.
    Died(ClientId),
}

pub struct Clients {
    node: NodeId,
    serial: u32,
    watcher: Watcher,
    /// How many descriptors connections and processes may take.
    descriptors: usize,
    connections: Slab<Connection>,
    slots: FastMap<ClientId, usize>,
    processes: Processes,
    /// The listener may hold connections.
    acceptable: bool,
    /// Why connections are left waiting, if they are.
    full: Option<String>,
    /// Connections take turns, a message each. Here and in `to_flush`, a slot may be stale.
    to_read: VecDeque<usize>,
    to_flush: VecDeque<usize>,
    departures: VecDeque<Input>,
    batch: Batch<RECEIVE_BATCH>,
    load: Load,
    when_full: Throttle,
    when_expelled: Throttle,
}

impl Clients {
    pub fn new(node: NodeId, watcher: Watcher, descriptors: usize) -> Self {
        Self {
            node,
            serial: fastrand::u32(..),
            watcher,
            descriptors,
            connections: Slab::new(),
            slots: FastMap::default(),
            processes: Processes::default(),
            acceptable: true,
            full: None,
            to_read: VecDeque::new(),
            to_flush: VecDeque::new(),
            departures: VecDeque::new(),
            batch: Batch::new(),
            load: Load::default(),
            when_full: Throttle::default(),
            when_expelled: Throttle::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.connections.len()
    }

    pub fn get(&mut self, client: ClientId) -> Option<&mut Connection> {
        self.connections.get_mut(*self.slots.get(&client)?)
    }

    /// Whether [`Self::poll`] has work.
    pub fn has_input(&self) -> bool {
        !(self.to_read.is_empty() && self.departures.is_empty())
    }

    /// Whether there is work left that no event will announce.
    pub fn is_busy(&self) -> bool {
        self.acceptable || self.has_input() || !self.to_flush.is_empty()
    }

    pub fn mark_acceptable(&mut self) {
        self.acceptable = true;
    }

    /// Tries again to accept those that found no room.
    pub fn tick(&mut self) {
        self.acceptable |= self.full.is_some();
    }

    /// Accepts some connections. With no room, they stay in the kernel's backlog.
    pub fn accept(&mut self, listener: &Listener) {
        for _ in 0..MAX_ACCEPTS {
            if !self.acceptable {
                return;
            }
            let taken = self.connections.len() + self.processes.len();
            let accepted = if taken + 2 > self.descriptors || self.len() == MAX_CLIENTS {
                Err(io::Error::from_raw_os_error(libc::EMFILE))
            } else {
                listener.accept().and_then(|socket| self.add(socket))
            };
            let Err(error) = accepted else { continue };
            if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECONNABORTED)) {
                continue;
            }
            self.acceptable = false;
            self.full = (error.kind() != ErrorKind::WouldBlock).then(|| {
                format!(
                    "no more than {} clients can connect: {error}; raise the daemon's hard limit \
                     on open files (LimitNOFILE), up to {MAX_CLIENTS} clients",
                    self.len()
                )
            });
            if let Some(reason) = &self.full {
                self.when_full.warn(now(), format_args!("{reason}"));
            }
        }
    }

    fn add(&mut self, socket: OwnedFd) -> io::Result<()> {
        let credentials = getsockopt(&socket, sockopt::PeerCredentials)?;
        let id = loop {
            self.serial = self.serial.wrapping_add(1);
            let id = ClientId::new(self.node, credentials.pid() as u32, self.serial);
            if !self.slots.contains_key(&id) {
                break id;
            }
        };
        let slot = self.connections.vacant_key();
        self.watcher.watch(&socket, Source::Connection(slot))?;
        let process = match self.processes.watch(id, &socket, &self.watcher) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => None,
            watched => Some(watched?),
        };
        self.connections.insert(Connection::new(id, socket, credentials, process));
        self.slots.insert(id, slot);
        tracing::debug!("{id} has connected");
        Ok(())
    }

    /// Why new clients are kept waiting, if they are.
    pub fn trouble(&self) -> Option<&str> {
        self.full.as_deref()
    }

    /// Notes an event of a connection's socket.
    pub fn mark_ready(&mut self, slot: usize) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        connection.readable = true;
        if !mem::replace(&mut connection.to_read, true) {
            self.to_read.push_back(slot);
        }
        if connection.blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(slot);
        }
    }

    /// Notes an event of a process's pidfd.
    pub fn mark_ended(&mut self, process: usize) {
        for client in self.processes.reap(process) {
            self.departures.push_back(Input::Died(client));
            if let Some(&slot) = self.slots.get(&client) {
                self.close(slot);
            }
        }
    }

    /// Takes one small step, which need not yield anything even if [`Self::has_input`].
    pub fn poll(&mut self) -> Option<Input> {
        if let Some(departure) = self.departures.pop_front() {
            return Some(departure);
        }
        let slot = self.to_read.pop_front()?;
        let connection = self.connections.get_mut(slot).filter(|it| it.to_read)?;
        let (id, before) = (connection.id, connection.load());
        let step = connection.step(&mut self.batch, self.load);
        if connection.to_read {
            self.to_read.push_back(slot);
        }
        self.account(slot, before);
        match step {
            // A refusal cannot have closed it, since none comes with a message.
            Step::Message(message) => return Some(Input::Message(id, message)),
            Step::Nothing => {}
            Step::End => self.close(slot),
            Step::Broken(why) => self.expel(slot, &why),
        }
        None
    }

    /// Queues an answer, unless the client is gone.
    pub fn answer(&mut self, client: ClientId, message: &Message) {
        let Some(&slot) = self.slots.get(&client) else { return };
        let connection = &mut self.connections[slot];
        let before = connection.load();
        connection.answer(message, self.load);
        self.account(slot, before);
    }

    /// Sends what is queued. All answers of one turn to one client share their packets.
    pub fn flush(&mut self) {
        for _ in 0..self.to_flush.len() {
            let Some(slot) = self.to_flush.pop_front() else { return };
            let Some(connection) = self.connections.get_mut(slot) else { continue };
            let before = connection.load();
            let flushed = connection.outbox.flush(&connection.socket).map_err(io::Error::from);
            let flushed = flushed.and_then(|flushed| {
                let blocked = flushed == Flushed::Blocked;
                if mem::replace(&mut connection.blocked, blocked) != blocked {
                    self.watcher.watch_room(
                        &connection.socket,
                        Source::Connection(slot),
                        blocked,
                    )?;
                }
                Ok(flushed)
            });
            connection.to_flush = matches!(flushed, Ok(Flushed::Some));
            if connection.to_flush {
                self.to_flush.push_back(slot);
            }
            self.account(slot, before);
            if flushed.is_err() {
                self.close(slot);
            }
        }
    }

    /// Follows each change to a connection's queues, which held `before`.
    fn account(&mut self, slot: usize, before: Load) {
        let connection = &mut self.connections[slot];
        let after = connection.load();
        self.load.input = self.load.input + after.input - before.input;
        self.load.output = self.load.output + after.output - before.output;
        if after.output <= before.output {
            return;
        }
        if !connection.blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(slot);
        }
        if OUTPUT_HARD.is_passed(after.output, self.load.output) {
            let worst = self.connections.iter().max_by_key(|(_, it)| it.outbox.size());
            self.expel(worst.map_or(slot, |(slot, _)| slot), "it does not read its answers");
        }
    }

    /// Disconnects every client.
    pub fn expel_all(&mut self, why: &str) {
        let slots: Vec<_> = self.connections.iter().map(|(slot, _)| slot).collect();
        slots.into_iter().for_each(|slot| self.expel(slot, why));
    }

    fn expel(&mut self, slot: usize, why: &str) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        let message = format!("the daemon has disconnected {}: {why}", connection.id);
        self.when_expelled.warn(now(), format_args!("{message}"));
        self.load.output -= connection.outbox.size();
        connection.refuse(0, Failure::new(Status::INVALID, message));
        connection.outbox.flush(&connection.socket).ok();
        self.load.output += connection.outbox.size();
        self.close(slot);
    }

    fn close(&mut self, slot: usize) {
        let Some(connection) = self.connections.try_remove(slot) else { return };
        self.slots.remove(&connection.id);
        self.load.input -= connection.load().input;
        self.load.output -= connection.load().output;
        if let Some(process) = connection.process {
            self.processes.close(process, connection.id, connection.seated);
        }
        tracing::debug!("{} has gone", connection.id);
        self.departures.push_back(Input::Closed(connection.id));
        self.departures.extend(connection.is_persistent.then_some(Input::Forsook(connection.id)));
    }
}
