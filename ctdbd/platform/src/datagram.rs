//! Receives from a named Unix datagram socket, with what the kernel knows of each sender.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::{mem, ptr};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{SockaddrLike, UnixAddr, setsockopt, sockopt};

use crate::sys::PidFd;

/// Linux has had these since 6.5, and the `libc` crate lacks them.
const SO_PASSPIDFD: libc::c_int = 76;
const SCM_PIDFD: libc::c_int = 4;
/// Linux has had this since 6.16.
const SO_PASSRIGHTS: libc::c_int = 83;

/// Where a datagram comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sender {
    /// What its socket is bound to, if anything.
    pub address: Option<UnixAddr>,
    /// Its process, or 0 for one outside our pid namespace.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Its primary group.
    pub gid: u32,
}

/// A datagram that has been received.
pub struct Datagram {
    /// Its whole length, even if the buffer took only a part.
    pub length: usize,
    /// Who has sent it.
    pub sender: Sender,
    /// The sender's pidfd, if the kernel passes those.
    pidfd: Option<nix::Result<PidFd>>,
}

impl Datagram {
    /// Has the kernel name the sender of each datagram that `socket` receives. It is also to
    /// refuse descriptors, since closing a file of a network filesystem can wait for its server.
    pub fn ask_for_senders(socket: impl AsFd) -> nix::Result<()> {
        let fd = socket.as_fd().as_raw_fd();
        for (option, value) in [(SO_PASSPIDFD, 1 as libc::c_int), (SO_PASSRIGHTS, 0)] {
            let (size, value) = (size_of_val(&value) as _, ptr::from_ref(&value).cast());
            // SAFETY: the kernel reads one `int`. An older one refuses, which `Self` copes with.
            unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, option, value, size) };
        }
        setsockopt(&socket, sockopt::PassCred, &true)
    }

    /// Takes the next datagram, without waiting. Descriptors that its sender has passed are closed.
    pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> nix::Result<Self> {
        // This has room for the credentials, a pidfd, and the 253 descriptors that Linux allows.
        let mut control = [0u64; 160];
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: both are integers and raw pointers, for which zero is valid.
        let (mut header, mut name): (libc::msghdr, libc::sockaddr_un) = unsafe { mem::zeroed() };
        (header.msg_name, header.msg_namelen) = ((&raw mut name).cast(), size_of_val(&name) as _);
        (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let flags = libc::MSG_DONTWAIT | libc::MSG_TRUNC | libc::MSG_CMSG_CLOEXEC;
        // SAFETY: the header points at buffers that outlive the call, with their true sizes.
        let length = unsafe { libc::recvmsg(socket.as_fd().as_raw_fd(), &mut header, flags) };
        let length = Errno::result(length)? as usize;

        let (mut credentials, mut pidfd) = (None::<libc::ucred>, None);
        // SAFETY: the kernel has filled `control` with whole messages, whose types say what their
        // data is. Their descriptors are new, so nothing else owns them.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&header);
            while let Some(message) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                let length: usize = message.cmsg_len as _;
                let count = (length - libc::CMSG_LEN(0) as usize) / size_of::<RawFd>();
                let mut fds =
                    (0..count).map(|index| match data.cast::<RawFd>().add(index).read() {
                        error @ ..0 => Err(Errno::from_raw(-error)),
                        fd => Ok(OwnedFd::from_raw_fd(fd)),
                    });
                match message.cmsg_type {
                    libc::SCM_CREDENTIALS => credentials = Some(data.cast::<libc::ucred>().read()),
                    libc::SCM_RIGHTS => fds.for_each(drop),
                    SCM_PIDFD => pidfd = fds.next().map(|fd| fd.map(PidFd::from)),
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&header, next);
            }
        }
        let libc::ucred { pid, uid, gid } = credentials.ok_or(Errno::EBADMSG)?;
        let size = Some(header.msg_namelen).filter(|&size| size > 2);
        // SAFETY: `name` is initialised, and a size beyond it is refused.
        let address =
            size.and_then(|_| unsafe { UnixAddr::from_raw((&raw const name).cast(), size) });
        Ok(Self { length, sender: Sender { address, pid: pid as u32, uid, gid }, pidfd })
    }

    /// The process that has sent the datagram. Before Linux 6.5 that is found by its pid.
    pub fn pidfd(self) -> nix::Result<PidFd> {
        match self.pidfd {
            None if self.sender.pid == 0 => Err(Errno::ENOSYS),
            None => PidFd::open(self.sender.pid),
            Some(Err(Errno::EINVAL)) => Err(Errno::ESRCH),
            Some(passed) => passed,
        }
    }
}
