//! Messages over a packet socket. Nothing here blocks but [`sleep_on`].

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::Message;
use ctdb_protocol::wire::Frames;
use nix::errno::Errno;
use nix::poll::{PollFd, ppoll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};

use crate::fork::Private;

/// The daemon has hung up, or has sent something that is no message.
pub struct Ended;

pub fn connect(path: &Path) -> nix::Result<Private> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let fd =
        Private::new(|| socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None))?;
    socket::connect(fd.as_fd().as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(fd)
}

/// Sleeps until a descriptor is ready, a signal comes or `span` is over. The caller looks which.
pub fn sleep_on(fds: &mut [PollFd<'_>], span: Duration) {
    let _ = ppoll(fds, Some(span.into()), None);
}

/// The messages that are yet to be sent.
#[derive(Default)]
pub struct Outbox {
    unsent: BytesMut,
    sent: u64,
    /// Whether the buffer has grown beyond what is worth keeping.
    swollen: bool,
}

impl Outbox {
    /// Adds a message, and returns where in the stream it ends.
    pub fn push(&mut self, message: &Message) -> u64 {
        message.encode(&mut self.unsent);
        self.swollen |= self.unsent.len() > 4 * MAX_PACKET;
        self.sent + self.unsent.len() as u64
    }

    pub fn has_sent(&self, end: u64) -> bool {
        end <= self.sent
    }

    pub fn backlog(&self) -> usize {
        self.unsent.len()
    }

    pub fn discard(&mut self) {
        self.unsent = BytesMut::new();
    }

    /// Sends as much as the socket takes.
    pub fn send(&mut self, fd: BorrowedFd<'_>) -> Result<(), Ended> {
        while !self.unsent.is_empty() {
            let packet = &self.unsent[..self.unsent.len().min(MAX_PACKET)];
            match socket::send(fd.as_raw_fd(), packet, MsgFlags::MSG_NOSIGNAL) {
                Ok(len) => {
                    self.unsent.advance(len);
                    self.sent += len as u64;
                }
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM) => return Ok(()),
                Err(_) => return Err(Ended),
            }
        }
        if std::mem::take(&mut self.swollen) {
            self.unsent = BytesMut::new();
        }
        Ok(())
    }
}

/// What has been received, and not yet taken.
pub struct Inbox {
    packet: Box<[u8]>,
    frames: Frames,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { packet: vec![0; MAX_PACKET].into(), frames: Frames::default() }
    }
}

impl Inbox {
    /// Reads one packet, and says whether there was one.
    pub fn receive(&mut self, fd: BorrowedFd<'_>) -> Result<bool, Ended> {
        loop {
            match socket::recv(fd.as_raw_fd(), &mut self.packet, MsgFlags::empty()) {
                // A reset is reported once, ahead of what the daemon sent before it hung up.
                Err(Errno::EINTR | Errno::ECONNRESET) => {}
                Err(Errno::EAGAIN) => return Ok(false),
                Ok(0) | Err(_) => return Err(Ended),
                Ok(len) => {
                    self.frames.push(&self.packet[..len]);
                    return Ok(true);
                }
            }
        }
    }

    pub fn pop(&mut self) -> Result<Option<Message>, Ended> {
        let frame = self.frames.pop().map_err(|_| Ended)?;
        frame.map(Message::decode).transpose().map_err(|_| Ended)
    }
}
