//! What the link layer reports to its caller: events and counters.

use bytes::Bytes;
use ctdb_protocol::Peer;

/// Something that has arrived from a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The next message of a stream.
    Message {
        /// The sender.
        from: Peer,
        /// The message, without its length field.
        frame: Bytes,
    },
    /// A heartbeat that is newer than every earlier one from the same incarnation.
    Beat {
        /// The sender.
        from: Peer,
        /// What the sender passed to [`Links::send_heartbeat`](crate::Links::send_heartbeat).
        payload: Bytes,
    },
    /// A handshake with a new incarnation has finished. This event comes once, before the others
    /// from that incarnation, and none follows from the incarnation that it replaces.
    Connected {
        /// The new incarnation.
        peer: Peer,
    },
}

/// Totals over all peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Stats {
    /// Datagrams sent, of every kind.
    pub datagrams_sent: u64,
    /// The total size of the datagrams sent.
    pub bytes_sent: u64,
    /// Datagrams received and not rejected.
    pub datagrams_received: u64,
    /// The total size of the datagrams received and not rejected.
    pub bytes_received: u64,
    /// Messages received. Heartbeats do not count.
    pub messages_received: u64,
    /// Datagrams that repeated a part of a stream.
    pub retransmissions: u64,
    /// Datagrams rejected, duplicates included.
    pub rejected: u64,
}
