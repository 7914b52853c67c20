//! The two kinds of socket that carry a client's packets.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{MsgFlags, send, sendmsg};

use super::datagram::Peer;

pub enum Transport {
    /// A `SOCK_SEQPACKET` socket of the client's own.
    Connected(OwnedFd),
    /// The datagram socket, which the server reads for all its senders.
    Datagram(Box<Peer>),
}

impl Transport {
    /// Sends a packet or the start of it, without waiting, and returns how many bytes that was.
    #[inline]
    pub fn send(&mut self, packet: &[IoSlice]) -> nix::Result<usize> {
        let flags = MsgFlags::MSG_NOSIGNAL;
        match (self, packet) {
            (Self::Connected(socket), [bytes]) => send(socket.as_raw_fd(), bytes, flags),
            (Self::Connected(socket), _) => {
                sendmsg::<()>(socket.as_raw_fd(), packet, &[], flags, None)
            }
            (Self::Datagram(peer), _) => peer.send(packet),
        }
    }
}
