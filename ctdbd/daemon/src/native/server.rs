//! Accepts the native socket's connections, reads from them in turn, and flushes their answers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use ctdb_platform::datagram::Datagram;
use ctdb_platform::files::Listener;
use ctdb_platform::sys::ReceiveBatch;
use ctdb_protocol::message::Message;
use ctdb_protocol::{ClientId, FastMap};
use ctdb_replica::format::User;
use ltdb::shared::now;
use nix::libc;
use slab::Slab;

use super::answers::Answers;
use super::connection::{Connection, RECEIVE_BATCH, Step};
use super::datagram::Datagrams;
use super::limits::{Ticks, Usage};
use super::outbox::Flushed;
use super::transport::Transport;
use crate::clients::{Identities, Input, Processes, Summary, invalid};
use crate::log::Throttle;
use crate::poller::{Source, Watcher};

/// The most clients at once, however many descriptors we may have.
const MAX_CLIENTS: usize = 1 << 16;
/// The most connections that one turn of the loop accepts.
const MAX_ACCEPTS: usize = 16;
/// The most bytes that one turn sends to clients. Each connection counts for `FLUSH_COST` more.
const FLUSH_BYTES: usize = 4 << 20;
const FLUSH_COST: usize = 8 << 10;
/// The most connections, and large answers in them, that one turn checks for a stall.
const SWEEP_SLICE: usize = 4096;
/// The most connections whose trays are open at once.
const MAX_POLLED: usize = 64;

/// Why a client is about to be disconnected.
enum Eviction {
    Died,
    Expelled(Rc<str>),
}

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
    datagrams: Option<Datagrams>,
    /// The listener may hold connections.
    acceptable: bool,
    /// Why connections are left waiting, if they are.
    full: Option<String>,
    /// Connections take turns, a message each. In all these queues, an index may be stale.
    to_read: VecDeque<usize>,
    to_flush: VecDeque<usize>,
    /// The connections whose trays may be open, oldest first.
    polled: VecDeque<usize>,
    /// Whether a connection's tray is opened when it is answered.
    pub is_polling: bool,
    /// The connections that wait for memory, in the order in which they began to.
    to_retry: VecDeque<usize>,
    /// How many of those are due for another try.
    retries: usize,
    /// The clients that are to be disconnected, one at a time, before any more is read.
    to_evict: VecDeque<(ClientId, Eviction)>,
    /// The indexes that the search for stalled clients has yet to visit.
    to_sweep: Range<usize>,
    /// The `Closed` and `Died` inputs that the event loop has yet to take.
    departures: VecDeque<Input>,
    batch: ReceiveBatch<RECEIVE_BATCH>,
    answers: Answers,
    /// The memory that all connections take up together, apart from the `answers`.
    usage: Usage,
    /// The total usage at the end of the last turn, or any higher one that has made a client wait.
    peak: Usage,
    /// How many connections have a full socket.
    blocked: usize,
    ticks: Ticks,
    full_warnings: Throttle,
    expulsion_warnings: Throttle,
}

impl Server {
    pub fn new(
        watcher: Watcher,
        descriptors: usize,
        ltdb: &Path,
        datagrams: Option<Datagrams>,
    ) -> Self {
        Self {
            ltdb_path: Bytes::copy_from_slice(ltdb.as_os_str().as_bytes()),
            watcher,
            descriptors,
            connections: Slab::new(),
            indexes: FastMap::default(),
            processes: Processes::default(),
            datagrams,
            acceptable: true,
            full: None,
            to_read: VecDeque::new(),
            to_flush: VecDeque::new(),
            polled: VecDeque::new(),
            is_polling: false,
            to_retry: VecDeque::new(),
            retries: 0,
            to_evict: VecDeque::new(),
            to_sweep: 0..0,
            departures: VecDeque::new(),
            batch: ReceiveBatch::new(),
            answers: Answers::new(),
            usage: Usage::default(),
            peak: Usage::default(),
            blocked: 0,
            ticks: 0,
            full_warnings: Throttle::default(),
            expulsion_warnings: Throttle::default(),
        }
    }

