//! The two kinds of socket that carry a client's packets, and the trays that small ones may take.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};

use ltdb::Trays;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use super::datagram::Peer;

pub enum Transport {
    Connected(Socket),
    /// The datagram socket, which the server reads for all its senders.
    Datagram(Box<Peer>),
}

/// A `SOCK_SEQPACKET` socket of one client's own.
pub struct Socket {
    pub fd: OwnedFd,
    trays: Option<Trays>,
    /// The next packet is to bring the client its trays.
    owes_trays: bool,
}

impl Transport {
    pub fn connected(fd: OwnedFd) -> Self {
        Self::Connected(Socket { fd, trays: None, owes_trays: false })
    }

    pub fn offer_trays(&mut self) {
        if let Self::Connected(socket) = self {
            socket.owes_trays = true;
        }
    }

    #[inline]
    pub fn trays(&self) -> Option<&Trays> {
        if let Self::Connected(socket) = self { socket.trays.as_ref() } else { None }
    }

    /// Sends a packet or the start of it, without waiting, and returns how many bytes that was.
    #[inline]
    pub fn send(&mut self, packet: &[IoSlice]) -> nix::Result<usize> {
        match self {
            Self::Connected(socket) => socket.send(packet),
            Self::Datagram(peer) => peer.send(packet),
        }
    }
}

impl Socket {
    fn send(&mut self, packet: &[IoSlice]) -> nix::Result<usize> {
        if let (Some(trays), [bytes]) = (&self.trays, packet)
            && trays.put(bytes)
        {
            return Ok(bytes.len());
        }
        let fd = self.fd.as_raw_fd();
        let send = |parts: &[ControlMessage]| {
            sendmsg::<()>(fd, packet, parts, MsgFlags::MSG_NOSIGNAL, None)
        };
        // A client whose trays cannot be made or passed on does without them.
        if std::mem::take(&mut self.owes_trays)
            && let Ok((trays, page)) = Trays::create()
            && let Ok(sent) = send(&[ControlMessage::ScmRights(&[page.as_raw_fd()])])
        {
            self.trays = Some(trays);
            return Ok(sent);
        }
        send(&[]).inspect(|_| self.trays.iter().for_each(Trays::count_written))
    }
}
