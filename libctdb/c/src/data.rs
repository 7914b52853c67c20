//! Bytes, strings and handles on their way across the boundary.

use std::ffi::{CStr, c_char, c_void};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::time::Duration;

use libctdb::{Error, Result};

/// As a timeout: the longest that there is, which is 49 days.
#[allow(dead_code, reason = "it is for the header")]
pub const CTDB_FOREVER: u32 = 0xffff_ffff;

/// Some bytes that belong to somebody else. `ptr` may be NULL if `len` is 0.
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

    #[inline]
    pub fn get(self, name: &str) -> Result<&'a [u8]> {
        match self.len {
            0 => Ok(&[]),
            _ if self.ptr.is_null() => Err(null(name)),
            len if isize::try_from(len).is_err() => {
                Err(Error::TooLarge(format!("`{name}` has a length of {len}: was it negative?")))
            }
            // SAFETY: it was made from a slice, or C vouches for `len` bytes during its call.
            len => Ok(unsafe { std::slice::from_raw_parts(self.ptr.cast(), len) }),
        }
    }
}

/// The bytes of a string, without its terminator. It copies nothing. NULL gives no bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_string<'a>(string: *const c_char) -> ctdb_data<'a> {
    // SAFETY: C vouches for the string.
    ctdb_data::new(unsafe { c_string(string) }.unwrap_or_default())
}

/// # Safety
///
/// `string` is NULL, or is terminated and stays as it is for `'a`.
pub unsafe fn c_string<'a>(string: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: as the caller promises.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_bytes())
}

#[inline]
pub fn need<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| null(name))
}

/// Gives C the handle that `make` makes, or NULL.
#[inline]
pub fn give<T>(
    out: Option<&mut MaybeUninit<Option<Box<T>>>>,
    make: impl FnOnce() -> Result<Box<T>>,
) -> Result<()> {
    let out = need(out, "out")?.write(None);
    *out = Some(make()?);
    Ok(())
}

/// Gives C the value if there is one, and says whether there is.
#[inline]
pub fn offer<T>(value: Option<T>, out: Option<&mut MaybeUninit<T>>) -> bool {
    value.map(|value| out.map(|out| out.write(value))).is_some()
}

pub fn ms(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

#[cold]
fn null(name: &str) -> Error {
    Error::Invalid(format!("`{name}` is NULL"))
}
