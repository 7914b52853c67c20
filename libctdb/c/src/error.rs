//! Turns errors and panics into status codes, and keeps the details of each thread's last error.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use libctdb::{Error, Result};

use crate::data::return_if_some;
use crate::piece::ctdb_piece;

/// How a call ended. Later versions may add errors.
///
/// A call that fails has changed no record, unless the error is CTDB_ERR_OUTCOME_UNKNOWN.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum ctdb_status {
    CTDB_OK = 0,
    /// The operating system, the daemon or the library failed.
    CTDB_ERR_INTERNAL_ERROR = 3,
    /// The node's ramdisk is full, or for a persistent database some node's disk.
    CTDB_ERR_NO_MEMORY = 4,
    /// The record stayed locked, or did not change, for as long as the call could wait.
    CTDB_ERR_TIMEOUT = 5,
    /// The record's lock has expired or was lost.
    CTDB_ERR_NOT_LOCKED = 6,
    /// The condition refused the piece. See ctdb_last_conflict().
    CTDB_ERR_CONFLICT = 7,
    /// This client has no such piece on the record.
    CTDB_ERR_NOT_HELD = 8,
    /// An argument or a setting is wrong.
    CTDB_ERR_INVALID = 9,
    /// The key would exceed 4 KiB, or the record 16 MiB.
    CTDB_ERR_TOO_LARGE = 10,
    /// Neither this client nor the daemon has the condition.
    CTDB_ERR_UNKNOWN_CONDITION = 11,
    /// The operation was withdrawn with ctdb_queue_cancel().
    CTDB_ERR_CANCELLED = 12,
    /// The daemon cannot be reached, or its node does not serve.
    CTDB_ERR_UNAVAILABLE = 13,
    /// A store or delete was interrupted, and may have taken effect.
    CTDB_ERR_OUTCOME_UNKNOWN = 14,
    /// The client has too many operations in flight.
    CTDB_ERR_OVERFLOW = 15,
    /// This process's user lacks the right to make the call.
    CTDB_ERR_DENIED = 16,
    /// A record is not as expected, or a precondition of a transaction does not hold.
    CTDB_ERR_UNMET = 17,
}

use ctdb_status::*;

const MEANINGS: [(ctdb_status, &CStr); 16] = [
    (CTDB_OK, c"success"),
    (CTDB_ERR_INTERNAL_ERROR, c"internal error"),
    (CTDB_ERR_NO_MEMORY, c"the ramdisk or a disk is full"),
    (CTDB_ERR_TIMEOUT, c"timed out"),
    (CTDB_ERR_NOT_LOCKED, c"the lock has expired or was lost"),
    (CTDB_ERR_CONFLICT, c"the condition refused the piece"),
    (CTDB_ERR_NOT_HELD, c"no such piece is held"),
    (CTDB_ERR_INVALID, c"invalid argument"),
    (CTDB_ERR_TOO_LARGE, c"the key or the record is too large"),
    (CTDB_ERR_UNKNOWN_CONDITION, c"the condition is not registered"),
    (CTDB_ERR_CANCELLED, c"cancelled"),
    (CTDB_ERR_UNAVAILABLE, c"the daemon is unavailable"),
    (CTDB_ERR_OUTCOME_UNKNOWN, c"the outcome is unknown"),
    (CTDB_ERR_OVERFLOW, c"too many operations are in flight"),
    (CTDB_ERR_DENIED, c"permission denied"),
    (CTDB_ERR_UNMET, c"a precondition is not met"),
];

thread_local! {
    /// The last error, and its message once somebody has asked for it.
    static LAST: RefCell<Option<(Error, Option<CString>)>> = const { RefCell::new(None) };
}

/// Returns a short description of a ctdb_status. The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_strerror(status: c_int) -> *const c_char {
    let known = MEANINGS.iter().find(|&&(code, _)| code as c_int == status);
    known.map_or(c"unknown status", |&(_, meaning)| meaning).as_ptr()
}

/// Explains this thread's last error, for people. The string lasts until the thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_last_error() -> *const c_char {
    let message = LAST.try_with(|last| {
        let mut last = last.borrow_mut();
        let (error, message) = last.as_mut()?;
        let render = || CString::new(error.to_string().replace('\0', "\\0")).unwrap_or_default();
        Some(message.get_or_insert_with(render).as_ptr())
    });
    message.ok().flatten().unwrap_or(c"no error".as_ptr())
}

/// If this thread's last error was a conflict with a piece, writes that piece to `*out` and returns
/// true. The piece's bytes last until the thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_last_conflict(out: Option<&mut MaybeUninit<ctdb_piece<'_>>>) -> bool {
    let piece = LAST.try_with(|last| {
        // SAFETY: nothing borrows the cell across calls. The header says how long the bytes last.
        let Some((Error::Conflict(conflict), _)) = (unsafe { &*last.as_ptr() }) else {
            return None;
        };
        conflict.piece().map(ctdb_piece::new)
    });
    return_if_some(piece.ok().flatten(), out)
}

/// Runs the body of an exported function, and turns its error or panic into a status.
#[inline]
pub fn status(body: impl FnOnce() -> Result<()>) -> ctdb_status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => CTDB_OK,
        Ok(Err(error)) => fail(error),
        Err(_) => fail(Error::Internal("libctdb panicked: please report this".into())),
    }
}

/// Runs the body of an exported function that frees `handle`.
#[inline]
pub fn free<T>(handle: T) {
    status(|| {
        drop(handle);
        Ok(())
    });
}

/// Makes `error` this thread's last error, and returns its status.
#[cold]
pub fn fail(error: Error) -> ctdb_status {
    let code = match error {
        Error::NoSpace(_) => CTDB_ERR_NO_MEMORY,
        Error::Timeout(_) => CTDB_ERR_TIMEOUT,
        Error::NotLocked => CTDB_ERR_NOT_LOCKED,
        Error::Conflict(_) => CTDB_ERR_CONFLICT,
        Error::NotHeld => CTDB_ERR_NOT_HELD,
        Error::Invalid(_) => CTDB_ERR_INVALID,
        Error::TooLarge(_) => CTDB_ERR_TOO_LARGE,
        Error::UnknownCondition => CTDB_ERR_UNKNOWN_CONDITION,
        Error::Cancelled => CTDB_ERR_CANCELLED,
        Error::Unavailable(_) => CTDB_ERR_UNAVAILABLE,
        Error::OutcomeUnknown(_) => CTDB_ERR_OUTCOME_UNKNOWN,
        Error::Overloaded(_) => CTDB_ERR_OVERFLOW,
        Error::Denied(_) => CTDB_ERR_DENIED,
        Error::Unmet(_) => CTDB_ERR_UNMET,
        _ => CTDB_ERR_INTERNAL_ERROR,
    };
    let _ = LAST.try_with(|last| last.replace(Some((error, None))));
    code
}
