//! Safe wrappers for the system calls that `nix` lacks, or wraps in a way that does not suit.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::Read;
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
use nix::time::ClockId;
use nix::unistd::{Pid, getpid, getppid};

/// The bytes reserved for one packet. A legal packet is shorter, so truncation can be detected.
const PACKET_ROOM: usize = (64 << 10) + 64;
/// The most datagrams that [`send_batch`] sends.
pub const SEND_BATCH: usize = 32;
// SAFETY: a header is integers and raw pointers, for which zero is valid.
const NO_HEADER: libc::mmsghdr = unsafe { mem::zeroed() };

/// A buffer for up to `N` packets, which one system call fills. Only pages that a packet reaches
/// take memory.
pub struct ReceiveBatch<const N: usize> {
    bytes: Vec<u8>,
    lengths: [usize; N],
    sources: [libc::sockaddr_in6; N],
}

impl<const N: usize> ReceiveBatch<N> {
    /// Makes an empty batch.
    #[expect(clippy::new_without_default, reason = "no caller needs `Default`")]
    pub fn new() -> Self {
        // SAFETY: a socket address is integers, for which zero is valid.
        Self { bytes: vec![0; N * PACKET_ROOM], lengths: [0; N], sources: unsafe { mem::zeroed() } }
    }

    /// Replaces the batch with the packets that `socket` has queued, and returns their count. It
    /// does not wait. A count below `N` means that the socket is drained.
    pub fn receive(&mut self, socket: impl AsFd) -> nix::Result<usize> {
        let (bytes, sources) = (self.bytes.as_mut_ptr(), self.sources.as_mut_ptr());
        let mut buffers: [_; N] = array::from_fn(|i| libc::iovec {
            iov_base: bytes.wrapping_add(i * PACKET_ROOM).cast(),
            iov_len: PACKET_ROOM,
        });
        let mut headers = [NO_HEADER; N];
        for (i, (header, buffer)) in headers.iter_mut().zip(&mut buffers).enumerate() {
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (buffer, 1);
            header.msg_hdr.msg_name = sources.wrapping_add(i).cast();
            header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
        }
        let (fd, flags) = (socket.as_fd().as_raw_fd(), libc::MSG_DONTWAIT as _);
        // SAFETY: each of the N headers points at its own buffer and source, with their true sizes.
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

    /// The bytes of a packet. `index` must be below the count that [`Self::receive`] returned.
    pub fn packet(&mut self, index: usize) -> &mut [u8] {
        &mut self.bytes[index * PACKET_ROOM..][..self.lengths[index]]
    }

    /// The batch's memory, for a packet that comes by another way.
    pub fn buffer(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    /// The sender of a packet, if the packet came over IP.
    pub fn source(&self, index: usize) -> Option<SocketAddr> {
        let source = ptr::from_ref(&self.sources[index]).cast();
        let length = size_of::<libc::sockaddr_in6>() as _;
        // SAFETY: `source` points at `length` initialised bytes, which hold either kind of address.
        let source = unsafe { SockaddrStorage::from_raw(source, Some(length)) }?;
        let v4 = source.as_sockaddr_in().map(|&address| address.into());
        v4.or_else(|| source.as_sockaddr_in6().map(|&address| address.into()))
    }
}

/// Sends ranges of `bytes` as datagrams, without waiting, and returns how many were sent. An error
/// means that the first datagram failed.
pub fn send_batch(
    socket: impl AsFd,
    bytes: &[u8],
    datagrams: &[(SockaddrStorage, Range<usize>)],
) -> nix::Result<usize> {
    let count = datagrams.len().min(SEND_BATCH);
    let mut buffers = [libc::iovec { iov_base: ptr::null_mut(), iov_len: 0 }; SEND_BATCH];
    let mut headers = [NO_HEADER; SEND_BATCH];
    for ((header, buffer), (to, range)) in headers.iter_mut().zip(&mut buffers).zip(datagrams) {
        let datagram = &bytes[range.clone()];
        (buffer.iov_base, buffer.iov_len) = (datagram.as_ptr().cast_mut().cast(), datagram.len());
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (buffer, 1);
        header.msg_hdr.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = to.len();
    }
    let (fd, flags) = (socket.as_fd().as_raw_fd(), libc::MSG_DONTWAIT as _);
    // SAFETY: the first `count` headers point at borrowed bytes and addresses, which are only read.
    let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count as _, flags) };
    Ok(Errno::result(sent)? as usize)
}

