//! A shard's LMDB environment and its transactions, and what we assume of LMDB's behaviour.
//!
//! A commit takes longer than a whole operation should. So LMDB is the index and the allocator, and
//! an entry that keeps its size is changed where it lies, outside any transaction. That rests on
//! these facts about LMDB 0.9, opened with `WRITE_MAP` and `NO_LOCK`:
//!
//! 1. A look-up returns pointers into the one shared, writable map. They stay right until a write
//!    transaction changes something. LMDB keeps no checksum or other copy of the data.
//! 2. Pages are laid out as [`crate::lmdb_page`] says. Every page starts with its own number, which
//!    gives away where the map starts.
//! 3. Storing an entry moves no other leaf than the one in which its key belongs. Deleting may.
//! 4. A transaction starts from the newer of the two meta pages, and carries nothing over from the
//!    one before. So processes can take turns to write, under a lock of ours.
//! 5. A write transaction touches no page of the state that it started from, and writes its id to
//!    the meta page last. So a writer that is killed has committed all or nothing, and that state
//!    can be read while one more transaction runs.
//! 6. New pages come from the free list, or else from just after the last page in use.
//! 7. Opening an environment again sets the file to the length that it already has, and closing it
//!    touches nothing that is shared.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::path::Path;
use std::ptr::{self, null_mut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8};
use std::{io, mem, slice};

use lmdb::{Environment, EnvironmentFlags};
use lmdb_sys as ffi;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::error::Error;
use crate::lmdb_page::{NodeHeader, PageHeader};

/// Every map size is a multiple of this, and so of any system's page size.
const MAP_UNIT: usize = 64 << 10;

/// A range of bytes, by its offset in the map. It means the same in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub offset: usize,
    pub len: usize,
}

/// The size of the environment at its last commit.
#[derive(Clone, Copy, Debug)]
pub struct EnvStats {
    /// LMDB's count of the entries. `Epoch::entries` adds those that LMDB does not know of.
    pub entries: usize,
    /// The offset of the end of the last page that was ever used.
    pub end: usize,
    /// The size of the pages that the tree has now.
    pub tree_bytes: usize,
    /// The most bytes that one change can take beside its own data: on each level of the tree a
    /// copy of its page, a copy of a neighbour, and a split.
    pub change_cost: usize,
}

/// An open LMDB environment.
pub struct Env {
    lmdb: Environment,
    dbi: ffi::MDB_dbi,
    fd: RawFd,
    /// Where the map starts. Null until a look-up has found something.
    base: AtomicPtr<u8>,
    pub size: usize,
    pub page_size: usize,
}

