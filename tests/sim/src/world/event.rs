//! What can happen in a run: the events on the agenda, and what a driver can observe.

use std::time::Duration;

use bytes::Bytes;
use ctdb_core::{Command, CreateError, Probe, StorageFailure};
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::Survey;
use ctdb_protocol::{ClientId, DbId, NodeId};

use super::request::RecordKey;
use super::storage::StorageRequest;
use crate::time::us;

/// The time that a message takes from a client to its daemon, or back.
pub const SOCKET_LATENCY: Duration = us(5);

/// Names one incarnation of a daemon, by its place among all that the run has started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DaemonId(pub usize);

/// A connection to one incarnation of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client(pub(super) usize);

/// A process that works in its node's files, as Samba's smbd does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Smbd(pub(super) usize);

impl Smbd {
    /// The pids of the library's clients are below this.
    const FIRST_PID: u32 = 1 << 20;

    pub(super) fn client(self, node: NodeId) -> ClientId {
        ClientId::new(node, Self::FIRST_PID + self.0 as u32, 0)
    }

    pub(super) fn of(client: ClientId) -> Option<Self> {
        client.pid().checked_sub(Self::FIRST_PID).map(|place| Self(place as usize))
    }
}

/// An application that counts and publishes, by its place among all that the run has started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct App(pub(super) usize);

impl App {
    /// The pids of applications lie between those of the other clients and Samba's.
    const FIRST_PID: usize = 1 << 19;

    pub(super) fn client(self, node: NodeId) -> ClientId {
        ClientId::new(node, (Self::FIRST_PID + self.0) as u32, 0)
    }

    pub(super) fn of(client: Client) -> Option<Self> {
        client.0.checked_sub(Self::FIRST_PID).map(Self)
    }
}

pub enum Event {
    /// A datagram reaches a node, and goes to whichever incarnation runs there.
    Datagram(usize, Vec<u8>),
    Input(DaemonId, Input),
    /// A daemon's request reaches shared storage.
    Storage(DaemonId, StorageRequest),
    /// The watchdog of a dead daemon carries out its will.
    Will(DaemonId),
    Client(ClientEvent),
}

/// What a daemon passes to its core.
pub enum Input {
    Datagram(Vec<u8>),
    Request(ClientId, Message),
    Disconnect(ClientId),
    /// The map, and the name markers that were read after it.
    Map(Result<(Survey, Vec<DbId>), StorageFailure>),
    NameMarker(DbId, Result<(), StorageFailure>),
    Command(Command),
    Subscribe(ClientId, Bytes),
    /// A message for one node or for all, with its topic and payload.
    Publish(Option<NodeId>, Bytes, Bytes),
    Probe(Probe),
    /// The hint that a process has emptied this record, or may have emptied any.
    Emptied(Option<RecordKey>),
}

pub enum ClientEvent {
    /// This daemon's sockets are closed. Only the clients that use theirs find out.
    Hangup(DaemonId),
    Reply(Client, Message),
    /// The client's timer expires, or it is no longer busy.
    Poll(Client),
    /// The stall of this operation inside the bypass is over, or its client is expelled.
    StallEnds(u64),
    /// The expelled client of this operation runs again, and sends the request to its daemon.
    Submit(u64),
    /// This daemon has begun to leave, or has died, and it or its watchdog has killed Samba's processes.
    Leaving(DaemonId),
    Smbd(Smbd, SmbdEvent),
}

pub enum SmbdEvent {
    /// The process may be able to go on.
    Run,
    Kill,
    Reply(Message),
    Probed(bool),
    Message(Bytes),
}

/// Something that has happened, and that a driver may want to print or react to.
#[derive(Clone, Debug)]
pub enum Observation {
    /// A client's operation has ended.
    Ended(Client, u64),
    /// This node has published a generation.
    Published(usize),
    /// This node has finished a recovery.
    Resumed(usize),
    /// This node has taken a step in collecting a record.
    Collecting(usize),
    /// This node has written a name's marker on shared storage.
    MarkerWritten(usize, DbId),
    /// This node has answered a creation of the name.
    CreationAnswered(usize, String, Result<(), CreateError>),
    /// This node has found that a name that it had attached as temporary is persistent.
    NameBecamePersistent(usize, String),
    /// The second node has received a message from the first.
    Received(NodeId, usize, Message),
}
