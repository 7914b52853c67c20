//! The system calls that have no safe wrapper which suits us.

#![allow(unsafe_code)]

use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{array, mem, ptr};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{SockaddrLike, SockaddrStorage, getsockopt, sockopt};
use nix::unistd::{Pid, getpid, getppid};

/// Room for one packet. It is more than any legal one needs, so a packet that was cut shows.
const SLOT: usize = (64 << 10) + 64;
/// The most datagrams that [`send_batch`] sends.
pub const SEND_BATCH: usize = 32;
// SAFETY: a header is integers and raw pointers, for which zero is valid.
const NO_HEADER: libc::mmsghdr = unsafe { mem::zeroed() };

/// Up to `N` packets, received by one system call. Pages that no packet reaches cost no memory.
pub struct Batch<const N: usize> {
    bytes: Vec<u8>,
    lengths: [usize; N],
    sources: [libc::sockaddr_in6; N],
}

impl<const N: usize> Batch<N> {
    pub fn new() -> Self {
        // SAFETY: a socket address is integers, for which zero is valid.
        Self { bytes: vec![0; N * SLOT], lengths: [0; N], sources: unsafe { mem::zeroed() } }
    }

    /// Replaces the batch, without waiting. A count below `N` means that the socket is drained.
    pub fn receive(&mut self, socket: impl AsFd) -> nix::Result<usize> {
        let (bytes, sources) = (self.bytes.as_mut_ptr(), self.sources.as_mut_ptr());
        let mut slots: [_; N] = array::from_fn(|i| libc::iovec {
            iov_base: bytes.wrapping_add(i * SLOT).cast(),
            iov_len: SLOT,
        });
        let mut headers = [NO_HEADER; N];
        for (i, (header, slot)) in headers.iter_mut().zip(&mut slots).enumerate() {
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (slot, 1);
            header.msg_hdr.msg_name = sources.wrapping_add(i).cast();
            header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
        }
        let (fd, flags) = (socket.as_fd().as_raw_fd(), libc::MSG_DONTWAIT as _);
        // SAFETY: each of the N headers points at its own slot and source, with their true sizes.
        let count =
            unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), N as _, flags, ptr::null_mut()) };
        for (length, header) in self.lengths.iter_mut().zip(&headers) {
            *length = header.msg_len as usize;
        }
        match Errno::result(count) {
            Err(Errno::EAGAIN) => Ok(0),
            count => Ok(count? as usize),
        }
    }

    pub fn packet(&mut self, index: usize) -> &mut [u8] {
        &mut self.bytes[index * SLOT..][..self.lengths[index]]
    }

    /// Where a packet came from, if over IP.
    pub fn source(&self, index: usize) -> Option<SocketAddr> {
        let source = ptr::from_ref(&self.sources[index]).cast();
        let length = size_of::<libc::sockaddr_in6>() as _;
        // SAFETY: `source` points at `length` initialised bytes, which hold either kind of address.
        let source = unsafe { SockaddrStorage::from_raw(source, Some(length)) }?;
        let v4 = source.as_sockaddr_in().map(|&address| address.into());
        v4.or_else(|| source.as_sockaddr_in6().map(|&address| address.into()))
    }
}

/// Sends ranges of `bytes` without waiting, and says how many went. An error concerns the first.
pub fn send_batch(
    socket: impl AsFd,
    bytes: &[u8],
    datagrams: &[(SockaddrStorage, Range<usize>)],
) -> nix::Result<usize> {
    let count = datagrams.len().min(SEND_BATCH);
    let mut slots = [libc::iovec { iov_base: ptr::null_mut(), iov_len: 0 }; SEND_BATCH];
    let mut headers = [NO_HEADER; SEND_BATCH];
    for ((header, slot), (to, range)) in headers.iter_mut().zip(&mut slots).zip(datagrams) {
        let datagram = &bytes[range.clone()];
        (slot.iov_base, slot.iov_len) = (datagram.as_ptr().cast_mut().cast(), datagram.len());
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (slot, 1);
        header.msg_hdr.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = to.len();
    }
    let (fd, flags) = (socket.as_fd().as_raw_fd(), libc::MSG_DONTWAIT as _);
    // SAFETY: the first `count` headers point at borrowed bytes and addresses, which are only read.
    let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count as _, flags) };
    Ok(Errno::result(sent)? as usize)
}

/// The supplementary groups that the other end of a Unix socket had when it connected.
pub fn peer_groups(socket: impl AsFd) -> nix::Result<Vec<libc::gid_t>> {
    const NGROUPS_MAX: usize = 1 << 16;
    let mut groups = vec![0; NGROUPS_MAX];
    let mut length = size_of_val(&groups[..]) as libc::socklen_t;
    let (fd, into) = (socket.as_fd().as_raw_fd(), groups.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `groups`.
    Errno::result(unsafe {
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, into, &mut length)
    })?;
    groups.truncate(length as usize / size_of::<libc::gid_t>());
    Ok(groups)
}

/// Has the child start with no signal blocked, and be killed when the thread that spawns it ends.
pub fn tie_to_parent(command: &mut Command) -> &mut Command {
    let parent = getpid();
    let tie = move || {
        SigSet::empty().thread_set_mask()?;
        set_pdeathsig(Signal::SIGKILL)?;
        if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: `tie` only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(tie) }
}

/// Undoes an inherited disposition of SIGCHLD by which the kernel would reap children itself.
pub fn keep_child_statuses() {
    // SAFETY: the default disposition runs no code of ours.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Reaps a child that has ended, if one has. Unlike nix's call, it copes with real-time signals.
pub fn reap() -> Option<(Pid, i32)> {
    let mut status = 0;
    // SAFETY: the kernel writes one integer, to `status`.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) };
    (pid > 0).then(|| (Pid::from_raw(pid), status))
}

/// Names one process for good, unlike a pid. It becomes readable when the process has ended.
#[derive(Debug)]
pub struct PidFd(OwnedFd);

impl PidFd {
    pub fn open(pid: u32) -> nix::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd as _) }))
    }

    /// The process that connected `socket`. Before Linux 6.5 it can only be found by its `pid`.
    pub fn of_peer(socket: &impl AsFd, pid: u32) -> nix::Result<Self> {
        match getsockopt(socket, sockopt::PeerPidfd) {
            Err(Errno::ENOPROTOOPT) if pid == 0 => Err(Errno::ENOSYS),
            Err(Errno::ENOPROTOOPT) => Self::open(pid),
            // Linux 6.5 to 6.15 say this of a process that has been reaped.
            Err(Errno::EINVAL) => Err(Errno::ESRCH),
            found => found.map(Self),
        }
    }

    pub fn signal(&self, signal: Signal) -> nix::Result<()> {
        let (fd, info) = (self.0.as_raw_fd(), ptr::null::<libc::siginfo_t>());
        // SAFETY: the only pointer is null, which the call allows.
        let sent =
            unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, signal as i32, info, 0) };
        Errno::result(sent).map(drop)
    }

    pub fn has_ended(&self) -> bool {
        self.ends_within(Duration::ZERO)
    }

    pub fn ends_within(&self, timeout: Duration) -> bool {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        loop {
            match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout) {
                Err(Errno::EINTR) => {}
                ready => return ready == Ok(1),
            }
        }
    }
}

impl AsFd for PidFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
