//! Buffers the answers that one client's socket has not taken yet.

use std::os::fd::{AsRawFd, OwnedFd};

use bytes::{Buf, BytesMut};
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::Message;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};

/// A buffer up to this size is kept for the next answers.
const SMALL: usize = 1 << 10;
/// The most packets that one flush sends.
const MAX_PACKETS: usize = 8;

/// How far a flush got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flushed {
    All,
    /// The client has had its share of this turn, and more is left to send.
    Partly,
    /// The socket is full.
    Blocked,
}

#[derive(Default)]
pub struct Outbox {
    bytes: BytesMut,
    /// The buffer has grown large, and is freed once it is empty.
    grown: bool,
}

impl Outbox {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, message: &Message) {
        message.encode(&mut self.bytes);
        self.grown |= self.bytes.len() > SMALL;
    }

    pub fn flush(&mut self, socket: &OwnedFd) -> nix::Result<Flushed> {
        for _ in 0..MAX_PACKETS {
            if self.bytes.is_empty() {
                if self.grown {
                    *self = Self::default();
                }
                return Ok(Flushed::All);
            }
            let packet = &self.bytes[..self.bytes.len().min(MAX_PACKET)];
            match send(socket.as_raw_fd(), packet, MsgFlags::MSG_NOSIGNAL) {
                Err(Errno::EAGAIN) => return Ok(Flushed::Blocked),
                sent => self.bytes.advance(sent?),
            }
        }
        Ok(Flushed::Partly)
    }
}
