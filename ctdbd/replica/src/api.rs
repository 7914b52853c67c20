//! What a replica is given, and what it asks its caller to do.

use bytes::Bytes;
use ctdb_protocol::message::Body;
use ctdb_protocol::persistent::{Forced, PersistentRequest};
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Peer};

use crate::format::User;
use crate::message::{MirrorReply, Pull, ReplicaMessage};

/// A replica's configuration. Nodes need not agree on any of it.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// A checkpoint is due when the log is larger than this, and than the last checkpoint.
    pub log_bytes: u64,
    /// Whether this node is a mirror of another cluster.
    pub is_mirror: bool,
    /// Whether the node has a `persistent_dir`. Without one, failures to use files are not logged.
    pub is_kept: bool,
}

/// Identifies a client's request, and so where its reply goes.
#[derive(Clone, Copy, Debug)]
pub struct ReplyTo {
    /// The client.
    pub client: ClientId,
    /// The client's user.
    pub user: User,
    /// The database that the request is about.
    pub db: DbId,
    /// The request's REQID.
    pub reqid: u32,
    /// Tells the request from others with the same REQID. The replica only hands it back.
    pub ticket: u64,
}

/// An input to a replica.
#[derive(Debug)]
pub enum Event {
    /// The node starts again as this new incarnation, with no clients.
    Life(Peer),
    /// The node is a member of a new generation. This must come before that generation's lease.
    Generation {
        /// The generation's number.
        generation: u64,
        /// Its members, except those that are leaving. There are none if the replica has no part in it.
        members: NodeSet,
        /// The nodes in the VNN map.
        listed: NodeSet,
    },
    /// The markers on the shared storage have changed. This must come before any generation that
    /// was read together with them.
    Marks {
        /// The members of the terms that were forced.
        forced: Vec<Forced>,
        /// Whether the map's generation has gone back behind some node's ledger.
        rewound: bool,
    },
    /// The markers that [`Output::Mark`] asked for in this term are written, or why they are not.
    Marked(u64, Result<(), String>),
    /// A [`PeerMessage::Replica`](crate::PeerMessage::Replica) has arrived.
    Note {
        /// The sender.
        from: NodeId,
        /// The generation that the message belongs to.
        generation: u64,
        /// The coordinator's round that it belongs to.
        round: u64,
        /// The message.
        note: ReplicaMessage,
    },
    /// A client's request, which gets exactly one reply.
    Ask(ReplyTo, PersistentRequest),
    /// A client withdraws the request with this REQID.
    Cancel(ClientId, u32),
    /// A client is gone.
    Gone(ClientId),
    /// The peer that has answered an [`Output::Pull`] and its reply, or why no peer has.
    Fed(Result<(String, MirrorReply), String>),
}

/// What a replica needs its caller to do.
#[derive(Debug)]
pub enum Output {
    /// Send this reply to a client.
    Reply(ReplyTo, Body),
    /// Send this encoded [`PeerMessage`](crate::PeerMessage) to a member.
    Send(NodeId, Bytes),
    /// Treat these databases as persistent.
    Names(Vec<DbId>),
    /// Write markers for the members of this forced term, and answer with [`Event::Marked`].
    Mark(u64, Vec<Forced>),
    /// Send a request to one of this mirror's peers, and answer with [`Event::Fed`].
    Pull {
        /// The request.
        pull: Pull,
        /// Whether to try another peer than last time.
        next_peer: bool,
    },
}
