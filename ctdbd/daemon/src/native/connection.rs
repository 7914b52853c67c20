//! One client's connection: turns its packets into messages, and keeps it within the limits.

use bytes::Bytes;
use ctdb_platform::sys::ReceiveBatch;
use ctdb_protocol::limits::{MAX_MESSAGE, MAX_PACKET};
use ctdb_protocol::message::{Body, Failure, Message, Op, Reply, Session, Status};
use ctdb_protocol::wire::DecodeError;
use ctdb_protocol::{ClientId, DbId};
use ctdb_replica::format::User;
use ltdb::Trays;

use super::answers::{self, Answers};
use super::deferred::Deferred;
use super::inbox::Inbox;
use super::limits::{
    INPUT, OUTPUT, OUTPUT_FULL, OUTPUT_HARD, RELEASES, SMALL_ANSWERS, STALL, Ticks, Usage,
};
use super::outbox::Outbox;
use super::transport::Transport;

/// The most packets that one system call takes from a client.
pub const RECEIVE_BATCH: usize = 4;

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

/// Why nothing is read from a connection for now.
#[derive(Clone, Copy)]
enum Pause {
    /// The client goes on sending, and reads none of the answers.
    Flood,
    /// There is no room for the rest of a large release.
    Release,
}

pub struct Connection {
    pub id: ClientId,
    pub socket: Transport,
    pub user: User,
    /// The index of the client's process in `Processes`, unless the kernel has no pidfds.
    pub process: Option<usize>,
    /// The client has sent HELLO.
    pub greeted: bool,
    /// The client may use the bypass, and so may be inside the LTDB even after it has disconnected.
    pub has_client_slot: bool,
    inbox: Inbox,
    deferred: Deferred,
    pub outbox: Outbox,
    pause: Option<Pause>,
    /// When a packet last came in.
    received_at: Ticks,
    /// When the socket last took a packet, or became full.
    pub sent_at: Ticks,
    /// The socket may hold packets.
    pub readable: bool,
    /// The connection is in the server's queue of those to read.
    pub to_read: bool,
    /// The connection is in the server's queue of those to flush.
    pub to_flush: bool,
    /// The connection is in the server's queue of those that wait for memory.
    pub to_retry: bool,
    /// The socket was full, so the poller reports when it has room again.
    pub blocked: bool,
    /// The connection is in the server's list of those whose trays it polls.
    pub is_polled: bool,
}

impl Connection {
    pub fn new(id: ClientId, socket: Transport, user: User, process: Option<usize>) -> Self {
        Self {
            id,
            socket,
            user,
            process,
            greeted: false,
            has_client_slot: false,
            inbox: Inbox::default(),
            deferred: Deferred::default(),
            outbox: Outbox::default(),
            pause: None,
            received_at: 0,
            sent_at: 0,
            readable: false,
            to_read: false,
            to_flush: false,
            to_retry: false,
            blocked: false,
            is_polled: false,
        }
    }

    /// The memory that the client takes up, apart from large answers.
    pub fn usage(&self) -> Usage {
        let input = self.inbox.size() + self.deferred.size();
        Usage { input, releases: self.inbox.releases(), output: self.outbox.size() }
    }

    /// Whether it has work that waits for memory.
    pub fn is_waiting(&self) -> bool {
        self.pause.is_some() || !self.deferred.is_empty()
    }

    /// Takes one message, with at most one system call, and clears `to_read` if that was the last.
    /// `total` is the usage of all clients together.
    pub fn step(
        &mut self,
        batch: &mut ReceiveBatch<RECEIVE_BATCH>,
        total: Usage,
        now: Ticks,
    ) -> Step {
        if self.is_waiting()
            && let Some(step) = self.resume(total, now)
        {
            return step;
        }
        let mut popped = self.inbox.pop();
        if matches!(popped, Ok(None)) {
            if let Some(end) = self.receive(batch, now) {
                return end;
            }
            popped = self.inbox.pop();
        }
        self.to_read = self.readable
            || self.has_full_tray()
            || !(matches!(popped, Ok(None)) || self.inbox.is_drained());
        match popped {
            Ok(Some(frame)) => self.admit(frame, total, now).map_or(Step::Nothing, Step::Message),
            Ok(None) => {
                self.pause = (!self.make_room(total, now)).then_some(Pause::Release);
                Step::Nothing
            }
            Err(error) => Step::Broken(error.to_string()),
        }
    }

