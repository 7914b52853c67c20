//! Accepts Samba's connections, reads from them in turn, and flushes what they are sent.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::{fmt, mem};

use bytes::Bytes;
use ctdb_platform::files::Listener;
use ctdb_protocol::{ClientId, FastMap};
use ctdb_samba::wire::Packet;
use ltdb::shared::now;
use nix::libc;
use slab::Slab;

use super::session::Session;
use super::stream::{Received, Stream};
use crate::clients::Identities;
use crate::log::Throttle;
use crate::poller::{Source, Watcher};

/// The most bytes that one read takes from a socket.
const READ_SIZE: usize = 64 << 10;
/// The most connections that one turn flushes.
const MAX_FLUSHES: usize = 512;
/// While a client has this many bytes left to read, none of its packets is taken.
const BACKLOG_FULL: usize = 1 << 20;
/// A client is disconnected when it has this many bytes left to read. While all together have more
/// than `BACKLOG_OF_ALL`, that happens at `BACKLOG_FULL`.
const BACKLOG_LIMIT: usize = 64 << 20;
const BACKLOG_OF_ALL: usize = 1 << 30;

/// What a connection has come up with in its turn.
pub enum Turn {
    Packet(Packet),
    /// No packet has arrived, but the client's session may be able to go on.
    Idle,
    /// The connection is over. This is the client's last turn.
    Closed,
}

struct Connection {
    client: ClientId,
    stream: Stream,
    session: Session,
    /// Whether the connection is in the queue of that name.
    to_read: bool,
    to_flush: bool,
    /// Whether the socket is full, and watched for room.
    is_blocked: bool,
}

/// The connections of one incarnation. Dropping this closes them.
pub struct Connections {
    watcher: Watcher,
    limit: usize,
    table: Slab<Connection>,
    indexes: FastMap<ClientId, usize>,
    /// Connections take turns, a packet each. In both queues, an index may be stale.
    to_read: VecDeque<usize>,
    to_flush: VecDeque<usize>,
    buffer: Box<[u8]>,
    /// How many bytes all clients have left to read.
    backlog: usize,
    /// The listener may hold connections.
    pub is_acceptable: bool,
    /// Why connections are left waiting, if they are.
    trouble: Option<String>,
    full_warnings: Throttle,
    expulsion_warnings: Throttle,
    /// The expulsions that are yet to be reported.
    pub incidents: Vec<String>,
}

impl Connections {
    pub fn new(watcher: Watcher, limit: usize) -> Self {
        Self {
            watcher,
            limit,
            table: Slab::new(),
            indexes: FastMap::default(),
            to_read: VecDeque::new(),
            to_flush: VecDeque::new(),
            buffer: vec![0; READ_SIZE].into(),
            backlog: 0,
            is_acceptable: true,
            trouble: None,
            full_warnings: Throttle::default(),
            expulsion_warnings: Throttle::default(),
            incidents: Vec::new(),
        }
    }

    /// Closes all connections at once, and returns their clients.
    pub fn close_all(&mut self) -> Vec<ClientId> {
        let mut old = mem::replace(self, Self::new(self.watcher.clone(), self.limit));
        // The holds keep a socket open until they hear of its client's end.
        old.table.iter_mut().for_each(|(_, connection)| connection.stream.shut());
        self.incidents = old.incidents;
        old.indexes.into_keys().collect()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn has_input(&self) -> bool {
        !self.to_read.is_empty()
    }

    pub fn has_output(&self) -> bool {
        !self.to_flush.is_empty()
    }

    pub fn session(&mut self, client: ClientId) -> Option<&mut Session> {
        Some(&mut self.table[*self.indexes.get(&client)?].session)
    }

    pub fn sessions(&self) -> impl Iterator<Item = (ClientId, &Session)> {
        self.table.iter().map(|(_, connection)| (connection.client, &connection.session))
    }

    pub fn socket(&self, client: ClientId) -> &Rc<OwnedFd> {
        &self.table[self.indexes[&client]].stream.socket
    }

    /// Whether a client has so much left to read that nothing should be added.
    pub fn is_behind(&self, client: ClientId) -> bool {
        self.table[self.indexes[&client]].stream.backlog() >= BACKLOG_FULL
    }

    /// Accepts a connection, if one waits. With no room, it stays in the kernel's backlog.
    pub fn accept(&mut self, listener: &Listener, identities: &mut Identities) -> Option<ClientId> {
        let accepted = match self.table.len() {
            count if count >= self.limit => Err(io::Error::from_raw_os_error(libc::EMFILE)),
            _ => listener.accept().and_then(|socket| self.add(socket, identities)),
        };
        let error = match accepted {
            Ok(client) => return Some(client),
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => return None,
            Err(error) => error,
        };
        self.is_acceptable = false;
        self.trouble = (error.kind() != ErrorKind::WouldBlock).then(|| {
            format!(
                "Samba can have no more than {} connections: {error}; raise the daemon's hard \
                 limit on open files (LimitNOFILE)",
                self.table.len()
            )
        });
        if let Some(trouble) = &self.trouble {
            self.full_warnings.warn(now(), trouble);
        }
        None
    }

    fn add(&mut self, socket: OwnedFd, identities: &mut Identities) -> io::Result<ClientId> {
        let (client, user) = identities.assign(&socket, |id| self.indexes.contains_key(&id))?;
        let index = self.table.vacant_key();
        self.watcher.watch(&socket, Source::SambaClient { index, has_ended: false })?;
        self.table.insert(Connection {
            client,
            stream: Stream::new(socket),
            session: Session::new(user),
            to_read: false,
            to_flush: false,
            is_blocked: false,
        });
        self.indexes.insert(client, index);
        tracing::debug!("Samba's {client} has connected");
        Ok(client)
    }

    pub fn handle_event(&mut self, index: usize, has_ended: bool) {
        let Some(connection) = self.table.get_mut(index) else { return };
        connection.stream.handle_event(has_ended);
        if connection.is_blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(index);
        }
        self.give_turn(index);
    }

