//! The `SOCK_SEQPACKET` socket to the daemon, and the [`Trays`] that small packets take instead.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ltdb::{Trays, receive_with_descriptors};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr};

use super::wakeup::Wakeup;
use crate::fork::CloseOnFork;

/// A connected socket. Only the waits block. One thread at a time may send or receive.
pub struct Socket {
    fd: CloseOnFork,
    trays: Option<Trays>,
    /// Whether the last packet that was sent took the tray.
    used_tray: AtomicBool,
}

impl Socket {
    pub fn connect(path: &Path) -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let open = || socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None);
        let fd = CloseOnFork::new(open)?;
        socket::connect(fd.as_fd().as_raw_fd(), &UnixAddr::new(path)?)?;
        Ok(Self { fd, trays: None, used_tray: false.into() })
    }

    /// False in the child of a fork, where the socket is closed.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.fd.is_ours()
    }

    /// The child of a fork does not have their page.
    fn trays(&self) -> Option<&Trays> {
        self.trays.as_ref().filter(|_| self.is_ours())
    }

    pub fn send(&self, packet: &[u8]) -> nix::Result<usize> {
        let is_put = self.trays().is_some_and(|trays| trays.put(packet));
        if !is_put {
            socket::send(self.as_fd().as_raw_fd(), packet, MsgFlags::MSG_NOSIGNAL)?;
            self.trays().inspect(|trays| trays.count_written());
        }
        self.used_tray.store(is_put, Relaxed);
        Ok(packet.len())
    }

    /// Takes the last packet back if it still lies in the daemon's tray, and returns its length.
    pub fn withdraw(&self) -> usize {
        self.trays().filter(|_| self.used_tray.load(Relaxed)).map_or(0, Trays::withdraw)
    }

    /// Receives the daemon's first packet, with the trays that it may bring.
    pub fn receive_first(&mut self, packet: &mut [u8]) -> nix::Result<usize> {
        let (len, descriptors) = receive_with_descriptors(self.as_fd(), packet)?;
        self.trays = descriptors.into_iter().flatten().find_map(|page| Trays::map(page).ok());
        Ok(len)
    }

    pub fn receive(&self, packet: &mut [u8]) -> nix::Result<usize> {
        if let Some(taken) = self.trays().and_then(|trays| trays.close(packet)) {
            return Ok(taken.len());
        }
        let len = socket::recv(self.as_fd().as_raw_fd(), packet, MsgFlags::empty())?;
        self.trays().inspect(|trays| trays.count_read(1));
        Ok(len)
    }

    /// Lets the daemon answer through the tray. The caller must [`Self::receive`] before it sleeps.
    pub fn open_tray(&self) {
        self.trays().inspect(|trays| trays.open());
    }

    /// Sends the daemon's next packets to the socket. One that is in the tray stays there.
    pub fn close_tray(&self) {
        self.trays().inspect(|trays| trays.close_if_empty());
    }

    /// Whether it is certain that no packet has come since [`Self::open_tray`]. Any thread may ask.
    pub fn is_quiet(&self) -> bool {
        self.trays().is_some_and(Trays::is_quiet)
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

impl Drop for Socket {
    fn drop(&mut self) {
        if !self.is_ours() {
            // The child of a fork may have mapped something else where the page was.
            std::mem::forget(self.trays.take());
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
