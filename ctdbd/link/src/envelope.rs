//! The clear text at the front of every datagram.

use bytes::{Buf, BufMut};
use ctdb_protocol::NodeId;

use crate::limits::VERSION;
use crate::rejected::Rejected;

const MAGIC: [u8; 4] = *b"CTDB";

/// The node that a datagram names as its sender. Only
/// [`Links::handle_datagram`](crate::Links::handle_datagram) checks that this is true.
pub fn unverified_sender(datagram: &[u8]) -> Option<NodeId> {
    Envelope::decode(datagram).ok().map(|envelope| envelope.from)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The first message of a handshake.
    Hello = 1,
    /// The answer to a hello.
    Welcome = 2,
    /// Traffic under a session's keys.
    Sealed = 3,
    /// The news of the sender's death.
    Notice = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub kind: Kind,
    pub from: NodeId,
    pub to: NodeId,
    /// The receiver's id for the session. In a handshake, this is the initiator's id.
    pub session: u64,
    /// The datagram's counter. In a handshake this is the initiator's incarnation, and in a notice
    /// the dead one.
    pub number: u64,
}

impl Envelope {
    pub const LENGTH: usize = 24;

    pub fn encode(&self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; Self::LENGTH];
        let mut out = &mut bytes[..];
        out.put_slice(&MAGIC);
        out.put_slice(&[VERSION, self.kind as u8, self.from.get(), self.to.get()]);
        out.put_u64(self.session);
        out.put_u64(self.number);
        bytes
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Rejected> {
        let mut rest = match datagram.strip_prefix(&MAGIC) {
            Some([VERSION, rest @ ..]) if datagram.len() >= Self::LENGTH => rest,
            Some([VERSION, ..] | []) | None => return Err(Rejected::NotOurs),
            Some([version, ..]) => return Err(Rejected::Version(*version)),
        };
        let kind = match rest.get_u8() {
            1 => Kind::Hello,
            2 => Kind::Welcome,
            3 => Kind::Sealed,
            4 => Kind::Notice,
            _ => return Err(Rejected::NotOurs),
        };
        let from = NodeId::new(rest.get_u8()).ok_or(Rejected::NotOurs)?;
        let to = NodeId::new(rest.get_u8()).ok_or(Rejected::NotOurs)?;
        Ok(Self { kind, from, to, session: rest.get_u64(), number: rest.get_u64() })
    }
}
