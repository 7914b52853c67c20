//! One client's connection: turns its packets into messages, and keeps it within the limits.

use std::os::fd::OwnedFd;

use bytes::Bytes;
use ctdb_platform::sys::{self, Batch};
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Session, Status};
use ctdb_protocol::wire::DecodeError;
use ctdb_protocol::{ClientId, DbId};
use nix::sys::socket::UnixCredentials;
use nix::unistd::{Gid, geteuid};

use super::inbox::Inbox;
use super::limits::{INPUT, OUTPUT};
use super::outbox::Outbox;

/// The most packets that one system call takes from a client.
pub const RECEIVE_BATCH: usize = 4;

/// Bytes of memory that clients take up.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub input: usize,
    pub output: usize,
}

/// What one step of reading gave.
pub enum Step {
    Message(Message),
    /// No message is whole yet, or one was refused and the answer is in the outbox.
    Nothing,
    /// The client has closed its end.
    End,
    /// The stream cannot be cut into messages any more, for this reason.
    Broken(String),
}

pub struct Connection {
    pub id: ClientId,
    pub socket: OwnedFd,
    credentials: UnixCredentials,
    /// Its slot in `Processes`, unless the kernel has no pidfds.
    pub process: Option<usize>,
    pub greeted: bool,
    /// It may be inside the LTDB, even after it has closed the socket.
    pub seated: bool,
    /// It has asked something of the persistent databases.
    pub is_persistent: bool,
    inbox: Inbox,
    pub outbox: Outbox,
    /// The socket may hold packets.
    pub readable: bool,
    /// It is in the queue of connections to read.
    pub to_read: bool,
    /// It is in the list of connections to flush.
    pub to_flush: bool,
    /// The socket was full, and room in it is an event.
    pub blocked: bool,
}

impl Connection {
    pub fn new(
        id: ClientId,
        socket: OwnedFd,
        credentials: UnixCredentials,
        process: Option<usize>,
    ) -> Self {
        Self {
            id,
            socket,
            credentials,
            process,
            greeted: false,
            seated: false,
            is_persistent: false,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            readable: false,
            to_read: false,
            to_flush: false,
            blocked: false,
        }
    }

    pub fn load(&self) -> Load {
        Load { input: self.inbox.size(), output: self.outbox.size() }
    }

    pub fn uid(&self) -> u32 {
        self.credentials.uid()
    }

    /// Whether it was root, the daemon's user or in `admin_group` when it connected.
    pub fn is_admin(&self, admin_group: Option<Gid>) -> bool {
        let is_in = |group| {
            self.credentials.gid() == group
                || sys::peer_groups(&self.socket).is_ok_and(|groups| groups.contains(&group))
        };
        [0, geteuid().as_raw()].contains(&self.credentials.uid())
            || admin_group.map(Gid::as_raw).is_some_and(is_in)
    }

    /// Takes one message, with at most one system call, and clears `to_read` if that was the last.
    pub fn step(&mut self, batch: &mut Batch<RECEIVE_BATCH>, total: Load) -> Step {
        let mut popped = self.inbox.pop();
        if self.readable && matches!(popped, Ok(None)) {
            if let Some(end) = self.receive(batch) {
                return end;
            }
            popped = self.inbox.pop();
        }
        self.to_read = self.readable || !(matches!(popped, Ok(None)) || self.inbox.is_drained());
        match popped {
            Ok(Some(frame)) => self.admit(frame, total).map_or(Step::Nothing, Step::Message),
            Ok(None) => {
                if INPUT.is_passed(self.inbox.size(), total.input)
                    && let Some(reqid) = self.inbox.abandon()
                {
                    self.refuse(reqid, too_much_input());
                }
                Step::Nothing
            }
            Err(error) => Step::Broken(error.to_string()),
        }
    }

    /// Fills the inbox, and returns how the connection has ended, if it has.
    fn receive(&mut self, batch: &mut Batch<RECEIVE_BATCH>) -> Option<Step> {
        let Ok(count) = batch.receive(&self.socket) else { return Some(Step::End) };
        self.readable = count == RECEIVE_BATCH;
        for index in 0..count {
            match batch.packet(index) {
                [] if index == 0 => return Some(Step::End),
                // The end comes up again, once the messages before it are handled.
                [] => self.readable = true,
                packet if packet.len() <= MAX_PACKET => self.inbox.push(packet),
                _ => return Some(Step::Broken(format!("a packet is above {MAX_PACKET} bytes"))),
            }
        }
        None
    }

    fn admit(&mut self, frame: Bytes, total: Load) -> Option<Message> {
        let (size, reqid) = (frame.len(), Message::reqid_of(&frame).unwrap_or(0));
        let admitted = Message::decode(frame).map_err(undecodable).and_then(|message| {
            let (asks, releases) = match &message.body {
                Body::Cancel { .. } => (false, true),
                Body::Request(it) => (true, it.op.unlocks() || matches!(it.op, Op::Remove { .. })),
                Body::Session(Session::Persistent(_)) => (true, false),
                _ => (false, false),
            };
            // A release has a small answer, and others may be waiting for it.
            if !releases && OUTPUT.is_passed(self.outbox.size(), total.output) {
                return Err(too_much_output());
            }
            if asks && Inbox::is_large(size) {
                if INPUT.is_passed(self.inbox.size() + size, total.input) {
                    return Err(too_much_input());
                }
                self.inbox.hold(reqid, size);
            }
            Ok(message)
        });
        admitted.map_err(|failure| self.refuse(reqid, failure)).ok()
    }

    pub fn answer(&mut self, message: &Message, total: Load) {
        self.inbox.release(message.reqid);
        match &message.body {
            // Any other answer tells of an effect, so it cannot be left out.
            Body::Reply(Reply::Fetched { image, .. })
                if OUTPUT.is_passed(self.outbox.size(), total.output)
                    && image.value.as_ref().map_or(0, Bytes::len) + image.pieces.len() > 256 =>
            {
                self.refuse(message.reqid, too_much_output());
            }
            _ => self.outbox.push(message),
        }
    }

    pub fn refuse(&mut self, reqid: u32, failure: Failure) {
        self.outbox.push(&Message::local(DbId(0), reqid, Body::Reply(Reply::Error(failure))));
    }
}

fn undecodable(error: DecodeError) -> Failure {
    let too_large = matches!(error, DecodeError::KeyTooLarge(_));
    let status = if too_large { Status::TOO_LARGE } else { Status::INVALID };
    Failure::new(status, format!("the daemon cannot read this message: {error}"))
}

fn too_much_input() -> Failure {
    Failure::new(Status::OVERFLOW, "too many large requests are in flight; wait, and ask again")
}

fn too_much_output() -> Failure {
    Failure::new(Status::OVERFLOW, "too many answers are unread; read them, and ask again")
}
