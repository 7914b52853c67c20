//! Accepts the native socket's connections, reads from them in turn, and flushes their answers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use ctdb_platform::files::Listener;
use ctdb_platform::sys::ReceiveBatch;
use ctdb_protocol::message::Message;
use ctdb_protocol::{ClientId, FastMap};
use ltdb::shared::now;
use nix::libc;
use slab::Slab;

use super::connection::{Connection, RECEIVE_BATCH, Step, Usage};
use super::limits::OUTPUT_HARD;
use super::outbox::Flushed;
use crate::clients::{Identities, Input, Processes, Summary, invalid};
use crate::log::Throttle;
use crate::poller::{Source, Watcher};

/// The most clients at once, however many descriptors we may have.
const MAX_CLIENTS: usize = 1 << 16;
/// The most connections that one turn of the loop accepts.
const MAX_ACCEPTS: usize = 16;

/// The native clients of one incarnation. Dropping it disconnects them.
pub struct Server {
    /// The LTDB's directory, as WELCOME gives it.
    ltdb_path: Bytes,
    watcher: Watcher,
    /// How many descriptors connections and processes may take.
    descriptors: usize,
    connections: Slab<Connection>,
    indexes: FastMap<ClientId, usize>,
    processes: Processes,
    /// The listener may hold connections.
    acceptable: bool,
    /// Why connections are left waiting, if they are.
    full: Option<String>,
    /// Connections take turns, a message each. Here and in `to_flush`, an index may be stale.
    to_read: VecDeque<usize>,
    to_flush: VecDeque<usize>,
    /// The `Closed` and `Died` inputs that the event loop has yet to take.
    departures: VecDeque<Input>,
    batch: ReceiveBatch<RECEIVE_BATCH>,
    /// The memory that all connections take up together.
    usage: Usage,
    full_warnings: Throttle,
    expulsion_warnings: Throttle,
}

impl Server {
    pub fn new(watcher: Watcher, descriptors: usize, ltdb: &Path) -> Self {
        Self {
            ltdb_path: Bytes::copy_from_slice(ltdb.as_os_str().as_bytes()),
            watcher,
            descriptors,
            connections: Slab::new(),
            indexes: FastMap::default(),
            processes: Processes::default(),
            acceptable: true,
            full: None,
            to_read: VecDeque::new(),
            to_flush: VecDeque::new(),
            departures: VecDeque::new(),
            batch: ReceiveBatch::new(),
            usage: Usage::default(),
            full_warnings: Throttle::default(),
            expulsion_warnings: Throttle::default(),
        }
    }

