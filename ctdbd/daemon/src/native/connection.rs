//! One client's connection: turns its packets into messages, and keeps it within the limits.

use std::os::fd::OwnedFd;

use bytes::Bytes;
use ctdb_platform::sys::ReceiveBatch;
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Session, Status};
use ctdb_protocol::wire::DecodeError;
use ctdb_protocol::{ClientId, DbId};
use ctdb_replica::format::User;

use super::inbox::Inbox;
use super::limits::{INPUT, OUTPUT};
use super::outbox::Outbox;

/// The most packets that one system call takes from a client.
pub const RECEIVE_BATCH: usize = 4;
/// The answer to a read of up to this many bytes is sent even to a client over its limit.
const SMALL_ANSWER: usize = 256;

/// Bytes of memory that clients take up.
#[derive(Clone, Copy, Default)]
pub struct Usage {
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
    pub user: User,
    /// The index of the client's process in `Processes`, unless the kernel has no pidfds.
    pub process: Option<usize>,
    /// The client has sent HELLO.
    pub greeted: bool,
    /// The client may use the bypass, and so may be inside the LTDB even after it has disconnected.
    pub has_client_slot: bool,
    inbox: Inbox,
    pub outbox: Outbox,
    /// The socket may hold packets.
    pub readable: bool,
    /// The connection is in the server's queue of those to read.
    pub to_read: bool,
    /// The connection is in the server's queue of those to flush.
    pub to_flush: bool,
    /// The socket was full, so the poller reports when it has room again.
    pub blocked: bool,
}

impl Connection {
    pub fn new(id: ClientId, socket: OwnedFd, user: User, process: Option<usize>) -> Self {
        Self {
            id,
            socket,
            user,
            process,
            greeted: false,
            has_client_slot: false,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            readable: false,
            to_read: false,
            to_flush: false,
            blocked: false,
        }
    }

    pub fn usage(&self) -> Usage {
        Usage { input: self.inbox.size(), output: self.outbox.size() }
    }

    /// Takes one message, with at most one system call, and clears `to_read` if that was the last.
    /// `total` is the usage of all clients together.
    pub fn step(&mut self, batch: &mut ReceiveBatch<RECEIVE_BATCH>, total: Usage) -> Step {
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
                if INPUT.is_exceeded(self.inbox.size(), total.input)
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
    fn receive(&mut self, batch: &mut ReceiveBatch<RECEIVE_BATCH>) -> Option<Step> {
        let Ok(count) = batch.receive(&self.socket) else { return Some(Step::End) };
        self.readable = count == RECEIVE_BATCH;
        for index in 0..count {
            match batch.packet(index) {
                [] if index == 0 => return Some(Step::End),
                // The next read finds the end again, once the messages before it are handled.
                [] => self.readable = true,
                packet if packet.len() <= MAX_PACKET => self.inbox.push(packet),
                _ => return Some(Step::Broken(format!("a packet is above {MAX_PACKET} bytes"))),
            }
        }
        None
    }

    /// Decodes a message, or else queues its refusal if it is malformed or over a limit.
    fn admit(&mut self, frame: Bytes, total: Usage) -> Option<Message> {
        let (size, reqid) = (frame.len(), Message::reqid_of(&frame).unwrap_or(0));
        let admitted = Message::decode(frame).map_err(undecodable).and_then(|message| {
            let (is_request, releases) = match &message.body {
                Body::Cancel { .. } => (false, true),
                Body::Request(it) => (true, it.op.unlocks() || matches!(it.op, Op::Remove { .. })),
                Body::Session(Session::Persistent(_)) => (true, false),
                _ => (false, false),
            };
            // A release is never refused: its answer is small, and others may be waiting for it.
            if !releases && OUTPUT.is_exceeded(self.outbox.size(), total.output) {
                return Err(too_much_output());
            }
            if is_request && Inbox::is_large(size) {
                if INPUT.is_exceeded(self.inbox.size() + size, total.input) {
                    return Err(too_much_input());
                }
                self.inbox.hold(reqid, size);
            }
            Ok(message)
        });
        admitted.map_err(|failure| self.refuse(reqid, failure)).ok()
    }

    pub fn send(&mut self, message: &Message, total: Usage) {
        self.inbox.release(message.reqid);
        match &message.body {
            // Only a large answer to a read can be refused. Any other reports a change.
            Body::Reply(Reply::Fetched { image, .. })
                if OUTPUT.is_exceeded(self.outbox.size(), total.output)
                    && image.value.as_ref().map_or(0, Bytes::len) + image.pieces.len()
                        > SMALL_ANSWER =>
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
