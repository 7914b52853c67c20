//! The messages between daemons for listings and watches.

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, NodeId, wire_enum};

use crate::context::Context;

wire_enum! {
    /// These share the PERSISTENT message with the other parts, and count only in their generation.
    pub enum DataMessage {
        /// Asks for the lowest keys in a range that the receiver knows of.
        Scan { id: u64, db: DbId, prefix: Bytes, after: Option<Bytes> } = 0x38,
        /// The answer: all keys up to `end`, or all if there is none, each with its `Presence`.
        Scanned { id: u64, keys: Vec<(Bytes, u8)>, end: Option<Bytes> } = 0x39,
        /// These are the words of the `PrefixFilter` that the sender's clients now watch.
        Watching { round: u64, filter: Vec<u64> } = 0x3a,
        /// The answer: the sender reports every change that begins from now on.
        Watched { round: u64 } = 0x3b,
        /// These records have changed.
        Changed { keys: Vec<(DbId, Bytes)> } = 0x3c,
        /// The sender has left changes out, since its link to the receiver was too far behind.
        Overrun = 0x3d,
    }
}

impl DataMessage {
    /// Returns `None` for a message that is another part's.
    pub fn from_message(message: &Message) -> Option<Self> {
        let Body::Session(Session::Persistent(bytes)) = &message.body else { return None };
        Self::from_bytes(bytes.clone()).ok()
    }

    pub(super) fn send<S>(&self, cx: &mut Context<S>, node: NodeId) {
        let body = Body::Session(Session::Persistent(self.to_bytes()));
        cx.outbox.send_to_member(cx.cluster, node, Message::local(DbId(0), 0, body));
    }
}
