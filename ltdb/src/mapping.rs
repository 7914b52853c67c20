//! Memory mappings of files that several processes share.

#![allow(unsafe_code)]

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::{io, slice};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc::c_void;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

/// A shared mapping. Touching a part that lies beyond the file's end raises SIGBUS.
pub struct Mapping {
    start: NonNull<c_void>,
    len: usize,
}

// SAFETY: the safe methods only copy from the memory, or use it through atomics.
unsafe impl Send for Mapping {}
// SAFETY: the same reason as for `Send` holds.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the first `len` bytes of `file`.
    pub fn new(file: &File, len: usize, writable: bool) -> io::Result<Self> {
        let write = if writable { ProtFlags::PROT_WRITE } else { ProtFlags::empty() };
        let size = NonZeroUsize::new(len).ok_or(Errno::EINVAL)?;
        // SAFETY: the kernel picks the address, so no other memory is affected.
        let start = unsafe {
            mmap(None, size, ProtFlags::PROT_READ | write, MapFlags::MAP_SHARED, file, 0)
        };
        Ok(Self { start: start?, len })
    }

    /// Leaves the mapping out of the child of a fork, which must then neither use nor drop it.
    pub(crate) fn keep_from_children(self) -> io::Result<Self> {
        // SAFETY: the range is this mapping, and the advice changes nothing in this process.
        unsafe { madvise(self.start, self.len, MmapAdvise::MADV_DONTFORK) }?;
        Ok(self)
    }

    /// The address of the first byte.
    #[inline]
    pub fn start(&self) -> NonNull<c_void> {
        self.start
    }

    /// How many bytes are mapped.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.len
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
        // SAFETY: the mapping is aligned to a page and lives as long as `self`, and any bits are a
        // valid `u64`.
        unsafe { slice::from_raw_parts(self.start.cast().as_ptr(), self.len / 8) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it is left.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}

/// Frees the memory or disk space behind part of a file, even if processes still map it. Unlike
/// truncation, this raises no SIGBUS in them.
pub fn punch_hole(file: impl AsFd, offset: usize, len: usize) {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    // Where holes cannot be punched, the space comes back when the last mapping goes.
    let _ = fallocate(file, flags, offset as _, len as _);
}

/// Whether the kernel fills this process's new mappings at once, as after `mlockall(MCL_FUTURE)`.
pub fn new_mappings_are_filled() -> bool {
    let (size, mut resident) = (NonZeroUsize::MIN, 0u8);
    // SAFETY: the kernel picks the address of one new page, which only these calls use. `mincore`
    // writes one byte for it.
    unsafe {
        let page = mmap_anonymous(None, size, ProtFlags::PROT_READ, MapFlags::MAP_PRIVATE);
        if let Ok(page) = page {
            nix::libc::mincore(page.as_ptr(), size.get(), &raw mut resident);
            let _ = munmap(page, size.get());
        }
    }
    resident & 1 == 1
}