impl Env {
    /// Opens the environment in `file`, or starts one if the file is empty.
    pub fn open(file: &File, path: &Path, size: usize) -> Result<Arc<Self>, Error> {
        let (mut major, mut minor) = (0, 0);
        // SAFETY: each pointer is valid or null, as the function allows.
        unsafe { ffi::mdb_version(&mut major, &mut minor, null_mut()) };
        if (major, minor) != (0, 9) {
            return Err(Error::Lmdb(major, minor));
        }
        let failed = |error| Error::io("open", path)(io::Error::other(error));
        let flags = EnvironmentFlags::WRITE_MAP
            | EnvironmentFlags::NO_SYNC
            | EnvironmentFlags::NO_LOCK
            | EnvironmentFlags::NO_SUB_DIR;
        // Given the file's path, LMDB would follow a link, or create a file that has just been
        // retired.
        let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
        let size = size / MAP_UNIT * MAP_UNIT;
        let env =
            Environment::new().set_flags(flags).set_map_size(size).open(by_descriptor.as_ref());
        let env = env.map_err(failed)?;
        let dbi = env.open_db(None).map_err(failed)?.dbi();
        let page_size = env.stat().map_err(failed)?.page_size() as usize;
        let mut fd = -1;
        // SAFETY: the environment is open.
        check(unsafe { ffi::mdb_env_get_fd(env.env(), &mut fd) });
        let env = Self { lmdb: env, dbi, fd, base: AtomicPtr::default(), size, page_size };
        fcntl(env.file(), FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))
            .map_err(Error::io("open", path))?;
        Ok(Arc::new(env))
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open as long as the environment.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }

    pub fn stats(&self) -> EnvStats {
        let stat = self.lmdb.stat().expect("an open environment has statistics");
        let info = self.lmdb.info().expect("an open environment has statistics");
        let tree_bytes = stat.branch_pages() + stat.leaf_pages() + stat.overflow_pages();
        EnvStats {
            entries: stat.entries(),
            end: (info.last_pgno() + 1) * self.page_size,
            tree_bytes: tree_bytes * self.page_size,
            change_cost: 3 * (stat.depth() as usize + 1) * self.page_size,
        }
    }

    /// Whether this process knows where the map starts, which it must to use a [`Region`]. It
    /// learns that from its first successful look-up.
    #[inline]
    pub fn is_base_known(&self) -> bool {
        !self.base.load(Relaxed).is_null()
    }

    /// The address of `region`, which must be inside the map.
    #[inline(always)]
    pub fn address(&self, region: Region) -> *mut u8 {
        let base = self.base.load(Relaxed);
        let inside = region.offset <= self.size && region.len <= self.size - region.offset;
        assert!(!base.is_null() && inside, "the LTDB is damaged: a record lies outside its file");
        base.wrapping_add(region.offset)
    }

    /// The bytes in `region`.
    ///
    /// # Safety
    ///
    /// Nobody changes them while they are borrowed.
    #[inline(always)]
    pub unsafe fn bytes(&self, region: Region) -> &[u8] {
        // SAFETY: `address` keeps the region inside the map, and the caller guarantees the rest.
        unsafe { slice::from_raw_parts(self.address(region), region.len) }
    }

    /// The bytes in `region`, to change.
    ///
    /// # Safety
    ///
    /// They are part of an entry, and nobody else uses them while they are borrowed.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn bytes_mut(&self, region: Region) -> &mut [u8] {
        // SAFETY: `address` keeps the region inside the map, and the caller guarantees the rest.
        unsafe { slice::from_raw_parts_mut(self.address(region), region.len) }
    }

    /// Copies out bytes that another process may be changing. The copy may be torn.
    pub fn copy_racy(&self, region: Region, buffer: &mut Vec<u8>) {
        buffer.resize(region.len, 0);
        // SAFETY: both ranges are valid, and no reference to the source is made.
        unsafe { ptr::copy_nonoverlapping(self.address(region), buffer.as_mut_ptr(), region.len) };
    }

    /// The latch of the entry at `offset`, which is its first byte.
    #[inline]
    pub fn latch(&self, offset: usize) -> &AtomicU8 {
        // SAFETY: the byte is inside the map. Whoever uses it other than atomically has the shard
        // locked exclusively.
        unsafe { AtomicU8::from_ptr(self.address(Region { offset, len: 1 })) }
    }

    /// Copies out the bytes at `offset`.
    ///
    /// # Safety
    ///
    /// Nobody is changing them.
    #[inline(always)]
    pub unsafe fn read<const LEN: usize>(&self, offset: usize) -> [u8; LEN] {
        // SAFETY: `address` keeps the bytes inside the map, and the caller guarantees the rest.
        unsafe { self.address(Region { offset, len: LEN }).cast::<[u8; LEN]>().read() }
    }

    /// Prefetches the cache line at `offset`.
    #[inline(always)]
    pub fn prefetch_line(&self, offset: usize) {
        prefetch(self.base.load(Relaxed).wrapping_add(offset));
    }

    /// The key in the node at `offset`.
    ///
    /// # Safety
    ///
    /// The node is part of the last commit, and stays so while the key is borrowed.
    #[inline(always)]
    pub unsafe fn key(&self, offset: usize) -> &[u8] {
        // SAFETY: only a transaction changes a node's header or key.
        unsafe {
            let len = NodeHeader::parse(&self.read::<{ NodeHeader::LEN }>(offset)).key_len;
            self.bytes(Region { offset: offset + NodeHeader::LEN, len })
        }
    }

    /// The entry of the node at `offset`.
    ///
    /// # Safety
    ///
    /// The node is in a leaf of the last commit.
    #[inline(always)]
    pub unsafe fn entry(&self, offset: usize) -> Region {
        // SAFETY: only a transaction changes a node's header.
        let node = NodeHeader::parse(&unsafe { self.read::<{ NodeHeader::LEN }>(offset) });
        let mut offset = offset + NodeHeader::LEN + node.key_len;
        if node.overflows {
            // SAFETY: only a transaction changes the number of a node's overflow page.
            let page = u64::from_ne_bytes(unsafe { self.read(offset) }) as usize;
            offset = page * self.page_size + PageHeader::LEN;
        }
        Region { offset, len: node.len_or_child }
    }

    /// Turns a pointer that LMDB returned into a region. The first call finds the map's start.
    #[inline]
    fn region(&self, found: &ffi::MDB_val) -> Region {
        let start = found.mv_data.cast::<u8>();
        if !self.is_base_known() {
            // The start of an empty entry could lie on the next page, but we store none.
            let page = start.wrapping_sub(start.addr() % self.page_size);
            // SAFETY: `page` is the start of a page in the map, which holds its number.
            let header = unsafe { page.cast::<[u8; PageHeader::LEN]>().read() };
            let number = PageHeader::parse(&header).number;
            self.base.store(page.wrapping_sub(number * self.page_size), Relaxed);
        }
        Region { offset: start.addr() - self.base.load(Relaxed).addr(), len: found.mv_size }
    }

    fn begin(&self, flags: u32) -> *mut ffi::MDB_txn {
        let mut txn = null_mut();
        // SAFETY: the environment is open.
        check(unsafe { ffi::mdb_txn_begin(self.lmdb.env(), null_mut(), flags, &mut txn) });
        txn
    }
}

