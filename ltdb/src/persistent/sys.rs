//! Mappings of files that another process changes, and access lists.

#![allow(unsafe_code)]

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::{io, slice};

use nix::errno::Errno;
use nix::libc::{self, c_void};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// A shared mapping. Touching a part that lies beyond the file's end raises SIGBUS.
pub struct Map {
    start: NonNull<c_void>,
    len: usize,
}

// SAFETY: the memory is only copied from, or used through atomics.
unsafe impl Send for Map {}
// SAFETY: as above.
unsafe impl Sync for Map {}

impl Map {
    pub fn new(file: &File, len: usize, writable: bool) -> io::Result<Self> {
        let write = if writable { ProtFlags::PROT_WRITE } else { ProtFlags::empty() };
        let size = NonZeroUsize::new(len).ok_or(Errno::EINVAL)?;
        // SAFETY: the kernel picks the address, so no other memory is affected.
        let start = unsafe {
            mmap(None, size, ProtFlags::PROT_READ | write, MapFlags::MAP_SHARED, file, 0)
        };
        Ok(Self { start: start?, len })
    }

    /// Copies out bytes that may be changing. The copy may be torn.
    #[inline]
    pub fn copy(&self, offset: usize, into: &mut [u8]) {
        assert!(offset <= self.len && into.len() <= self.len - offset);
        // SAFETY: both ranges are valid, and no reference to the source is made.
        unsafe {
            let source = self.start.cast::<u8>().add(offset);
            ptr::copy_nonoverlapping(source.as_ptr(), into.as_mut_ptr(), into.len());
        }
    }

    /// The mapping as words. In one that is not writable, only relaxed loads are allowed.
    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: it is aligned to a page, lives as long as `self`, and any bits are a value.
        unsafe { slice::from_raw_parts(self.start.cast().as_ptr(), self.len / 8) }
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it is left.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}

/// Lets `users`, in ascending order, read a file.
pub fn allow_reading(file: &File, users: &[u32]) -> io::Result<()> {
    // The kernel's `posix_acl_xattr` layout: a version, and then tag, permissions and id.
    const NOBODY: u32 = u32::MAX;
    let named = users.iter().map(|&user| (0x02, 4, user));
    let rest = [(0x04, 0, NOBODY), (0x10, 4, NOBODY), (0x20, 0, NOBODY)];
    let mut list = 2u32.to_le_bytes().to_vec();
    for (tag, permissions, id) in [(0x01u16, 6u16, NOBODY)].into_iter().chain(named).chain(rest) {
        list.extend(
            [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat(),
        );
    }
    let (name, value) = (c"system.posix_acl_access".as_ptr(), list.as_ptr().cast());
    // SAFETY: the name ends in a NUL, and the value is as long as stated.
    Errno::result(unsafe { libc::fsetxattr(file.as_raw_fd(), name, value, list.len(), 0) })?;
    Ok(())
}
