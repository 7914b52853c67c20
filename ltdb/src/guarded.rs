//! A mapping that outlives the truncation of its file.
//!
//! Another process can cut a file short at any moment, so no check before an access can prevent
//! SIGBUS. A handler therefore puts a private page of zeroes in place of a lost one, and marks the
//! mapping. A SIGBUS at any other address goes to the handler that was there before.

#![allow(unsafe_code)]

use std::fs::File;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, compiler_fence};
use std::{io, ptr};

use nix::errno::Errno;
use nix::libc::{self, c_int, c_void, siginfo_t};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::mapping::Mapping;

/// The length of a writable mapping, and so the limit on a file's size. A mapping never has to move when
/// its file grows, and the part beyond the file's end costs only addresses.
pub const SPAN: usize = 0xffff_0000;

/// How many files a process can have mapped.
const MAX_MAPPINGS: usize = 1024;

struct Slot {
    /// The mapping's address, or 0 while the slot is vacant.
    start: AtomicUsize,
    len: AtomicUsize,
    has_lost_pages: AtomicBool,
}

static SLOTS: [Slot; MAX_MAPPINGS] = [const {
    Slot {
        start: AtomicUsize::new(0),
        len: AtomicUsize::new(0),
        has_lost_pages: AtomicBool::new(false),
    }
}; MAX_MAPPINGS];
static EARLIER_ACTION: OnceLock<nix::Result<SigAction>> = OnceLock::new();

pub fn page_size() -> usize {
    // SAFETY: the call only returns a number that the C library has kept since the program began.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

extern "C" fn handle_bus_error(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`. Its address is only used as a number.
    let (address, is_fault) = unsafe { ((*info).si_addr() as usize, (*info).si_code > 0) };
    let covers = |slot: &&Slot| {
        let start = slot.start.load(SeqCst);
        is_fault && start != 0 && address.wrapping_sub(start) < slot.len.load(SeqCst)
    };
    if let Some(slot) = SLOTS.iter().find(covers) {
        slot.has_lost_pages.store(true, SeqCst);
        let page = (address & !(page_size() - 1)) as *mut c_void;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the page is part of a `Guarded`, which the interrupted code has borrowed, and
        // whose contents may change at any time anyway.
        if unsafe { libc::mmap(page, page_size(), access, flags, -1, 0) } == page {
            return;
        }
    }
    match EARLIER_ACTION.get().and_then(|action| action.ok()).map(|action| action.handler()) {
        Some(SigHandler::SigAction(earlier)) => earlier(signal, info, context),
        Some(SigHandler::Handler(earlier)) => earlier(signal),
        // SAFETY: both calls are allowed in a signal handler. They end the process.
        _ => unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        },
    }
}

/// A shared mapping, any byte of which may be touched.
pub struct Guarded {
    mapping: Mapping,
    slot: &'static Slot,
}

impl Guarded {
    /// Maps [`SPAN`] bytes, to read and to write.
    pub fn new(file: &File) -> io::Result<Self> {
        Self::map(file, SPAN, true)
    }

    /// Maps `len` bytes, which must be used only through [`Self::mapping`].
    pub fn read_only(file: &File, len: usize) -> io::Result<Self> {
        Self::map(file, len, false)
    }

    fn map(file: &File, len: usize, writable: bool) -> io::Result<Self> {
        (*EARLIER_ACTION.get_or_init(|| {
            let handler = SigHandler::SigAction(handle_bus_error);
            let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
            // SAFETY: the handler takes no lock and allocates nothing.
            unsafe { sigaction(Signal::SIGBUS, &action) }
        }))?;
        let mapping = Mapping::new(file, len, writable)?;
        let start = mapping.start().as_ptr() as usize;
        let claim = |slot: &&Slot| slot.start.compare_exchange(0, start, SeqCst, SeqCst).is_ok();
        let slot = SLOTS.iter().find(claim).ok_or(Errno::EMFILE)?;
        slot.has_lost_pages.store(false, SeqCst);
        slot.len.store(len, SeqCst);
        Ok(Self { mapping, slot })
    }

    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    /// Whether any access so far has met a page that the file no longer has.
    pub fn has_lost_pages(&self) -> bool {
        // The handler runs inside an access, so the compiler must not move one past this check.
        compiler_fence(SeqCst);
        self.slot.has_lost_pages.load(SeqCst)
    }

    fn address(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.mapping.size() && len <= self.mapping.size() - offset);
        self.mapping.start().as_ptr().cast::<u8>().wrapping_add(offset)
    }

    pub fn word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset.is_multiple_of(4));
        // SAFETY: the address is aligned and inside the mapping, which lives as long as `self`.
        unsafe { AtomicU32::from_ptr(self.address(offset, 4).cast()) }
    }

    pub fn byte(&self, offset: usize) -> &AtomicU8 {
        // SAFETY: the address is inside the mapping, which lives as long as `self`.
        unsafe { AtomicU8::from_ptr(self.address(offset, 1)) }
    }

    pub fn pointer(&self, offset: usize) -> &AtomicUsize {
        assert!(offset.is_multiple_of(size_of::<usize>()));
        // SAFETY: the address is aligned and inside the mapping, which lives as long as `self`.
        unsafe { AtomicUsize::from_ptr(self.address(offset, size_of::<usize>()).cast()) }
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.mapping.copy(offset, into);
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.address(offset, bytes.len());
        // SAFETY: the target is inside the mapping, to whose bytes no plain reference exists.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) }
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        self.slot.len.store(0, SeqCst);
        self.slot.start.store(0, SeqCst);
    }
}
