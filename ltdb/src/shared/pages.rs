//! One LMDB environment, and all that we assume of LMDB beyond its documentation.
//!
//! A commit takes longer than a whole operation should. So LMDB is the index and the allocator, and
//! an entry that keeps its size is changed where it lies, outside any transaction. That rests on
//! these facts about LMDB 0.9, opened with `WRITE_MAP` and `NO_LOCK`:
//!
//! 1. A look-up returns pointers into the one shared, writable map. They stay right until a write
//!    transaction changes something. LMDB keeps no checksum or other copy of the data.
//! 2. Every page starts with its own number, which gives away where the map starts.
//! 3. An entry that shares its page with others lies in a node: its length in four bytes, two of
//!    flags, the name's length in two, the name, and the entry. [`Reader::find`] checks this for
//!    each node that it reports.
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

use super::Error;

pub const NODE_HEAD: usize = 8;
/// Every map size is a multiple of this, and so of any system's page size.
const MAP_UNIT: usize = 64 << 10;

/// Where some bytes lie in the map. It means the same in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub offset: usize,
    pub len: usize,
}

/// The state of the environment at its last commit, in bytes where not a count.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// LMDB's count of the entries. See [`super::epoch::Epoch::entries`].
    pub counted: usize,
    /// The end of the last page that was ever used.
    pub end: usize,
    /// The pages that the tree has now.
    pub tree: usize,
    /// The most that one change can take beside its own data: on each level of the tree a copy of
    /// its page, a copy of a neighbour, and a split.
    pub path: usize,
}

/// An open environment.
pub struct Pages {
    env: Environment,
    dbi: ffi::MDB_dbi,
    fd: RawFd,
    /// Where the map starts. Null until a look-up has found something.
    base: AtomicPtr<u8>,
    pub size: usize,
    pub page_size: usize,
}

