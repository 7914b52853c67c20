//! Detects a `fork`, and closes the parent's sockets in the child.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard};

use nix::errno::Errno;
use nix::libc;

use crate::sync::lock;

/// How many forks separate this process from the ancestor that first used the library.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// Every [`CloseOnFork`] descriptor of this process.
static DESCRIPTORS: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// The lock on [`DESCRIPTORS`], which the forking thread carries from one handler to the next.
    /// The cell has no destructor, so it stays usable even while the thread is exiting.
    static HELD: Cell<Option<ManuallyDrop<MutexGuard<'static, Vec<RawFd>>>>> =
        const { Cell::new(None) };
}

/// Identifies the process in which a value was made. Checking it takes no system call.
#[derive(Clone, Copy, Debug)]
pub struct ProcessTag(u32);

impl Default for ProcessTag {
    /// The tag of the current process.
    fn default() -> Self {
        Self(FORKS.load(Ordering::Relaxed))
    }
}

impl ProcessTag {
    /// Whether the tag was made in this process, and not inherited through a fork.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }
}

/// A descriptor that a fork closes in the child. Otherwise the child would keep the parent's
/// connection open, and so its pieces held.
pub struct CloseOnFork {
    fd: ManuallyDrop<OwnedFd>,
    process: ProcessTag,
}

impl CloseOnFork {
    /// Runs `open` while forks are held off, so that no child gets the descriptor unregistered.
    pub fn new(open: impl FnOnce() -> nix::Result<OwnedFd>) -> nix::Result<Self> {
        register_fork_handlers()?;
        let mut all = lock(&DESCRIPTORS);
        let fd = open()?;
        all.push(fd.as_raw_fd());
        Ok(Self { fd: ManuallyDrop::new(fd), process: ProcessTag::default() })
    }

    /// False in the child of a fork, where the descriptor is closed.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.process.is_current()
    }
}

impl AsFd for CloseOnFork {
    fn as_fd(&self) -> BorrowedFd<'_> {
        assert!(self.is_ours(), "a child used a descriptor that its fork had closed");
        self.fd.as_fd()
    }
}

impl Drop for CloseOnFork {
    fn drop(&mut self) {
        if self.is_ours() {
            let mut all = lock(&DESCRIPTORS);
            all.retain(|&fd| fd != self.fd.as_raw_fd());
            // SAFETY: this is the field's last use, and no fork has closed the descriptor.
            unsafe { ManuallyDrop::drop(&mut self.fd) };
        }
    }
}

/// Registers the fork handlers. A `Once` would hang in a child that was forked in the middle of it,
/// so racing threads each register them, and the handlers tolerate running twice.
fn register_fork_handlers() -> nix::Result<()> {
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
    HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(lock(&DESCRIPTORS)))));
}

extern "C" fn in_parent() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    let Some(mut all) = HELD.take().map(ManuallyDrop::into_inner) else { return };
    FORKS.fetch_add(1, Ordering::Relaxed);
    for fd in all.drain(..) {
        // SAFETY: the descriptor's `CloseOnFork` sees the new count, and never uses or closes it.
        unsafe { libc::close(fd) };
    }
}