/// Gives the calling thread the lowest real-time priority, which is above all ordinary ones.
pub fn run_before_ordinary_processes() -> nix::Result<()> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the kernel only reads `priority`.
    Errno::result(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) }).map(drop)
}

/// The CPU time that a process has used, if it runs or waits for a CPU or a disk. `None` means that
/// it sleeps, is stopped or gone, or is hidden from us.
pub fn cpu_time_if_runnable(pid: u32) -> Option<Duration> {
    // The state follows the name, which is in parentheses and has at most 15 bytes.
    let mut stat = [0; 32];
    File::open(format!("/proc/{pid}/stat")).and_then(|mut file| file.read_exact(&mut stat)).ok()?;
    let name_end = stat.iter().rposition(|&byte| byte == b')')?;
    stat.get(name_end + 2).filter(|state| b"RD".contains(state))?;
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32));
    clock.and_then(ClockId::now).ok().map(Duration::from)
}

/// Whether the peer of a Unix socket has yet to read some of what it was sent.
pub fn has_unread_output(socket: impl AsFd) -> bool {
    unread_output(socket) > 0
}

/// How much of a Unix socket's send buffer is taken up by what its peers have yet to read.
pub fn unread_output(socket: impl AsFd) -> usize {
    let mut unread: libc::c_int = 0;
    // SAFETY: this request writes one `int` through the pointer, which is valid for that.
    let result =
        unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut unread) };
    if result == 0 { unread as usize } else { 0 }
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

/// The argument of `fcntl` for an exclusive lock on a whole file.
pub(crate) fn whole_file_lock() -> libc::flock {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 }
}

/// Has the child start with no signal blocked, and be killed when the thread that spawns it ends.
pub fn kill_with_parent(command: &mut Command) -> &mut Command {
    let parent = getpid();
    let set_up = move || {
        SigSet::empty().thread_set_mask()?;
        set_pdeathsig(Signal::SIGKILL)?;
        if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: `set_up` only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(set_up) }
}

/// Restores the default disposition of SIGCHLD. If the signal was inherited as ignored, the kernel
/// would reap children itself, and their exit statuses would be lost.
pub fn reset_sigchld() {
    // SAFETY: the default disposition runs no code of ours.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Whether this process ignores `signal`, as it does SIGHUP under `nohup`.
pub fn is_ignored(signal: Signal) -> bool {
    // SAFETY: zeroes are a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as _, std::ptr::null(), &raw mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// Reaps one child that has ended, if any has, and returns its pid and wait status. Unlike `nix`'s
/// `waitpid`, this copes with a death by a real-time signal.
pub fn reap_child() -> Option<(Pid, i32)> {
    let mut status = 0;
    // SAFETY: the kernel writes one integer, to `status`.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) };
    (pid > 0).then(|| (Pid::from_raw(pid), status))
}

/// A descriptor for one process. Unlike a pid it is never reused, and it becomes readable when the
/// process has ended.
#[derive(Debug)]
pub struct PidFd(OwnedFd);

impl PidFd {
    /// Opens the process that has this pid now.
    pub fn open(pid: u32) -> nix::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd as _) }))
    }

    /// Opens the process that connected `socket`. Before Linux 6.5 that takes its `pid`.
    pub fn of_peer(socket: &impl AsFd, pid: u32) -> nix::Result<Self> {
        match getsockopt(socket, sockopt::PeerPidfd) {
            Err(Errno::ENOPROTOOPT) if pid == 0 => Err(Errno::ENOSYS),
            Err(Errno::ENOPROTOOPT) => Self::open(pid),
            // Linux 6.5 to 6.15 return EINVAL for a process that has been reaped.
            Err(Errno::EINVAL) => Err(Errno::ESRCH),
            found => found.map(Self),
        }
    }

    /// Sends a signal to the process. `None` only checks that this process may.
    pub fn signal(&self, signal: impl Into<Option<Signal>>) -> nix::Result<()> {
        let signal = signal.into().map_or(0, |signal| signal as i32);
        let (fd, info) = (self.0.as_raw_fd(), ptr::null::<libc::siginfo_t>());
        // SAFETY: the only pointer is null, which the call allows.
        let sent = unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, signal, info, 0) };
        Errno::result(sent).map(drop)
    }

    /// Whether the process has ended, reaped or not.
    pub fn has_ended(&self) -> bool {
        self.ends_within(Duration::ZERO)
    }

    /// Waits up to `timeout` for the process to end, and returns whether it did.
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

impl From<OwnedFd> for PidFd {
    fn from(pidfd: OwnedFd) -> Self {
        Self(pidfd)
    }
}

impl AsFd for PidFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
