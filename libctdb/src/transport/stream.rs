//! Turns messages into the packets of a socket, and back. Nothing here blocks.

use bytes::{Buf, BytesMut};
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::Message;
use ctdb_protocol::wire::Frames;
use nix::errno::Errno;

use crate::sys::Socket;

/// The daemon has hung up, or has sent something that is not a message.
pub struct Disconnected;

/// The messages that are yet to be sent.
#[derive(Default)]
pub struct Outbox {
    unsent: BytesMut,
    /// How many bytes have been sent since the connection began.
    sent: u64,
    /// Whether the buffer has grown so large that it should be freed once it is empty.
    oversized: bool,
}

impl Outbox {
    /// Adds a message, and returns the offset of its end in the stream of all bytes.
    pub fn push(&mut self, message: &Message) -> u64 {
        message.encode(&mut self.unsent);
        self.oversized |= self.unsent.len() > 4 * MAX_PACKET;
        self.sent + self.unsent.len() as u64
    }

    /// How many bytes have been sent since the connection began.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Whether the whole message that ends at this offset has been sent.
    pub fn has_sent(&self, end: u64) -> bool {
        end <= self.sent
    }

    /// How many bytes are still to be sent.
    pub fn backlog(&self) -> usize {
        self.unsent.len()
    }

    /// Takes back what a daemon that has hung up is known not to have read.
    pub fn withdraw(&mut self, socket: &Socket) {
        self.sent = self.sent.saturating_sub(socket.withdraw() as u64);
    }

    pub fn discard(&mut self) {
        self.unsent = BytesMut::new();
    }

    /// Sends as much as the socket takes.
    pub fn send(&mut self, socket: &Socket) -> Result<(), Disconnected> {
        while !self.unsent.is_empty() {
            let packet = &self.unsent[..self.unsent.len().min(MAX_PACKET)];
            match socket.send(packet) {
                Ok(len) => {
                    self.unsent.advance(len);
                    self.sent += len as u64;
                }
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM) => return Ok(()),
                Err(_) => return Err(Disconnected),
            }
        }
        if std::mem::take(&mut self.oversized) {
            self.unsent = BytesMut::new();
        }
        Ok(())
    }
}

/// The bytes that have been received, but not yet taken as messages.
pub struct Inbox {
    packet: Box<[u8]>,
    frames: Frames,
    /// How many packets have been read since the connection began.
    pub received: u64,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { packet: vec![0; MAX_PACKET].into(), frames: Frames::default(), received: 0 }
    }
}

impl Inbox {
    /// Reads one packet with `read`, and returns whether there was one.
    pub fn receive(
        &mut self,
        mut read: impl FnMut(&mut [u8]) -> nix::Result<usize>,
    ) -> Result<bool, Disconnected> {
        loop {
            match read(&mut self.packet) {
                // The kernel reports a reset once, ahead of the packets that the daemon sent before
                // it hung up. Those can still be read.
                Err(Errno::EINTR | Errno::ECONNRESET) => {}
                Err(Errno::EAGAIN) => return Ok(false),
                Ok(0) | Err(_) => return Err(Disconnected),
                Ok(len) => {
                    self.frames.push(&self.packet[..len]);
                    self.received += 1;
                    return Ok(true);
                }
            }
        }
    }

    /// Takes the next message, if all of it has arrived.
    pub fn pop(&mut self) -> Result<Option<Message>, Disconnected> {
        let frame = self.frames.pop().map_err(|_| Disconnected)?;
        frame.map(Message::decode).transpose().map_err(|_| Disconnected)
    }
}
