//! Receives descriptors over a Unix socket.

#![allow(unsafe_code)]

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

/// Receives one packet. Returns its length, and the descriptors that came with it. A process
/// that may open no more files still gets the packet.
pub fn receive_with_descriptors(
    socket: BorrowedFd,
    packet: &mut [u8],
) -> nix::Result<(usize, nix::Result<Vec<OwnedFd>>)> {
    const SCM_MAX_FD: usize = 253;
    let (mut packet, mut room) = ([IoSliceMut::new(packet)], nix::cmsg_space!([RawFd; SCM_MAX_FD]));
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut packet, Some(&mut room), flags)?;
    let own = |part| match part {
        ControlMessageOwned::ScmRights(fds) => {
            // SAFETY: the kernel has just made these descriptors, so nothing else owns them.
            fds.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect()
        }
        _ => Vec::new(),
    };
    Ok((message.bytes, message.cmsgs().map(|parts| parts.flat_map(own).collect())))
}
