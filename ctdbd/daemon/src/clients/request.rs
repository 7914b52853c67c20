//! The values that pass between a front end and the rest of the daemon.

use bytes::Bytes;
use ctdb_protocol::message::{self, Body, Failure, Message, Session, Status};
use ctdb_protocol::{ClientId, DbId};
use ctdb_replica::format::User;

/// What a front end has read from its sockets.
pub enum Input {
    Message(ClientId, Message),
    /// The connection is over. This comes once for each client, after its last message.
    Closed(ClientId),
    /// The client's process has ended. If it had a client slot, this may come after `Closed`.
    Died(ClientId),
}

/// A client's request, sorted by the part that serves it.
pub enum Request {
    /// An operation on a temporary database or a topic, or its cancellation, for the core.
    Temporary(Message),
    /// An operation on a persistent database, or its cancellation, for the replica.
    Persistent(User, Message),
    Admin(AdminRequest),
}

pub struct AdminRequest {
    pub reply_to: ReplyTo,
    pub user: User,
    /// A [`ctdb_protocol::admin::Request`], not yet parsed.
    pub json: Bytes,
}

/// A message, and the client that it is for.
pub type Reply = (ClientId, Message);

/// The client that made a request, and the header fields that its reply must repeat.
#[derive(Clone, Copy)]
pub struct ReplyTo {
    pub client: ClientId,
    pub db: DbId,
    pub reqid: u32,
}

impl ReplyTo {
    pub fn reply(self, body: Body) -> Reply {
        (self.client, Message::local(self.db, self.reqid, body))
    }

    pub fn refuse(self, failure: Failure) -> Reply {
        self.reply(Body::Reply(message::Reply::Error(failure)))
    }

    /// The reply to an ADMIN message.
    pub fn admin_reply(self, json: Result<Bytes, Failure>) -> Reply {
        match json {
            Ok(json) => self.reply(Body::Session(Session::AdminReply(json))),
            Err(failure) => self.refuse(failure),
        }
    }
}

/// What the status and the metrics say about the clients.
#[derive(Clone, Copy)]
pub struct Summary<'a> {
    pub connected: usize,
    /// The memory that answers take up until their clients read them.
    pub unread_bytes: usize,
    /// Why new clients are kept waiting, if they are.
    pub trouble: Option<&'a str>,
}

pub fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(Status::INVALID, why)
}

pub fn unavailable(why: impl Into<String>) -> Failure {
    Failure::new(Status::UNAVAILABLE, why)
}
