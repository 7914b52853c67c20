//! Sets a file's POSIX access control list.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc;

/// Lets `users`, in ascending order, read a file.
pub fn allow_reading(file: &File, users: &[u32]) -> io::Result<()> {
    // The kernel's `posix_acl_xattr` layout: a version, and then tag, permissions and id.
    // The tags are 1 for the owner, 2 for a user, 4 for the group, 0x10 for the mask, 0x20 for others.
    const NO_ID: u32 = u32::MAX;
    let named = users.iter().map(|&user| (0x02, 4, user));
    let rest = [(0x04, 0, NO_ID), (0x10, 4, NO_ID), (0x20, 0, NO_ID)];
    let mut list = 2u32.to_le_bytes().to_vec();
    for (tag, permissions, id) in [(0x01u16, 6u16, NO_ID)].into_iter().chain(named).chain(rest) {
        list.extend(
            [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat(),
        );
    }
    let (name, value) = (c"system.posix_acl_access".as_ptr(), list.as_ptr().cast());
    // SAFETY: the name ends in a NUL, and the value is as long as stated.
    Errno::result(unsafe { libc::fsetxattr(file.as_raw_fd(), name, value, list.len(), 0) })?;
    Ok(())
}
