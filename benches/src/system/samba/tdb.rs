//! The few calls of libtdb that a client needs. It is loaded at run time, so the build needs none.

#![expect(unsafe_code, reason = "libtdb is a C library")]

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr::NonNull;

use anyhow::{Context, Result, ensure};
use libloading::Library;

const CLEAR_IF_FIRST: u32 = 1;
const MUTEX_LOCKING: u32 = 4096;
const REPLACE: c_int = 1;

#[repr(C)]
struct Data(*const u8, usize);

type Handle = NonNull<c_void>;
type Open = unsafe extern "C" fn(*const c_char, c_int, c_int, c_int, c_uint) -> Option<Handle>;
type Parser = unsafe extern "C" fn(Data, Data, *mut Vec<u8>) -> c_int;

/// An open tdb, which stays open until the process ends.
pub struct Tdb {
    handle: Handle,
    lock: unsafe extern "C" fn(Handle, Data) -> c_int,
    unlock: unsafe extern "C" fn(Handle, Data) -> c_int,
    parse: unsafe extern "C" fn(Handle, Data, Parser, *mut Vec<u8>) -> c_int,
    store: unsafe extern "C" fn(Handle, Data, Data, c_int) -> c_int,
    _library: Library,
}

fn data(bytes: &[u8]) -> Data {
    Data(bytes.as_ptr(), bytes.len())
}

impl Tdb {
    /// Opens a daemon's database, given the flags that the daemon opened it with.
    pub fn open(path: &CStr, flags: u32) -> Result<Self> {
        ensure!(flags & MUTEX_LOCKING != 0, "Samba's CTDB runs without its fast mutex locking");
        let flags = (flags & !CLEAR_IF_FIRST) as c_int;
        // SAFETY: each type is that function's in tdb.h, which the soname fixes. The pointers are
        // kept beside the library, and so never outlive it.
        unsafe {
            let library = Library::new("libtdb.so.1").context("install the package libtdb1")?;
            let open = *library.get::<Open>(b"tdb_open")?;
            Ok(Self {
                handle: open(path.as_ptr(), 0, flags, nix::libc::O_RDWR, 0)
                    .with_context(|| format!("cannot open {path:?}"))?,
                lock: *library.get(b"tdb_chainlock")?,
                unlock: *library.get(b"tdb_chainunlock")?,
                parse: *library.get(b"tdb_parse_record")?,
                store: *library.get(b"tdb_store")?,
                _library: library,
            })
        }
    }

    #[inline]
    pub fn lock(&mut self, key: &[u8]) -> Result<()> {
        // SAFETY: the handle is open, and the key is only read, during the call.
        ensure!(unsafe { (self.lock)(self.handle, data(key)) } == 0, "tdb cannot lock a record");
        Ok(())
    }

    #[inline]
    pub fn unlock(&mut self, key: &[u8]) -> Result<()> {
        // SAFETY: as in `lock`. To unlock what is not locked is an error that libtdb reports.
        ensure!(unsafe { (self.unlock)(self.handle, data(key)) } == 0, "tdb cannot unlock");
        Ok(())
    }

    /// Copies a record into `record`, which is left empty if there is none.
    #[inline]
    pub fn fetch(&mut self, key: &[u8], record: &mut Vec<u8>) {
        unsafe extern "C" fn copy(_: Data, Data(start, len): Data, to: *mut Vec<u8>) -> c_int {
            if len > 0 {
                // SAFETY: libtdb lends `len` bytes, and `to` is what `fetch` borrows exclusively.
                unsafe { (*to).extend_from_slice(std::slice::from_raw_parts(start, len)) };
            }
            0
        }
        record.clear();
        // SAFETY: as in `lock`, and `copy` is called only before this returns.
        unsafe { (self.parse)(self.handle, data(key), copy, record) };
    }

    #[inline]
    pub fn store(&mut self, key: &[u8], record: &[u8]) -> Result<()> {
        // SAFETY: as in `lock`, for the record too.
        let status = unsafe { (self.store)(self.handle, data(key), data(record), REPLACE) };
        ensure!(status == 0, "tdb cannot store a record");
        Ok(())
    }
}