    pub fn summary(&self) -> Summary<'_> {
        Summary { connected: self.connections.len(), trouble: self.full.as_deref() }
    }

    pub(super) fn ltdb_path(&self) -> Bytes {
        self.ltdb_path.clone()
    }

    pub(super) fn connection(&mut self, client: ClientId) -> Option<&mut Connection> {
        self.connections.get_mut(*self.indexes.get(&client)?)
    }

    /// Whether [`Self::poll`] has work.
    pub fn has_input(&self) -> bool {
        !(self.to_read.is_empty() && self.departures.is_empty())
    }

    /// Whether there is work left that no event will announce.
    pub fn is_busy(&self) -> bool {
        self.acceptable || self.has_input() || !self.to_flush.is_empty()
    }

    pub fn set_acceptable(&mut self) {
        self.acceptable = true;
    }

    /// Has the next turn try again to accept the connections for which there was no room.
    pub fn tick(&mut self) {
        self.acceptable |= self.full.is_some();
    }

    /// Accepts some connections. With no room, they stay in the kernel's backlog.
    pub fn accept(&mut self, listener: &Listener, identities: &mut Identities) {
        for _ in 0..MAX_ACCEPTS {
            if !self.acceptable {
                return;
            }
            let taken = self.connections.len() + self.processes.len();
            let accepted = if taken + 2 > self.descriptors || self.connections.len() == MAX_CLIENTS
            {
                Err(io::Error::from_raw_os_error(libc::EMFILE))
            } else {
                listener.accept().and_then(|socket| self.add(socket, identities))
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
                    self.connections.len()
                )
            });
            if let Some(reason) = &self.full {
                self.full_warnings.warn(now(), reason);
            }
        }
    }

    fn add(&mut self, socket: OwnedFd, identities: &mut Identities) -> io::Result<()> {
        let (id, user) = identities.assign(&socket, |id| self.indexes.contains_key(&id))?;
        let index = self.connections.vacant_key();
        self.watcher.watch(&socket, Source::Connection(index))?;
        let process = match self.processes.watch(id, &socket, &self.watcher) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => None,
            watched => Some(watched?),
        };
        self.connections.insert(Connection::new(id, socket, user, process));
        self.indexes.insert(id, index);
        tracing::debug!("{id} has connected");
        Ok(())
    }

    /// Queues a connection to be read, and to be flushed if its socket was full.
    pub fn handle_socket_event(&mut self, index: usize) {
        let Some(connection) = self.connections.get_mut(index) else { return };
        connection.readable = true;
        if !mem::replace(&mut connection.to_read, true) {
            self.to_read.push_back(index);
        }
        if connection.blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(index);
        }
    }

    /// Disconnects the clients of a process, if it has ended.
    pub fn handle_process_event(&mut self, process: usize) {
        for client in self.processes.reap(process) {
            self.departures.push_back(Input::Died(client));
            if let Some(&index) = self.indexes.get(&client) {
                self.close(index);
            }
        }
    }

    /// Reads from the next connection in turn. That may yield nothing, even if [`Self::has_input`].
    pub fn poll(&mut self) -> Option<Input> {
        if let Some(departure) = self.departures.pop_front() {
            return Some(departure);
        }
        let index = self.to_read.pop_front()?;
        let connection = self.connections.get_mut(index).filter(|it| it.to_read)?;
        let (id, before) = (connection.id, connection.usage());
        let step = connection.step(&mut self.batch, self.usage);
        if connection.to_read {
            self.to_read.push_back(index);
        }
        self.account(index, before);
        match step {
            // The connection is still open: a step that yields a message queues no refusal, so
            // `account` has expelled nobody.
            Step::Message(message) => return Some(Input::Message(id, message)),
            Step::Nothing => {}
            Step::End => self.close(index),
            Step::Broken(why) => self.expel(index, &why),
        }
        None
    }

    /// Queues an answer, unless the client is gone.
    pub fn send(&mut self, client: ClientId, message: &Message) {
        let Some(&index) = self.indexes.get(&client) else { return };
        let connection = &mut self.connections[index];
        let before = connection.usage();
        connection.send(message, self.usage);
        self.account(index, before);
    }

    /// Sends what is queued. All answers of one turn to one client share their packets.
    pub fn flush(&mut self) {
        for _ in 0..self.to_flush.len() {
            let Some(index) = self.to_flush.pop_front() else { return };
            let Some(connection) = self.connections.get_mut(index) else { continue };
            let before = connection.usage();
            let flushed = connection.outbox.flush(&connection.socket).map_err(io::Error::from);
            let flushed = flushed.and_then(|flushed| {
                let blocked = flushed == Flushed::Blocked;
                if mem::replace(&mut connection.blocked, blocked) != blocked {
                    self.watcher.watch_writable(
                        &connection.socket,
                        Source::Connection(index),
                        blocked,
                    )?;
                }
                Ok(flushed)
            });
            connection.to_flush = matches!(flushed, Ok(Flushed::Partly));
            if connection.to_flush {
                self.to_flush.push_back(index);
            }
            self.account(index, before);
            if flushed.is_err() {
                self.close(index);
            }
        }
    }

    /// Updates the total usage after a change to a connection, whose own usage was `before`. If its
    /// output has grown, this queues it to be flushed, and enforces the hard limit.
    fn account(&mut self, index: usize, before: Usage) {
        let connection = &mut self.connections[index];
        let after = connection.usage();
        self.usage.input = self.usage.input + after.input - before.input;
        self.usage.output = self.usage.output + after.output - before.output;
        if after.output <= before.output {
            return;
        }
        if !connection.blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(index);
        }
        if OUTPUT_HARD.is_exceeded(after.output, self.usage.output) {
            let worst = self.connections.iter().max_by_key(|(_, it)| it.outbox.size());
            self.expel(worst.map_or(index, |(index, _)| index), "it does not read its answers");
        }
    }

    /// Disconnects every client.
    pub fn expel_all(&mut self, why: &str) {
        let indexes: Vec<_> = self.connections.iter().map(|(index, _)| index).collect();
        indexes.into_iter().for_each(|index| self.expel(index, why));
    }

    fn expel(&mut self, index: usize, why: &str) {
        let Some(connection) = self.connections.get_mut(index) else { return };
        let message = format!("the daemon has disconnected {}: {why}", connection.id);
        self.expulsion_warnings.warn(now(), &message);
        self.usage.output -= connection.outbox.size();
        connection.refuse(0, invalid(message));
        connection.outbox.flush(&connection.socket).ok();
        self.usage.output += connection.outbox.size();
        self.close(index);
    }

    fn close(&mut self, index: usize) {
        let Some(connection) = self.connections.try_remove(index) else { return };
        self.indexes.remove(&connection.id);
        self.usage.input -= connection.usage().input;
        self.usage.output -= connection.usage().output;
        if let Some(process) = connection.process {
            self.processes.close(process, connection.id, connection.has_client_slot);
        }
        tracing::debug!("{} has gone", connection.id);
        self.departures.push_back(Input::Closed(connection.id));
    }
}