    /// Gives a client another turn, because what it waited for has happened.
    pub fn wake(&mut self, client: ClientId) {
        if let Some(&index) = self.indexes.get(&client) {
            self.give_turn(index);
        }
    }

    fn give_turn(&mut self, index: usize) {
        if !mem::replace(&mut self.table[index].to_read, true) {
            self.to_read.push_back(index);
        }
    }

    /// Gives the next connection its turn. That may yield nothing, even if [`Self::has_input`].
    pub fn poll(&mut self) -> Option<(ClientId, Turn)> {
        let index = self.to_read.pop_front()?;
        let connection = self.table.get_mut(index).filter(|it| it.to_read)?;
        let Connection { client, stream, session, to_read, .. } = connection;
        let (client, is_full) = (*client, session.is_full() || stream.backlog() >= BACKLOG_FULL);
        *to_read = false;
        let received = match is_full && !stream.is_shut() {
            false => stream.receive(&mut self.buffer),
            // The end of a process must be noticed even if its last packets cannot be taken.
            true if stream.has_ended() => Received::End,
            true => return Some((client, Turn::Idle)),
        };
        if stream.has_input() {
            self.give_turn(index);
        }
        match received {
            Received::Packet(packet) => return Some((client, Turn::Packet(packet))),
            Received::Nothing => {}
            Received::Malformed(why) => self.expel(client, format!("its packet is bad: {why}")),
            Received::End => {
                self.backlog -= self.table.remove(index).stream.backlog();
                self.indexes.remove(&client);
                tracing::debug!("Samba's {client} has gone");
                return Some((client, Turn::Closed));
            }
        }
        Some((client, Turn::Idle))
    }

    /// Queues a packet, unless the client is gone.
    pub fn send(&mut self, client: ClientId, packet: Bytes) {
        let Some(&index) = self.indexes.get(&client) else { return };
        let connection = &mut self.table[index];
        let limit = if self.backlog > BACKLOG_OF_ALL { BACKLOG_FULL } else { BACKLOG_LIMIT };
        let before = connection.stream.backlog();
        if before > limit {
            return self.expel(client, format!("it has left {before} bytes unread"));
        }
        connection.stream.queue(packet);
        self.backlog += connection.stream.backlog() - before;
        if !connection.is_blocked && !mem::replace(&mut connection.to_flush, true) {
            self.to_flush.push_back(index);
        }
    }

    pub fn flush(&mut self) {
        for _ in 0..self.to_flush.len().min(MAX_FLUSHES) {
            let Some(index) = self.to_flush.pop_front() else { return };
            let Some(connection) = self.table.get_mut(index) else { continue };
            connection.to_flush = false;
            let (client, stream) = (connection.client, &mut connection.stream);
            let (before, is_blocked) = (stream.backlog(), !stream.flush());
            self.backlog -= before - stream.backlog();
            let has_caught_up = before >= BACKLOG_FULL && stream.backlog() < BACKLOG_FULL;
            let source = Source::SambaClient { index, has_ended: false };
            if mem::replace(&mut connection.is_blocked, is_blocked) != is_blocked
                && let Err(error) = self.watcher.watch_writable(&*stream.socket, source, is_blocked)
            {
                self.expel(client, format!("its socket cannot be watched: {error}"));
            } else if has_caught_up {
                self.give_turn(index);
            }
        }
    }

    /// Ends the conversation with a client, which makes a Samba process exit. Until it has, the
    /// client counts as connected, so that it stays fenced and nobody takes its locks.
    pub fn expel(&mut self, client: ClientId, why: impl fmt::Display) {
        let Some(&index) = self.indexes.get(&client) else { return };
        let stream = &mut self.table[index].stream;
        if !stream.is_shut() {
            self.backlog -= stream.backlog();
            stream.flush();
            stream.shut();
            let message = format!("the daemon has disconnected Samba's {client}: {why}");
            self.incidents.extend(self.expulsion_warnings.filter(now(), message));
            self.give_turn(index);
        }
    }
}