    /// Goes on with what has waited for memory. `None` means that the socket is to be read.
    #[cold]
    fn resume(&mut self, total: Usage, now: Ticks) -> Option<Step> {
        if !self.is_short(total)
            && let Some(read) = self.deferred.pop()
        {
            return Some(Step::Message(read));
        }
        if self.deferred.is_overdue(now)
            && let Some(read) = self.deferred.pop()
        {
            self.refuse(read.reqid, too_much_output());
            return Some(Step::Nothing);
        }
        self.pause = self.pause.filter(|pause| match pause {
            Pause::Flood => self.is_flooded(total),
            Pause::Release => !self.make_room(total, now),
        });
        self.to_read = self.pause.is_none();
        self.pause.map(|_| Step::Nothing)
    }

    /// Whether memory is too short for the answer to a new read.
    fn is_short(&self, total: Usage) -> bool {
        OUTPUT.is_exceeded(self.outbox.backlog(), total.output) || total.output > OUTPUT_FULL
    }

    fn is_flooded(&self, total: Usage) -> bool {
        SMALL_ANSWERS.is_exceeded(self.outbox.size(), total.output)
    }

    /// Keeps a message that has partly arrived within the limits, and says whether to read on.
    ///
    /// A release is never refused, since others may be waiting for it. It reserves room for all of
    /// itself at once, so that releases cannot fill the room with halves of which none can go on.
    fn make_room(&mut self, total: Usage, now: Ticks) -> bool {
        if self.inbox.reserved > 0 || !INPUT.is_exceeded(self.inbox.size(), total.input) {
            return true;
        }
        let Some(size) = self.inbox.arriving_release() else {
            if let Some(reqid) = self.inbox.abandon() {
                self.refuse(reqid, too_much_input());
            }
            return true;
        };
        let fits = !RELEASES.is_exceeded(self.inbox.releases() + size, total.releases + size);
        if fits {
            (self.inbox.reserved, self.received_at) = (size, now);
        }
        fits
    }