    pub fn summary(&self) -> Summary<'_> {
        let (connected, unread_bytes) = (self.connections.len(), self.total().output);
        Summary { connected, unread_bytes, trouble: self.full.as_deref() }
    }

    /// The memory that all clients take up together.
    fn total(&self) -> Usage {
        Usage { output: self.usage.output + self.answers.size(), ..self.usage }
    }

    pub(super) fn ltdb_path(&self) -> Bytes {
        self.ltdb_path.clone()
    }

    pub(super) fn connection(&mut self, client: ClientId) -> Option<&mut Connection> {
        self.connections.get_mut(*self.indexes.get(&client)?)
    }

    /// Whether [`Self::poll`] has work.
    pub fn has_input(&self) -> bool {
        self.to_read.len() + self.departures.len() + self.to_evict.len() + self.retries > 0
            || self.datagrams.as_ref().is_some_and(|it| it.readable)
    }

    /// Whether there is work left that no event will announce.
    pub fn is_busy(&self) -> bool {
        self.acceptable
            || self.has_input()
            || !(self.to_flush.is_empty() && self.to_sweep.is_empty())
    }

    pub fn set_acceptable(&mut self) {
        self.acceptable = true;
    }

    pub fn set_datagrams_readable(&mut self) {
        self.datagrams.iter_mut().for_each(|it| it.readable = true);
    }

    /// Has the next turns try again what there was no room for, and look for stalled clients.
    pub fn tick(&mut self) {
        self.ticks += 1;
        self.acceptable |= self.full.is_some();
        self.retries = self.to_retry.len();
        self.answers.trim();
        if self.to_sweep.is_empty() && (self.blocked > 0 || self.usage.releases > 0) {
            self.to_sweep = 0..self.connections.capacity();
        }
        for (index, is_bound) in self.datagrams.as_mut().map(Datagrams::probe).unwrap_or_default() {
            if !is_bound {
                self.close_gone(index);
            } else if self.connections[index].blocked {
                self.handle_socket_event(index);
            }
        }
    }

    fn check_room(&self) -> io::Result<()> {
        let senders = self.datagrams.as_ref().map_or(0, Datagrams::descriptors);
        let taken = self.connections.len() + self.processes.len() + senders;
        let is_full = taken + 2 > self.descriptors || self.connections.len() == MAX_CLIENTS;
        if is_full { Err(io::Error::from_raw_os_error(libc::EMFILE)) } else { Ok(()) }
    }

    /// Accepts some connections. With no room, they stay in the kernel's backlog.
    pub fn accept(&mut self, listener: &Listener, identities: &mut Identities) {
        for _ in 0..MAX_ACCEPTS {
            if !self.acceptable {
                return;
            }
            let accepted = (self.check_room().and_then(|()| listener.accept()))
                .and_then(|socket| self.add(socket, identities));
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
        let process = unless_unsupported(self.processes.watch(id, &socket, &self.watcher))?;
        self.insert(id, Transport::connected(socket), user, process);
        Ok(())
    }

    /// Gives the sender of a datagram a connection, and returns its index.
    fn add_sender(&mut self, datagram: Datagram, identities: &mut Identities) -> io::Result<usize> {
        let (sender, index) = (datagram.sender, self.connections.vacant_key());
        self.check_room()?;
        let datagrams = self.datagrams.as_mut().expect("a datagram has come");
        let address = datagrams.return_address(sender)?;
        let (pidfd, in_use) = (datagram.pidfd(), |id| self.indexes.contains_key(&id));
        let (id, user) = identities.assign_sender(sender, pidfd.as_ref().ok(), in_use);
        let process = unless_unsupported(self.processes.watch_by(id, || pidfd, &self.watcher))?;
        let peer = datagrams.open(sender, address, index);
        self.insert(id, Transport::Datagram(peer.into()), user, process);
        Ok(index)
    }

    fn insert(&mut self, id: ClientId, socket: Transport, user: User, process: Option<usize>) {
        let index = self.connections.insert(Connection::new(id, socket, user, process));
        self.indexes.insert(id, index);
        tracing::debug!("{id} has connected");
    }

    /// Passes a datagram to its sender's connection. It waits until the last one has been dealt
    /// with, so a sender that is too fast is held back by the kernel.
    fn receive_datagram(&mut self, identities: &mut Identities) -> Option<()> {
        let is_unread = |index| self.connections.get(index).is_some_and(|it| it.to_read);
        let datagrams = self.datagrams.as_mut().filter(|it| it.readable)?;
        datagrams.last = datagrams.last.filter(|&index| is_unread(index));
        let (datagram, index) = datagrams.last.is_none().then(|| datagrams.receive())??;
        let (length, pid) = (datagram.length, datagram.sender.pid);
        let index = index.map_or_else(|| self.add_sender(datagram, identities), Ok);
        let index = index.inspect_err(|error| {
            self.full_warnings.warn(now(), format!("a datagram of pid {pid} is dropped: {error}"));
        });
        let (index, total, datagrams) = (index.ok()?, self.total(), self.datagrams.as_mut()?);
        datagrams.last = Some(index);
        let before = self.connections[index].usage();
        let step =
            self.connections[index].push_datagram(datagrams.packet(length), total, self.ticks);
        self.account(index, before);
        match step {
            Step::End => self.close(index),
            Step::Broken(why) => self.expel(index, &why),
            _ => self.handle_socket_event(index),
        }
        Some(())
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

    /// Queues the connections whose trays are full to be read, and returns whether any has input.
    /// Unless the daemon `stays_awake`, this closes the trays.
    pub fn poll_trays(&mut self, stays_awake: bool) -> bool {
        if stays_awake {
            (0..self.polled.len()).for_each(|place| self.queue_if_tray_is_full(self.polled[place]));
        } else {
            self.close_trays_beyond(0);
        }
        !self.to_read.is_empty()
    }

    fn queue_if_tray_is_full(&mut self, index: usize) {
        if let Some(connection) = self.connections.get_mut(index)
            && connection.has_full_tray()
            && !mem::replace(&mut connection.to_read, true)
        {
            self.to_read.push_back(index);
        }
    }

    /// Opens a connection's tray, since a client that is answered often asks again at once.
    fn open_tray(&mut self, index: usize) {
        let Some(connection) = self.connections.get_mut(index) else { return };
        let Some(trays) = connection.socket.trays() else { return };
        trays.open();
        if !mem::replace(&mut connection.is_polled, true) {
            self.polled.push_back(index);
            self.close_trays_beyond(MAX_POLLED);
        }
    }

    fn close_trays_beyond(&mut self, most: usize) {
        while self.polled.len() > most
            && let Some(index) = self.polled.pop_front()
        {
            let Some(connection) = self.connections.get_mut(index) else { continue };
            connection.is_polled = false;
            connection.socket.trays().inspect(|trays| trays.close_if_empty());
            self.queue_if_tray_is_full(index);
        }
    }

    /// Starts to disconnect the clients of a process, if it has ended.
    pub fn handle_process_event(&mut self, process: usize) {
        let clients = self.processes.reap(process);
        self.to_evict.extend(clients.into_iter().map(|client| (client, Eviction::Died)));
    }

    /// Starts to disconnect every client. No more of their requests are read.
    pub fn expel_all(&mut self, why: &str) {
        let why = Rc::<str>::from(why);
        self.to_evict.extend(self.indexes.keys().map(|&it| (it, Eviction::Expelled(why.clone()))));
    }

    /// Closes a client's connection at once, if it has one.
    pub fn disconnect(&mut self, client: ClientId) {
        if let Some(&index) = self.indexes.get(&client) {
            self.close(index);
        }
    }

    /// Reads from the next connection in turn. That may yield nothing, even if [`Self::has_input`].
    pub fn poll(&mut self, identities: &mut Identities) -> Option<Input> {
        if let Some(departure) = self.departures.pop_front() {
            return Some(departure);
        }
        if let Some((client, eviction)) = self.to_evict.pop_front() {
            return self.evict(client, eviction);
        }
        if self.retries > 0 {
            self.retry_next();
        }
        self.receive_datagram(identities);
        let (index, total) = (self.to_read.pop_front()?, self.total());
        let connection = self.connections.get_mut(index).filter(|it| it.to_read)?;
        let (id, before) = (connection.id, connection.usage());
        let step = connection.step(&mut self.batch, total, self.ticks);
        if connection.to_read {
            self.to_read.push_back(index);
        }
        if connection.is_waiting() && !mem::replace(&mut connection.to_retry, true) {
            self.to_retry.push_back(index);
            self.peak.output = self.peak.output.max(total.output);
            self.peak.releases = self.peak.releases.max(total.releases);
        }
        self.account(index, before);
        match step {
            Step::Message(message) => return Some(Input::Message(id, message)),
            Step::Nothing => {}
            Step::End => self.close(index),
            Step::Broken(why) => self.expel(index, &why),
        }
        None
    }

    fn evict(&mut self, client: ClientId, eviction: Eviction) -> Option<Input> {
        match (self.indexes.get(&client), &eviction) {
            (Some(&index), Eviction::Died) => self.close_gone(index),
            (Some(&index), Eviction::Expelled(why)) => self.expel(index, why),
            (None, _) => {}
        }
        matches!(eviction, Eviction::Died).then_some(Input::Died(client))
    }

    /// Queues the connection that has waited longest for memory to be read.
    fn retry_next(&mut self) {
        self.retries -= 1;
        let Some(index) = self.to_retry.pop_front() else { return };
        let Some(connection) = self.connections.get_mut(index) else { return };
        connection.to_retry = false;
        if !mem::replace(&mut connection.to_read, true) {
            self.to_read.push_back(index);
        }
    }

    /// Queues an answer, unless the client is gone.
    pub fn send(&mut self, client: ClientId, message: &Message) {
        let Some(&index) = self.indexes.get(&client) else { return };
        let total = self.total();
        let connection = &mut self.connections[index];
        let before = connection.usage();
        connection.send(message, &mut self.answers, total);
        self.account(index, before);
    }

    /// Ends a turn: sends some of what is queued, and acts on the memory that is then in use.
    pub fn flush(&mut self) {
        self.flush_up_to(FLUSH_BYTES);
        if !self.to_sweep.is_empty() {
            self.sweep();
        }
        if !self.to_retry.is_empty() {
            let total = self.total();
            if total.has_eased_since(mem::replace(&mut self.peak, total)) {
                self.retries = self.to_retry.len();
            }
        }
    }

    /// Gives every connection a last chance to send what is queued.
    pub fn flush_all(&mut self) {
        self.flush_up_to(usize::MAX);
    }

    /// All answers of one turn to one client share their packets.
    fn flush_up_to(&mut self, mut budget: usize) {
        for _ in 0..self.to_flush.len() {
            let Some(index) = self.to_flush.pop_front() else { return };
            budget = budget.saturating_sub(FLUSH_COST + self.flush_one(index));
            if budget == 0 {
                return;
            }
        }
    }

    /// Returns how many bytes the connection's socket took.
    fn flush_one(&mut self, index: usize) -> usize {
        if self.is_polling {
            self.open_tray(index);
        }
        let Some(connection) = self.connections.get_mut(index) else { return 0 };
        let (before, backlog) = (connection.usage(), connection.outbox.backlog());
        let flushed = connection.outbox.flush(&mut connection.socket);
        let (sent, blocked) =
            (backlog - connection.outbox.backlog(), flushed == Ok(Flushed::Blocked));
        let mut failed = flushed.is_err();
        if sent > 0 || !connection.blocked {
            connection.sent_at = self.ticks;
        }
        if mem::replace(&mut connection.blocked, blocked) != blocked {
            self.blocked = if blocked { self.blocked + 1 } else { self.blocked - 1 };
            if let Transport::Connected(socket) = &connection.socket {
                let source = Source::Connection(index);
                failed |= self.watcher.watch_writable(&socket.fd, source, blocked).is_err();
            }
        }
        if let (Err(error), Transport::Datagram(_)) = (flushed, &connection.socket) {
            let why = format!("{} cannot be answered at its address: {error}", connection.id);
            self.expulsion_warnings.warn(now(), &why);
        }
        connection.to_flush = flushed == Ok(Flushed::Partly);
        if connection.to_flush {
            self.to_flush.push_back(index);
        }
        if sent > 0 && connection.is_waiting() && !mem::replace(&mut connection.to_read, true) {
            self.to_read.push_back(index);
        }
        self.account(index, before);
        if failed {
            self.close(index);
        }
        sent
    }

    /// Does a slice of the search for stalled clients. It ends with the first that it expels.
    fn sweep(&mut self) {
        let (total, mut visited) = (self.total(), 0);
        while visited < SWEEP_SLICE
            && let Some(index) = self.to_sweep.next()
        {
            visited += 1;
            let Some(connection) = self.connections.get(index) else { continue };
            visited += connection.outbox.large_answers();
            if let Some(why) = connection.offence(total, self.blocked, self.ticks) {
                return self.expel(index, why);
            }
        }
    }

    /// Updates the total usage after a change to a connection, whose own usage was `before`. If its
    /// output has grown, this queues it to be flushed.
    fn account(&mut self, index: usize, before: Usage) {
        let connection = &mut self.connections[index];
        let after = connection.usage();
        self.usage.update(before, after);
        if after.output > before.output
            && !connection.blocked
            && !mem::replace(&mut connection.to_flush, true)
        {
            self.to_flush.push_back(index);
        }
    }

    fn expel(&mut self, index: usize, why: &str) {
        let Some(connection) = self.connections.get_mut(index) else { return };
        let message = format!("the daemon has disconnected {}: {why}", connection.id);
        self.expulsion_warnings.warn(now(), &message);
        let before = connection.usage();
        connection.refuse(0, invalid(message));
        connection.outbox.flush(&mut connection.socket).ok();
        self.usage.update(before, connection.usage());
        self.close(index);
    }

    /// Closes the connection of a client that is no longer there to be told.
    fn close_gone(&mut self, index: usize) {
        if let Transport::Datagram(peer) = &mut self.connections[index].socket {
            peer.is_gone = true;
        }
        self.close(index);
    }

    fn close(&mut self, index: usize) {
        let Some(connection) = self.connections.try_remove(index) else { return };
        if let (Transport::Datagram(peer), Some(all)) = (&connection.socket, &mut self.datagrams) {
            all.close(peer);
        }
        self.indexes.remove(&connection.id);
        self.usage.update(connection.usage(), Usage::default());
        self.blocked -= usize::from(connection.blocked);
        // The index of a process that has been reaped may be another's by now, which ignores this.
        if let Some(process) = connection.process {
            self.processes.close(process, connection.id, connection.has_client_slot);
        }
        tracing::debug!("{} has gone", connection.id);
        self.departures.push_back(Input::Closed(connection.id));
    }
}

/// The index of a watched process, or `None` where the kernel gives no pidfds.
fn unless_unsupported(watched: io::Result<usize>) -> io::Result<Option<usize>> {
    match watched {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => Ok(None),
        watched => watched.map(Some),
    }
}
