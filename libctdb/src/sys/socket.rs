//! The `SOCK_SEQPACKET` socket to the daemon.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr};

use super::wakeup::Wakeup;
use crate::fork::CloseOnFork;

/// A connected socket. Only [`Self::wait`] blocks.
pub struct Socket(CloseOnFork);

impl Socket {
    pub fn connect(path: &Path) -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let open = || socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None);
        let fd = CloseOnFork::new(open)?;
        socket::connect(fd.as_fd().as_raw_fd(), &UnixAddr::new(path)?)?;
        Ok(Self(fd))
    }

    /// False in the child of a fork, where the socket is closed.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.0.is_ours()
    }

    pub fn send(&self, packet: &[u8]) -> nix::Result<usize> {
        socket::send(self.as_fd().as_raw_fd(), packet, MsgFlags::MSG_NOSIGNAL)
    }

    pub fn receive(&self, packet: &mut [u8]) -> nix::Result<usize> {
        socket::recv(self.as_fd().as_raw_fd(), packet, MsgFlags::empty())
    }

    /// Ends the connection, which wakes everybody who waits for the socket.
    pub fn shut_down(&self) {
        let _ = socket::shutdown(self.as_fd().as_raw_fd(), Shutdown::Both);
    }

    /// Sleeps until either side has ended the connection, a signal arrives or `timeout` is over.
    pub fn wait_for_end(&self, timeout: Duration) {
        let _ =
            ppoll(&mut [PollFd::new(self.as_fd(), PollFlags::empty())], Some(timeout.into()), None);
    }

    /// Sleeps until the socket is readable, or writable if the caller is `writing`. The `wakeup`,
    /// a signal and the `timeout` end the sleep too, so the caller must check which it was.
    pub fn wait(&self, writing: bool, wakeup: Option<&Wakeup>, timeout: Duration) {
        let writable = if writing { PollFlags::POLLOUT } else { PollFlags::empty() };
        let socket = PollFd::new(self.as_fd(), PollFlags::POLLIN | writable);
        let fds: &mut [PollFd] = match wakeup {
            Some(wakeup) => &mut [socket, PollFd::new(wakeup.as_fd(), PollFlags::POLLIN)],
            None => &mut [socket],
        };
        let _ = ppoll(fds, Some(timeout.into()), None);
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