    /// Why the client must be expelled, if it has stalled and holds up memory that is short.
    /// `blocked` is the number of clients whose sockets are full.
    pub fn offence(&self, total: Usage, blocked: usize, now: Ticks) -> Option<&'static str> {
        let hoards = || total.output > OUTPUT.all && self.outbox.share() > OUTPUT.all / blocked;
        if self.blocked && now > self.sent_at + STALL && (self.is_flooded(total) || hoards()) {
            return Some("it does not read its answers");
        }
        let is_in_the_way = self.inbox.reserved > 0 && total.releases + MAX_MESSAGE > RELEASES.all;
        (is_in_the_way && now > self.received_at + STALL)
            .then_some("it has stopped in the middle of a large message")
    }

    /// Whether a packet lies in the tray, and may be read now.
    pub fn has_full_tray(&self) -> bool {
        self.pause.is_none() && self.socket.trays().is_some_and(Trays::is_full)
    }

    /// Fills the inbox, and returns how the connection has ended, if it has.
    fn receive(&mut self, batch: &mut ReceiveBatch<RECEIVE_BATCH>, now: Ticks) -> Option<Step> {
        let trays = self.socket.trays();
        if let Some(packet) = trays.and_then(|trays| trays.close(batch.buffer())) {
            self.received_at = now;
            self.inbox.push(packet);
            return None;
        }
        let (Transport::Connected(socket), true) = (&self.socket, self.readable) else {
            self.readable = false;
            return None;
        };
        let Ok(count) = batch.receive(&socket.fd) else { return Some(Step::End) };
        trays.inspect(|trays| trays.count_read(count));
        self.readable = count == RECEIVE_BATCH;
        for index in 0..count {
            self.received_at = now;
            match batch.packet(index) {
                [] if index == 0 => return Some(Step::End),
                // The next read finds the end again, once the messages before it are handled.
                [] => self.readable = true,
                packet if packet.len() <= MAX_PACKET => self.inbox.push(packet),
                _ => return Some(packet_too_long()),
            }
        }
        None
    }

    /// Takes a packet from the datagram socket. It cannot wait there, since others are behind it.
    pub fn push_datagram(&mut self, packet: &[u8], total: Usage, now: Ticks) -> Step {
        if packet.is_empty() {
            return Step::End;
        } else if packet.len() > MAX_PACKET {
            return packet_too_long();
        } else if self.pause.is_some() && INPUT.is_exceeded(self.inbox.size(), total.input) {
            return Step::Broken("it goes on sending while the daemon has no room for that".into());
        }
        self.received_at = now;
        self.inbox.push(packet);
        Step::Nothing
    }

    /// Decodes a message. If it is malformed or over a limit, it is refused or put off instead.
    fn admit(&mut self, frame: Bytes, total: Usage, now: Ticks) -> Option<Message> {
        let (size, reqid) = (frame.len(), Message::reqid_of(&frame).unwrap_or(0));
        let admitted = Message::decode(frame).map_err(undecodable).and_then(|message| {
            if self.is_short(total) || !self.deferred.is_empty() {
                return self.admit_while_short(message, size, total, now);
            }
            self.hold(&message, size, total).map(|()| Some(message))
        });
        admitted.unwrap_or_else(|failure| {
            self.refuse(reqid, failure);
            None
        })
    }

    #[cold]
    fn admit_while_short(
        &mut self,
        message: Message,
        size: usize,
        total: Usage,
        now: Ticks,
    ) -> Result<Option<Message>, Failure> {
        self.pause = self.is_flooded(total).then_some(Pause::Flood);
        if matches!(message.body, Body::Cancel { .. }) && self.deferred.cancel(message.reqid) {
            return Err(Status::CANCELLED.into());
        }
        if !Deferred::is_read(&message) {
            return self.hold(&message, size, total).map(|()| Some(message));
        }
        if self.deferred.is_full() || INPUT.is_exceeded(self.usage().input + size, total.input) {
            return Err(too_much_output());
        }
        self.deferred.push(message, size, now);
        Ok(None)
    }

    /// Counts a large request until it is answered, if the limits allow or it is a release.
    #[inline]
    fn hold(&mut self, message: &Message, size: usize, total: Usage) -> Result<(), Failure> {
        let releases = match &message.body {
            _ if !Inbox::is_large(size) => return Ok(()),
            Body::Request(it) => it.op.unlocks() || matches!(it.op, Op::Remove { .. }),
            Body::Session(Session::Persistent(_)) => false,
            _ => return Ok(()),
        };
        if !releases && INPUT.is_exceeded(self.inbox.size() + size, total.input) {
            return Err(too_much_input());
        }
        self.inbox.hold(message.reqid, size, releases);
        Ok(())
    }

    pub fn send(&mut self, message: &Message, answers: &mut Answers, total: Usage) {
        self.inbox.release(message.reqid);
        if answers::data_len(message) < answers::LARGE {
            return self.outbox.push(message);
        }
        let (answer, is_new) = answers.share(message);
        // Some large answers report a change: a lock is granted, or a backup or a feed has moved on.
        let reports_change = matches!(
            message.body,
            Body::Reply(Reply::Locked(_)) | Body::Session(Session::Persistent(_))
        );
        let is_over = self.outbox.charge() > OUTPUT_HARD.each || total.output > OUTPUT_HARD.all;
        if is_new && is_over && !reports_change {
            return self.refuse(message.reqid, too_much_output());
        }
        self.outbox.push_shared(message.reqid, answer, is_new);
    }

    pub fn refuse(&mut self, reqid: u32, failure: Failure) {
        self.outbox.push(&Message::local(DbId(0), reqid, Body::Reply(Reply::Error(failure))));
    }
}

fn packet_too_long() -> Step {
    Step::Broken(format!("a packet is above {MAX_PACKET} bytes"))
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
