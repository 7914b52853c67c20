//! The messages between daemons, and between a client and its daemon.
//!
//! To add one, give it a variant in `body.rs`, a number in `codes.rs`, and an arm each in
//! `encode.rs` and `decode.rs`. The enums in `body.rs` are exhaustive, so a new variant breaks the
//! released API. `CONTRIBUTING.md` has the ways around that, and the remaining steps.

mod body;
mod codes;
mod decode;
mod encode;
mod status;

use bytes::{Bytes, BytesMut};

pub use self::body::{Body, Entry, Op, Recovery, Reply, Request, Route, Session, Upkeep, Welcome};
use self::encode::Writer;
pub use self::status::{Failure, Status};
use crate::ids::{DbId, Vnn};
use crate::wire::{DecodeError, Reader};

/// One message: the header of the 2006 plan for CTDB, our database id, and a body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The database that the message concerns, or zero.
    pub db: DbId,
    /// DESTNODE: the receiver.
    pub dest: Vnn,
    /// SRCNODE: the sender.
    pub src: Vnn,
    /// REQID: chosen by the sender of a request, and repeated in the reply.
    pub reqid: u32,
    /// The OPERATION and its fields.
    pub body: Body,
}

impl Message {
    /// A message between a client and its daemon, where VNNs play no part.
    pub fn local(db: DbId, reqid: u32, body: Body) -> Self {
        Self { db, dest: Vnn::NONE, src: Vnn::NONE, reqid, body }
    }

    /// Appends the message to `out`, with its length in front.
    pub fn encode(&self, out: &mut BytesMut) {
        Writer::header(out, self.db, self.dest, self.src, self.reqid).body(&self.body).finish();
    }

    /// Reads one message, given without its length field. Unknown trailing fields are skipped.
    pub fn decode(frame: Bytes) -> Result<Self, DecodeError> {
        let from = &mut Reader::new(frame);
        let (db, operation) = (DbId(from.u64()?), from.u32()?);
        let (dest, src, reqid) = (Vnn(from.u32()?), Vnn(from.u32()?), from.u32()?);
        Ok(Self { db, dest, src, reqid, body: decode::body(operation, from)? })
    }

    /// The REQID of a message that may not decode, so that its sender can be sent an error.
    pub fn reqid_of(frame: &[u8]) -> Option<u32> {
        frame.get(20..)?.first_chunk().copied().map(u32::from_be_bytes)
    }
}
