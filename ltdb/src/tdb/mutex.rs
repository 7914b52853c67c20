//! The mutexes at the start of a shared tdb file.
//!
//! To smbd they are glibc's robust mutexes. We take them by the kernel's rules for robust futexes,
//! which glibc follows too, and not through glibc: it follows pointers that it keeps inside a
//! mutex, so a damaged file could crash the daemon. Nothing here trusts a byte of the file.
//!
//! The kernel frees a dead thread's mutexes by a list, and a thread has only one. So a thread that
//! locks a tdb file gives up glibc's list, and must rely on no other robust mutex.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::{self, MaybeUninit};
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use nix::libc::{self, pthread_mutex_t};
use nix::unistd::gettid;

use super::error::Error;
use super::format::header;
use crate::guarded::Guarded;

pub const LEN: usize = size_of::<pthread_mutex_t>();

/// Where the mutexes are in the file. The first one's holder announces itself in a `short` at
/// `ALL_RECORDS_MODE`, which everybody checks after locking a chain.
pub const ALL_RECORDS: usize = header::LEN as usize;
pub const ALL_RECORDS_MODE: usize = ALL_RECORDS + LEN;
pub const FREE_LIST: usize = ALL_RECORDS_MODE + align_of::<pthread_mutex_t>();

pub const fn of_chain(chain: u32) -> usize {
    FREE_LIST + LEN + LEN * chain as usize
}

/// The parts of a mutex's first word. The kernel clears the holder when that thread dies.
const HOLDER: u32 = (1 << 30) - 1;
const HAS_WAITERS: u32 = 1 << 31;

/// Where a mutex has room for its holder's link to the next mutex that it holds.
const LINK: usize = if cfg!(target_pointer_width = "64") { 32 } else { 20 };

/// The bytes of an unlocked mutex of the kind that libtdb expects.
pub fn unlocked() -> [u8; LEN] {
    let mut attributes = MaybeUninit::uninit();
    let mut mutex = MaybeUninit::<pthread_mutex_t>::zeroed();
    // SAFETY: the attributes are initialised first, and all bytes of the mutex are. With these
    // arguments no call fails or acquires anything.
    unsafe {
        let attributes = attributes.as_mut_ptr();
        libc::pthread_mutexattr_init(attributes);
        libc::pthread_mutexattr_settype(attributes, libc::PTHREAD_MUTEX_ERRORCHECK);
        libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(mutex.as_mut_ptr(), attributes);
        mem::transmute_copy(&mutex)
    }
}

/// The kernel's `robust_list_head`.
#[repr(C)]
struct ListHead {
    first: AtomicUsize,
    from_link_to_word: isize,
    /// The link of a mutex that is being locked or unlocked.
    pending: AtomicUsize,
}

thread_local! {
    static HEAD: ListHead = const {
        ListHead {
            first: AtomicUsize::new(0),
            from_link_to_word: -(LINK as isize),
            pending: AtomicUsize::new(0),
        }
    };
    /// This thread's id, or 0 until the kernel has its list.
    static THREAD: Cell<u32> = const { Cell::new(0) };
    /// The addresses of the list's links, from last to first. The links in the file are only written.
    static LINKS: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

fn address<T>(value: &T) -> usize {
    ptr::from_ref(value) as usize
}

/// Returns this thread's id. The first call gives the kernel the list.
fn register(head: &ListHead) -> u32 {
    if THREAD.get() == 0 {
        head.first.store(address(head), SeqCst);
        // SAFETY: the head has the kernel's layout, and lasts until the thread has ended.
        unsafe { libc::syscall(libc::SYS_set_robust_list, address(head), size_of::<ListHead>()) };
        THREAD.set(gettid().as_raw() as u32);
    }
    THREAD.get()
}

fn check_unheld(word: u32) -> Result<(), Error> {
    match word & HOLDER {
        0 => Ok(()),
        holder => Err(Error::Busy { holder }),
    }
}

/// Fails if the mutex is held. Otherwise its next holder sees all that this thread has written.
pub fn pass(mapping: &Guarded, offset: usize) -> Result<(), Error> {
    check_unheld(mapping.word(offset).fetch_add(0, AcqRel))
}

/// A locked mutex. It stays with its thread, and must be dropped rather than forgotten.
pub struct Held<'a> {
    word: &'a AtomicU32,
    link: &'a AtomicUsize,
    _not_send: PhantomData<*const ()>,
}

/// Takes a mutex that is free, or whose holder has died.
pub fn try_lock(mapping: &Guarded, offset: usize) -> Result<Held<'_>, Error> {
    let (word, link) = (mapping.word(offset), mapping.pointer(offset + LINK));
    let seen = word.load(Relaxed);
    check_unheld(seen)?;
    HEAD.with(|head| {
        let ours = register(head) | (seen & HAS_WAITERS);
        head.pending.store(address(link), Release);
        let taken = word.compare_exchange(seen, ours, AcqRel, Acquire);
        if taken.is_ok() {
            link.store(head.first.load(Relaxed), Release);
            head.first.store(address(link), Release);
            LINKS.with_borrow_mut(|links| links.push(address(link)));
        }
        head.pending.store(0, Release);
        taken.map_err(|now| Error::Busy { holder: now & HOLDER })
    })?;
    Ok(Held { word, link, _not_send: PhantomData })
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        HEAD.with(|head| {
            head.pending.store(address(self.link), Release);
            LINKS.with_borrow_mut(|links| {
                let index = links.iter().rposition(|&link| link == address(self.link));
                let index = index.expect("a held mutex is in its thread's list");
                links.remove(index);
                let next = links[..index].last().copied().unwrap_or(address(head));
                let previous = links.get(index).copied().unwrap_or(address(&head.first));
                // SAFETY: this is the head, or the link of a `Held`, which borrows its mapping.
                unsafe { AtomicUsize::from_ptr(previous as *mut usize) }.store(next, Release);
            });
            if self.word.swap(0, AcqRel) & HAS_WAITERS != 0 {
                // SAFETY: waking a waiter changes no memory.
                unsafe { libc::syscall(libc::SYS_futex, self.word.as_ptr(), libc::FUTEX_WAKE, 1) };
            }
            head.pending.store(0, Release);
        });
    }
}
