//! Converts bytes, strings, pointers and handles between their C and Rust forms.

use std::ffi::{CStr, c_char, c_void};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::time::Duration;

use libctdb::{Error, Result};

/// The longest possible timeout in milliseconds, which is about 49 days.
#[allow(dead_code, reason = "only C programs use it")]
pub const CTDB_FOREVER: u32 = 0xffff_ffff;

/// A borrowed range of bytes, which this struct does not own. `ptr` may be NULL if `len` is 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ctdb_data<'a> {
    ptr: *const c_void,
    len: usize,
    borrow: PhantomData<&'a [u8]>,
}

impl Default for ctdb_data<'_> {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl<'a> ctdb_data<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { ptr: bytes.as_ptr().cast(), len: bytes.len(), borrow: PhantomData }
    }

    /// Checks the range and borrows it. `name` is the argument's name, for the error message.
    #[inline]
    pub fn get(self, name: &str) -> Result<&'a [u8]> {
        match self.len {
            0 => Ok(&[]),
            _ if self.ptr.is_null() => Err(null(name)),
            len if isize::try_from(len).is_err() => {
                Err(Error::TooLarge(format!("`{name}` has a length of {len}: was it negative?")))
            }
            // SAFETY: `self` was made from a slice, or C lends `len` bytes for the whole call.
            len => Ok(unsafe { std::slice::from_raw_parts(self.ptr.cast(), len) }),
        }
    }
}

/// A callback's `private_data`, in a form that can cross threads. Rust never dereferences it.
pub struct PrivateData(usize);

impl PrivateData {
    pub fn new(pointer: *mut c_void) -> Self {
        Self(pointer.expose_provenance())
    }

    pub fn get(&self) -> *mut c_void {
        std::ptr::with_exposed_provenance_mut(self.0)
    }
}

/// Returns the bytes of a string, without its terminator and without copying. NULL gives no bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_string<'a>(string: *const c_char) -> ctdb_data<'a> {
    // SAFETY: C passes NULL or a valid string.
    ctdb_data::new(unsafe { c_string(string) }.unwrap_or_default())
}

/// # Safety
///
/// `string` is NULL, or is NUL-terminated and stays unchanged for `'a`.
pub unsafe fn c_string<'a>(string: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller guarantees a valid string, and this one is not NULL.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_bytes())
}

/// Unwraps a pointer argument, or fails with an error that names it.
#[inline]
pub fn non_null<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| null(name))
}

/// Writes the handle that `make` returns to `*out`, or NULL if `make` fails.
#[inline]
pub fn return_handle<T>(
    out: Option<&mut MaybeUninit<Option<Box<T>>>>,
    make: impl FnOnce() -> Result<Box<T>>,
) -> Result<()> {
    let out = non_null(out, "out")?.write(None);
    *out = Some(make()?);
    Ok(())
}

/// Returns whether there is a value, and writes it to `*out` unless `out` is NULL.
#[inline]
pub fn return_if_some<T>(value: Option<T>, out: Option<&mut MaybeUninit<T>>) -> bool {
    value.map(|value| out.map(|out| out.write(value))).is_some()
}

pub fn ms(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

#[cold]
fn null(name: &str) -> Error {
    Error::Invalid(format!("`{name}` is NULL"))
}
