//! Why a datagram was refused.

use ctdb_protocol::NodeId;

use crate::limits::VERSION;

/// Why a datagram was refused. The sender that it names is authenticated only in `Malformed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejected {
    /// The datagram has no valid envelope.
    #[error("the datagram is not from a CTDB daemon: check what else sends to this port")]
    NotOurs,
    /// The envelope has this version, which is not ours.
    #[error("the sender speaks link version {0} and this node {VERSION}: upgrade the older one")]
    Version(u8),
    /// The datagram is addressed to another node, or names this node as its sender.
    #[error(
        "a datagram from node {from} to node {to} arrived here: check the addresses in the VNN map"
    )]
    Misdirected {
        /// The sender.
        from: NodeId,
        /// The addressee.
        to: NodeId,
    },
    /// The datagram starts a handshake, but not with our cluster key.
    #[error("node {0} has the wrong cluster key: give every node the same key")]
    WrongKey(NodeId),
    /// The datagram names one of our sessions, and fails authentication.
    #[error("a datagram in the name of node {0} was damaged or forged: check the network")]
    Forged(NodeId),
    /// The datagram was seen before, or is too old to tell. Networks cause this routinely.
    #[error("a datagram from node {0} was duplicated or replayed")]
    Replay(NodeId),
    /// The datagram's session or incarnation is over. Restarts cause this routinely.
    #[error("a datagram from node {0} belongs to a session that is over")]
    Stale(NodeId),
    /// The datagram is authentic, but breaks the protocol.
    #[error("node {0} broke the link protocol: restart it, and report this as a bug")]
    Malformed(NodeId),
}

impl Rejected {
    /// Whether this happens in a healthy cluster, and so is not worth a warning.
    pub const fn is_routine(self) -> bool {
        matches!(self, Self::Replay(_) | Self::Stale(_))
    }
}