/// Prefetches the cache line at `address`, without waiting for it.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, which is harmless at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}

/// Panics on an LMDB error. Room is made before each write, so only damage or an exhausted heap can
/// cause one.
#[track_caller]
fn check(code: i32) {
    assert!(code == 0, "the LTDB is damaged: {}", lmdb::Error::from_err_code(code));
}

#[track_caller]
fn is_found(code: i32) -> bool {
    if code != ffi::MDB_NOTFOUND {
        check(code);
    }
    code == 0
}

fn val(bytes: &[u8]) -> ffi::MDB_val {
    ffi::MDB_val { mv_size: bytes.len(), mv_data: bytes.as_ptr().cast_mut().cast() }
}

/// A read transaction with a cursor. It is made once, and refreshed without allocating.
pub struct ReadTxn {
    env: Arc<Env>,
    txn: *mut ffi::MDB_txn,
    cursor: *mut ffi::MDB_cursor,
}

// SAFETY: with `NO_LOCK`, LMDB ties nothing to a thread.
unsafe impl Send for ReadTxn {}

impl ReadTxn {
    /// Starts to read the last commit.
    ///
    /// # Safety
    ///
    /// Whenever the transaction is used, at most one write transaction has begun since it was made
    /// or refreshed. LMDB does not know of this reader, so a second one would reuse its pages.
    pub unsafe fn new(env: &Arc<Env>) -> Self {
        let (txn, mut cursor) = (env.begin(ffi::MDB_RDONLY), null_mut());
        // SAFETY: the transaction is live.
        check(unsafe { ffi::mdb_cursor_open(txn, env.dbi, &mut cursor) });
        Self { env: Arc::clone(env), txn, cursor }
    }

    /// Moves on to the last commit.
    pub fn refresh(&mut self) {
        // SAFETY: the transaction and the cursor are live, and belong together.
        unsafe {
            ffi::mdb_txn_reset(self.txn);
            check(ffi::mdb_txn_renew(self.txn));
            check(ffi::mdb_cursor_renew(self.txn, self.cursor));
        }
    }

    /// The id of the commit that is being read.
    pub fn id(&self) -> u64 {
        // SAFETY: the transaction is live.
        unsafe { ffi::mdb_txn_id(self.txn) as u64 }
    }

    /// The first key after `key`, and its entry. The empty key comes before all others.
    pub fn first_after(&mut self, key: &[u8]) -> Option<(Region, Region)> {
        if key.is_empty() {
            return self.get(key, ffi::MDB_FIRST);
        }
        let found = self.get(key, ffi::MDB_SET_RANGE)?;
        if self.key(found.0) == key { self.next_entry() } else { Some(found) }
    }