impl Pages {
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
        // By its name, LMDB would follow a link, or create a file that has just been retired.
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
        let pages = Self { env, dbi, fd, base: AtomicPtr::default(), size, page_size };
        fcntl(pages.file(), FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))
            .map_err(Error::io("open", path))?;
        Ok(Arc::new(pages))
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open as long as the environment.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }

    pub fn extent(&self) -> Extent {
        let stat = self.env.stat().expect("an open environment has statistics");
        let info = self.env.info().expect("an open environment has statistics");
        let tree = stat.branch_pages() + stat.leaf_pages() + stat.overflow_pages();
        Extent {
            counted: stat.entries(),
            end: (info.last_pgno() + 1) * self.page_size,
            tree: tree * self.page_size,
            path: 3 * (stat.depth() as usize + 1) * self.page_size,
        }
    }

    /// Whether places can be used in this process yet. Any successful look-up makes it so.
    #[inline]
    pub fn is_located(&self) -> bool {
        !self.base.load(Relaxed).is_null()
    }

    #[inline(always)]
    fn address(&self, place: Place) -> *mut u8 {
        let base = self.base.load(Relaxed);
        let inside = place.offset <= self.size && place.len <= self.size - place.offset;
        assert!(!base.is_null() && inside, "the LTDB is damaged: a record lies outside its file");
        base.wrapping_add(place.offset)
    }

    /// The bytes at `place`.
    ///
    /// # Safety
    ///
    /// Nobody changes them while they are borrowed.
    #[inline(always)]
    pub unsafe fn bytes(&self, place: Place) -> &[u8] {
        // SAFETY: `address` keeps it inside the map, and the caller vouches for the rest.
        unsafe { slice::from_raw_parts(self.address(place), place.len) }
    }

    /// The bytes at `place`, to change.
    ///
    /// # Safety
    ///
    /// They are part of an entry, and nobody else uses them while they are borrowed.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn bytes_mut(&self, place: Place) -> &mut [u8] {
        // SAFETY: `address` keeps it inside the map, and the caller vouches for the rest.
        unsafe { slice::from_raw_parts_mut(self.address(place), place.len) }
    }

    /// Copies out bytes that another process may be changing. The copy may be torn.
    pub fn snatch(&self, place: Place, buffer: &mut Vec<u8>) {
        buffer.resize(place.len, 0);
        // SAFETY: both ranges are valid, and no reference to the source is made.
        unsafe { ptr::copy_nonoverlapping(self.address(place), buffer.as_mut_ptr(), place.len) };
    }

    /// The first byte of the entry at `offset`.
    #[inline]
    pub fn latch(&self, offset: usize) -> &AtomicU8 {
        // SAFETY: it is inside the map. Whoever uses it other than atomically has the shard alone.
        unsafe { AtomicU8::from_ptr(self.address(Place { offset, len: 1 })) }
    }

    /// Asks for the cache lines after the one at `offset`, so that a small record arrives all at once.
    #[inline(always)]
    pub fn prefetch(&self, offset: usize) {
        let node = self.base.load(Relaxed).wrapping_add(offset);
        (1..4).for_each(|line| prefetch(node.wrapping_add(64 * line)));
    }

    /// The name and the entry in the node at `offset`.
    ///
    /// # Safety
    ///
    /// No write transaction has begun since [`Reader::find`] reported the node, and none begins
    /// while the name is borrowed.
    #[inline(always)]
    pub unsafe fn node(&self, offset: usize) -> (&[u8], Place) {
        // SAFETY: only a transaction changes a node's head.
        let head = unsafe { self.bytes(Place { offset, len: NODE_HEAD }) };
        let len = u32::from_ne_bytes([head[0], head[1], head[2], head[3]]) as usize;
        let name_len = usize::from(u16::from_ne_bytes([head[6], head[7]]));
        let name = Place { offset: offset + NODE_HEAD, len: name_len };
        // SAFETY: the same goes for its name.
        (unsafe { self.bytes(name) }, Place { offset: name.offset + name.len, len })
    }

    /// Where the result of a look-up lies.
    #[inline]
    fn place(&self, found: &ffi::MDB_val) -> Place {
        let start = found.mv_data.cast::<u8>();
        if !self.is_located() {
            // The start of an empty entry could lie on the next page, but we store none.
            let page = start.wrapping_sub(start.addr() % self.page_size);
            // SAFETY: `page` is the start of a page in the map, which holds its number.
            let number = unsafe { page.cast::<usize>().read() };
            self.base.store(page.wrapping_sub(number * self.page_size), Relaxed);
        }
        Place { offset: start.addr() - self.base.load(Relaxed).addr(), len: found.mv_size }
    }

    fn begin(&self, flags: u32) -> *mut ffi::MDB_txn {
        let mut txn = null_mut();
        // SAFETY: the environment is open.
        check(unsafe { ffi::mdb_txn_begin(self.env.env(), null_mut(), flags, &mut txn) });
        txn
    }
}

/// Asks for the cache line at `address`, and does not wait for it.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is only a hint, which is harmless at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}

/// Room is found before each write, so only damage or an exhausted heap can make LMDB fail.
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
pub struct Reader {
    pages: Arc<Pages>,
    txn: *mut ffi::MDB_txn,
    cursor: *mut ffi::MDB_cursor,
}

// SAFETY: with `NO_LOCK`, LMDB ties nothing to a thread.
unsafe impl Send for Reader {}

