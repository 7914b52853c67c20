//! What the daemon tells its watchdog, over a `SOCK_SEQPACKET` pair.
//!
//! A packet is an [`Order`]'s number, and then the ids of the clients that it concerns, or a will.
//! Both ends are the same program, so the format can change freely.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use ctdb_protocol::ClientId;
use ltdb::receive_with_descriptors;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, sockopt,
};

/// The most processes that one watchdog fences. Orders to add them all fit in the socket's buffer.
pub const MAX_PROCESSES: usize = 32_768;
/// The most clients in one order. The kernel passes at most 253 descriptors at a time.
pub const MAX_CLIENTS: usize = 200;
/// The longest packet. A will for 63 other nodes fits.
const MAX_PACKET: usize = 32 << 10;
/// The size to ask for the socket's buffer. By default Linux grants 416 KiB.
const BUFFER: usize = 1 << 20;

#[derive(Clone, Copy)]
pub enum Order {
    /// Map the page, whose descriptor comes with this order. It is the first.
    Map,
    /// Get ready to fence clients.
    Prepare,
    /// Fence these clients. A pidfd comes with each.
    Add,
    /// Let these clients go.
    Remove,
    /// Any process may have been stopped by somebody else, so continue them all when that is safe.
    Continue,
    /// Carry this will out when the daemon dies, in place of any earlier one.
    Will,
}

pub struct Received {
    pub order: Order,
    pub bytes: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

/// The clients that the bytes of an order name.
pub fn clients(bytes: &[u8]) -> impl Iterator<Item = ClientId> {
    bytes.as_chunks().0.iter().map(|&id| ClientId(u64::from_ne_bytes(id)))
}

/// Makes the daemon's end and the watchdog's. Neither blocks.
pub fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let pair = socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, flags)?;
    socket::setsockopt(&pair.0, sockopt::SndBuf, &BUFFER)?;
    Ok(pair)
}

impl Order {
    const ALL: [Self; 6] =
        [Self::Map, Self::Prepare, Self::Add, Self::Remove, Self::Continue, Self::Will];

    pub fn send(self, to: &OwnedFd, clients: &[ClientId], fds: &[BorrowedFd]) -> io::Result<()> {
        let ids = clients.iter().flat_map(|client| client.0.to_ne_bytes());
        self.send_bytes(to, &Vec::from_iter(ids), fds)
    }

    pub fn send_bytes(self, to: &OwnedFd, bytes: &[u8], fds: &[BorrowedFd]) -> io::Result<()> {
        let packet = [&[self as u8], bytes].concat();
        let fds: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
        let (packet, rights) = ([IoSlice::new(&packet)], [ControlMessage::ScmRights(&fds)]);
        socket::sendmsg::<()>(to.as_raw_fd(), &packet, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// Takes the next order, if there is one. Fails with [`ErrorKind::UnexpectedEof`] once the
    /// daemon is gone and all its orders are taken.
    pub fn receive(from: BorrowedFd) -> io::Result<Option<Received>> {
        let mut packet = [0; MAX_PACKET];
        let (length, descriptors) = match receive_with_descriptors(from, &mut packet) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            received => received?,
        };
        let (&number, bytes) = packet[..length].split_first().ok_or(ErrorKind::UnexpectedEof)?;
        let order = *Self::ALL.get(usize::from(number)).ok_or(ErrorKind::InvalidData)?;
        Ok(Some(Received { order, bytes: bytes.into(), descriptors: descriptors? }))
    }
}