    /// The key and the entry that follow the last ones returned.
    #[inline]
    pub fn next_entry(&mut self) -> Option<(Region, Region)> {
        self.get(&[], ffi::MDB_NEXT)
    }

    /// The bytes of a key that this transaction has returned.
    #[inline]
    pub fn key(&self, key: Region) -> &[u8] {
        // SAFETY: keys are not changed in place, and `new` rules out the reuse of their page.
        unsafe { self.env.bytes(key) }
    }

    #[inline]
    fn get(&mut self, key: &[u8], op: ffi::MDB_cursor_op) -> Option<(Region, Region)> {
        let (mut key, mut entry) = (val(key), val(&[]));
        // SAFETY: the cursor is live, and `new` has the caller keep its pages intact.
        let code = unsafe { ffi::mdb_cursor_get(self.cursor, &mut key, &mut entry, op) };
        is_found(code).then(|| (self.env.region(&key), self.env.region(&entry)))
    }
}

impl Drop for ReadTxn {
    fn drop(&mut self) {
        // SAFETY: both are live, and are not used again.
        unsafe {
            ffi::mdb_cursor_close(self.cursor);
            ffi::mdb_txn_abort(self.txn);
        }
    }
}

/// A write transaction. Dropping it abandons its changes.
pub struct WriteTxn {
    env: Arc<Env>,
    txn: *mut ffi::MDB_txn,
}

// SAFETY: with `NO_LOCK`, LMDB ties nothing to a thread.
unsafe impl Send for WriteTxn {}

impl WriteTxn {
    /// # Safety
    ///
    /// The caller has the shard locked exclusively until the transaction is gone, and uses no
    /// borrow from the map across a change.
    pub unsafe fn new(env: &Arc<Env>) -> Self {
        Self { txn: env.begin(0), env: Arc::clone(env) }
    }

    pub fn find(&mut self, key: &[u8]) -> Option<Region> {
        let mut entry = val(&[]);
        // SAFETY: the transaction is live.
        let code = unsafe { ffi::mdb_get(self.txn, self.env.dbi, &mut val(key), &mut entry) };
        is_found(code).then(|| self.env.region(&entry))
    }

    /// Stores an entry. If `last`, its key comes after all others, and LMDB fills pages to the top.
    pub fn put(&mut self, key: &[u8], entry: &[u8], last: bool) {
        let flags = if last { ffi::MDB_APPEND } else { 0 };
        // SAFETY: the transaction is live, and LMDB only reads the two slices.
        check(unsafe {
            ffi::mdb_put(self.txn, self.env.dbi, &mut val(key), &mut val(entry), flags)
        });
    }

    /// Stores an entry of `len` bytes, which the caller must fill in before the next change.
    pub fn reserve(&mut self, key: &[u8], len: usize) -> Region {
        let mut entry = ffi::MDB_val { mv_size: len, mv_data: null_mut() };
        // SAFETY: the transaction is live, and with this flag LMDB reads only the entry's size.
        check(unsafe {
            ffi::mdb_put(self.txn, self.env.dbi, &mut val(key), &mut entry, ffi::MDB_RESERVE)
        });
        self.env.region(&entry)
    }

    pub fn delete(&mut self, key: &[u8]) {
        // SAFETY: the transaction is live, and LMDB only reads the slice.
        is_found(unsafe { ffi::mdb_del(self.txn, self.env.dbi, &mut val(key), null_mut()) });
    }

    /// Commits, and returns the commit's id.
    pub fn commit(mut self) -> u64 {
        let txn = mem::replace(&mut self.txn, null_mut());
        // SAFETY: the transaction is live, and is not used again.
        unsafe {
            let id = ffi::mdb_txn_id(txn);
            check(ffi::mdb_txn_commit(txn));
            id as u64
        }
    }
}

impl Drop for WriteTxn {
    fn drop(&mut self) {
        // SAFETY: the transaction is live or null, which LMDB ignores.
        unsafe { ffi::mdb_txn_abort(self.txn) }
    }
}