impl Reader {
    /// Reads the last commit.
    ///
    /// # Safety
    ///
    /// Whenever the reader is used, at most one write transaction has begun since it was made or
    /// refreshed. LMDB does not know of it, and a second one would reuse its pages.
    pub unsafe fn new(pages: &Arc<Pages>) -> Self {
        let (txn, mut cursor) = (pages.begin(ffi::MDB_RDONLY), null_mut());
        // SAFETY: the transaction is live.
        check(unsafe { ffi::mdb_cursor_open(txn, pages.dbi, &mut cursor) });
        Self { pages: Arc::clone(pages), txn, cursor }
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

    /// The id of the commit that it reads.
    pub fn id(&self) -> u64 {
        // SAFETY: the transaction is live.
        unsafe { ffi::mdb_txn_id(self.txn) as u64 }
    }

    /// The entry called `name`, and the offset of its node if [`Pages::node`] leads to it.
    pub fn find(&mut self, name: &[u8]) -> Option<(Place, Option<usize>)> {
        let (name, entry) = self.get(name, ffi::MDB_SET_KEY)?;
        let node = name.offset - NODE_HEAD;
        // SAFETY: the node is part of the state that is being read.
        let agrees =
            name.offset + name.len == entry.offset && unsafe { self.pages.node(node) }.1 == entry;
        Some((entry, agrees.then_some(node)))
    }

    /// The first name after `name`, and its entry. The empty name comes before all.
    pub fn after(&mut self, name: &[u8]) -> Option<(Place, Place)> {
        if name.is_empty() {
            return self.get(name, ffi::MDB_FIRST);
        }
        let found = self.get(name, ffi::MDB_SET_RANGE)?;
        if self.name(found.0) == name { self.advance() } else { Some(found) }
    }

    /// For a `name` that is not there: the leaf that has the next name, and that node's offset in
    /// it. If no name follows, it is the last leaf.
    pub fn leaf_after(&mut self, name: &[u8]) -> Option<(Place, Option<usize>)> {
        let next = self.get(name, ffi::MDB_SET_RANGE);
        let node = next.or_else(|| self.get(&[], ffi::MDB_LAST))?.0.offset - NODE_HEAD;
        let len = self.pages.page_size;
        Some((Place { offset: node - node % len, len }, next.map(|_| node % len)))
    }

    /// The next name and entry.
    #[inline]
    pub fn advance(&mut self) -> Option<(Place, Place)> {
        self.get(&[], ffi::MDB_NEXT)
    }

    /// The bytes of a name that this reader has returned.
    #[inline]
    pub fn name(&self, name: Place) -> &[u8] {
        // SAFETY: names are not changed in place, and `new` rules out the reuse of their page.
        unsafe { self.pages.bytes(name) }
    }

    #[inline]
    fn get(&mut self, name: &[u8], op: ffi::MDB_cursor_op) -> Option<(Place, Place)> {
        let (mut name, mut entry) = (val(name), val(&[]));
        // SAFETY: the cursor is live, and `new` has the caller keep its pages intact.
        let code = unsafe { ffi::mdb_cursor_get(self.cursor, &mut name, &mut entry, op) };
        is_found(code).then(|| (self.pages.place(&name), self.pages.place(&entry)))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // SAFETY: both are live, and are not used again.
        unsafe {
            ffi::mdb_cursor_close(self.cursor);
            ffi::mdb_txn_abort(self.txn);
        }
    }
}

/// A write transaction. Dropping it abandons its changes.
pub struct Writer {
    pages: Arc<Pages>,
    txn: *mut ffi::MDB_txn,
}

// SAFETY: with `NO_LOCK`, LMDB ties nothing to a thread.
unsafe impl Send for Writer {}

impl Writer {
    /// # Safety
    ///
    /// The caller has the shard to itself until the writer is gone, and uses no borrow from the map
    /// across a change.
    pub unsafe fn new(pages: &Arc<Pages>) -> Self {
        Self { txn: pages.begin(0), pages: Arc::clone(pages) }
    }

    pub fn find(&mut self, name: &[u8]) -> Option<Place> {
        let mut entry = val(&[]);
        // SAFETY: the transaction is live.
        let code = unsafe { ffi::mdb_get(self.txn, self.pages.dbi, &mut val(name), &mut entry) };
        is_found(code).then(|| self.pages.place(&entry))
    }

    /// Stores an entry. If `last`, its name comes after all others, and pages are filled to the top.
    pub fn put(&mut self, name: &[u8], entry: &[u8], last: bool) {
        let flags = if last { ffi::MDB_APPEND } else { 0 };
        // SAFETY: the transaction is live, and LMDB only reads the two slices.
        check(unsafe {
            ffi::mdb_put(self.txn, self.pages.dbi, &mut val(name), &mut val(entry), flags)
        });
    }

    pub fn delete(&mut self, name: &[u8]) {
        // SAFETY: the transaction is live, and LMDB only reads the slice.
        is_found(unsafe { ffi::mdb_del(self.txn, self.pages.dbi, &mut val(name), null_mut()) });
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

impl Drop for Writer {
    fn drop(&mut self) {
        // SAFETY: the transaction is live or null, which LMDB ignores.
        unsafe { ffi::mdb_txn_abort(self.txn) }
    }
}
