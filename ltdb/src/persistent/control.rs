//! The control page: shared memory in which the daemon tells clients how to read persistent
//! databases by bypass. It shows whether they may read, which keys are blocked, and where each LMDB
//! file's tree starts.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::ops::Deref;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::{Incarnation, KeyHash, Time};

use crate::clock::now;
use crate::mapping::Mapping;

/// The version of the control page and of the entries in LMDB. A client with another version uses
/// the socket.
pub const LAYOUT: u32 = 1;

/// The largest LMDB file, in bytes.
pub const MAX_FILE: usize = 64 << 30;

/// How much to map of an LMDB file of `len` bytes. Mappings grow with their files, since some
/// machines give a process only 512 GiB of addresses.
pub(super) fn span(len: usize) -> usize {
    len.saturating_mul(2).clamp(64 << 20, MAX_FILE).next_power_of_two()
}

// Indexes of the page's 64-bit words. The event loop writes the first two, and the replica's thread
// the others.
const LEASE: usize = 0;
const INCARNATION: usize = 1;
/// The incarnation in which this copy is up to date, or 0.
const CURRENT: usize = 2;
/// The start of a bitmap, by hash, of the keys that clients must not read.
const BLOCKED: usize = 8;
const BLOCKED_WORDS: usize = 64;
/// The start of the [`FileSlot`]s.
const SLOTS: usize = BLOCKED + BLOCKED_WORDS;
const SLOT_WORDS: usize = 4;
/// There is one slot more than there can be databases, because a database's new file is written
/// before its old one is removed.
pub(super) const SLOT_COUNT: usize = MAX_DATABASES + 1;
const BYTES: usize = 8 * (SLOTS + SLOT_COUNT * SLOT_WORDS);

/// A page of shared memory, which the daemon writes and clients can only read.
pub struct ControlPage(Mapping);

/// What the control page says of one LMDB file.
pub(super) struct FileSlot<'a> {
    /// The serial number of the file that has this slot, or 0 if the slot is free.
    pub serial: &'a AtomicU64,
    /// The commit's id in the high half, and its root page in the low one.
    pub root: &'a AtomicU64,
    /// The file's length. It only grows.
    pub len: &'a AtomicU64,
}

/// Loads `word` with acquire ordering. Clients map the page read-only, where Rust allows only
/// relaxed loads, so a fence supplies the ordering.
#[inline]
pub(super) fn load(word: &AtomicU64) -> u64 {
    let value = word.load(Relaxed);
    fence(Acquire);
    value
}

impl ControlPage {
    pub(super) fn open(file: &File) -> io::Result<Self> {
        if file.metadata()?.len() != BYTES as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Mapping::new(file, BYTES, false).map(Self)
    }

    /// Starts a new incarnation of the node, which has no lease and whose copy is not yet current.
    pub fn begin_incarnation(&self, incarnation: Incarnation) {
        self.set_lease(Time::ZERO);
        self.0.words()[INCARNATION].store(incarnation.0, SeqCst);
    }

    /// Publishes the node's lease. Until then, the other nodes commit nothing without this one.
    pub fn set_lease(&self, lease: Time) {
        self.0.words()[LEASE].store(lease.0, SeqCst);
    }

    /// Publishes that this node's copy is current, which means that every commit reaches it, for as
    /// long as `incarnation` lasts. `None` says that it is not current.
    pub fn set_current(&self, incarnation: Option<Incarnation>) {
        self.0.words()[CURRENT].store(incarnation.map_or(0, |incarnation| incarnation.0), SeqCst);
    }

    /// The lease, if it belongs to `incarnation`, and otherwise zero.
    #[inline]
    pub fn lease(&self, incarnation: Incarnation) -> Time {
        let words = self.0.words();
        let lease = load(&words[LEASE]);
        Time(if load(&words[INCARNATION]) == incarnation.0 { lease } else { 0 })
    }

    /// The time until which clients may read the copy. It is zero unless the copy is current.
    #[inline]
    pub fn readable_until(&self) -> Time {
        // The lease is loaded first, so that it is never paired with a copy that was current only
        // before that lease began.
        let words = self.0.words();
        let (lease, incarnation) = (load(&words[LEASE]), load(&words[INCARNATION]));
        Time(if load(&words[CURRENT]) == incarnation { lease } else { 0 })
    }

    /// Keeps clients from reading a key, or with `None` any key, because a commit may have changed
    /// it on another node.
    pub fn block_reads(&self, key: Option<KeyHash>) {
        match key.map(|key| self.bit(key)) {
            Some((word, bit)) => drop(word.fetch_or(bit, SeqCst)),
            None => self.blocked().iter().for_each(|word| word.store(u64::MAX, SeqCst)),
        }
    }

    /// Lets clients read every key again.
    pub fn unblock_reads(&self) {
        let blocked = self.blocked().iter().filter(|word| word.load(Relaxed) != 0);
        blocked.for_each(|word| word.store(0, SeqCst));
    }

    #[inline]
    pub(super) fn is_blocked(&self, key: KeyHash) -> bool {
        let (word, bit) = self.bit(key);
        load(word) & bit != 0
    }

    #[inline]
    pub(super) fn slot(&self, index: usize) -> FileSlot<'_> {
        let words = &self.0.words()[SLOTS + index * SLOT_WORDS..];
        FileSlot { serial: &words[0], root: &words[1], len: &words[2] }
    }

    #[inline]
    fn blocked(&self) -> &[AtomicU64] {
        &self.0.words()[BLOCKED..SLOTS]
    }

    #[inline]
    fn bit(&self, key: KeyHash) -> (&AtomicU64, u64) {
        (&self.blocked()[(key.0 >> 6) as usize % BLOCKED_WORDS], 1 << (key.0 % 64))
    }
}

/// The daemon's writable mapping of a control page, and the file behind it.
pub struct ControlFile {
    page: ControlPage,
    file: File,
    path: PathBuf,
    serials: AtomicU64,
}

impl ControlFile {
    /// Creates the file, which `group` may read. It belongs on a ramdisk, where a write to the
    /// mapping cannot block.
    pub fn create(path: &Path, group: Option<u32>) -> io::Result<Self> {
        let mut file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(&[0; BYTES])?;
        if group.is_some() {
            fchown(&file, None, group)?;
            file.set_permissions(Permissions::from_mode(0o640))?;
        }
        let page = ControlPage(Mapping::new(&file, BYTES, true)?);
        // Serial numbers start from the clock, so no file of an earlier daemon has had them.
        let serials = now().0.into();
        Ok(Self { page, file, path: std::path::absolute(path)?, serials })
    }

    /// Opens the file again, for [`Self::end_lease`].
    pub fn open_lease(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Keeps all clients from reading by a control page whose daemon is dead.
    pub fn end_lease(file: &File) -> io::Result<()> {
        Mapping::new(file, BYTES, true).map(|mapping| ControlPage(mapping).set_lease(Time::ZERO))
    }

    /// The file's absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn next_serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }
}

impl Deref for ControlFile {
    type Target = ControlPage;

    fn deref(&self) -> &ControlPage {
        &self.page
    }
}
