//! Telling a parent's state from a child's, and keeping the parent's sockets out of the child.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard};

use nix::errno::Errno;
use nix::libc;

use crate::lock;

/// How many forks lie between the first user of the library and this process.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// Every [`Private`] descriptor of this process.
static PRIVATE: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// The lock on [`PRIVATE`], which the forking thread carries from one handler to the next.
    /// With no destructor to run, it can be reached even while the thread ends.
    static HELD: Cell<Option<ManuallyDrop<MutexGuard<'static, Vec<RawFd>>>>> =
        const { Cell::new(None) };
}

/// The process that something was made in.
#[derive(Clone, Copy, Debug)]
pub struct Origin(u32);

impl Origin {
    pub fn here() -> Self {
        Self(FORKS.load(Ordering::Relaxed))
    }

    /// False in the child of a later fork.
    #[inline]
    pub fn is_here(self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }
}

/// A descriptor that a fork closes in the child. Otherwise the child would keep the parent's
/// connection open, and so its pieces held.
pub struct Private {
    fd: ManuallyDrop<OwnedFd>,
    origin: Origin,
}

impl Private {
    pub fn new(open: impl FnOnce() -> nix::Result<OwnedFd>) -> nix::Result<Self> {
        watch_forks()?;
        let mut all = lock(&PRIVATE);
        let fd = open()?;
        all.push(fd.as_raw_fd());
        Ok(Self { fd: ManuallyDrop::new(fd), origin: Origin::here() })
    }

    #[inline]
    pub fn is_ours(&self) -> bool {
        self.origin.is_here()
    }
}

impl AsFd for Private {
    fn as_fd(&self) -> BorrowedFd<'_> {
        assert!(self.is_ours(), "a child used a descriptor that its fork had closed");
        self.fd.as_fd()
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        if self.is_ours() {
            let mut all = lock(&PRIVATE);
            all.retain(|&fd| fd != self.fd.as_raw_fd());
            // SAFETY: this is the field's last use, and no fork has closed the descriptor.
            unsafe { ManuallyDrop::drop(&mut self.fd) };
        }
    }
}

/// Registers the handlers. A `Once` would hang in a child that was forked in the middle of it, so
/// racing threads each register them, and the handlers put up with running twice.
fn watch_forks() -> nix::Result<()> {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.load(Ordering::Acquire) {
        // SAFETY: the handlers take no arguments, do not unwind, and last as long as the library.
        match unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) } {
            0 => REGISTERED.store(true, Ordering::Release),
            code => return Err(Errno::from_raw(code)),
        }
    }
    Ok(())
}

extern "C" fn before() {
    HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(lock(&PRIVATE)))));
}

extern "C" fn in_parent() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    let Some(mut all) = HELD.take().map(ManuallyDrop::into_inner) else { return };
    FORKS.fetch_add(1, Ordering::Relaxed);
    for fd in all.drain(..) {
        // SAFETY: its `Private` sees the new count, and so neither uses nor closes it again.
        unsafe { libc::close(fd) };
    }
}
