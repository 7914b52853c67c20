//! The way in which one thread wakes another that sleeps on descriptors.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd;

use crate::fork::CloseOnFork;

/// An eventfd, which is readable from [`Self::raise`] until [`Self::clear`].
pub struct Wakeup(CloseOnFork);

impl Wakeup {
    pub fn new() -> nix::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        CloseOnFork::new(|| EventFd::from_flags(flags).map(Into::into)).map(Self)
    }

    /// Returns whether the descriptor is now readable.
    pub fn raise(&self) -> bool {
        unistd::write(self, &1u64.to_ne_bytes()).is_ok()
    }

    pub fn clear(&self) {
        let _ = unistd::read(self, &mut [0; 8]);
    }
}

impl AsFd for Wakeup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
