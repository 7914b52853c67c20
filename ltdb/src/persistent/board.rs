//! What the daemon shows its readers: whether they may read, which keys are in doubt, and where
//! each file's tree starts.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::ops::Deref;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::{Incarnation, KeyHash, Time};

use super::sys::Map;

/// The words of the board. The event loop writes the first two, and the disk's thread the others.
const LEASE: usize = 0;
const LIFE: usize = 1;
const CURRENT: usize = 2;
const HELD: usize = 8;
const HELD_WORDS: usize = 64;
const SLOTS: usize = HELD + HELD_WORDS;
const SLOT_WORDS: usize = 4;
/// One more than there are databases, since a file is written before the one that it replaces goes.
pub(super) const SLOT_COUNT: usize = MAX_DATABASES + 1;
const BYTES: usize = 8 * (SLOTS + SLOT_COUNT * SLOT_WORDS);

/// A page of shared memory, which clients can only read.
pub struct ControlPage(Map);

/// What the board says of one file.
pub(super) struct Slot<'a> {
    /// Which file, or 0.
    pub serial: &'a AtomicU64,
    /// The commit's id in the high half, and its root page in the low one.
    pub root: &'a AtomicU64,
    /// The file's length. It only grows.
    pub len: &'a AtomicU64,
}

/// An acquiring load, in the one form that is allowed on read-only memory.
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
        Map::new(file, BYTES, false).map(Self)
    }

    /// Starts a new life of the node, in which the copy is not yet current.
    pub fn begin_incarnation(&self, life: Incarnation) {
        self.set_lease(Time::ZERO);
        self.0.words()[LIFE].store(life.0, SeqCst);
    }

    /// Says until when no commit can leave this node out.
    pub fn set_lease(&self, lease: Time) {
        self.0.words()[LEASE].store(lease.0, SeqCst);
    }

    /// Says in which life, if any, every commit reaches this copy.
    pub fn set_current(&self, life: Option<Incarnation>) {
        self.0.words()[CURRENT].store(life.map_or(0, |life| life.0), SeqCst);
    }

    /// The lease, if it is that of `life`.
    #[inline]
    pub fn lease(&self, life: Incarnation) -> Time {
        let words = self.0.words();
        let lease = load(&words[LEASE]);
        Time(if load(&words[LIFE]) == life.0 { lease } else { 0 })
    }

    /// Until when the copy may be read.
    #[inline]
    pub fn readable_until(&self) -> Time {
        // In this order, a lease never pairs with a copy that was current only before it.
        let words = self.0.words();
        let (lease, life) = (load(&words[LEASE]), load(&words[LIFE]));
        Time(if load(&words[CURRENT]) == life { lease } else { 0 })
    }

    /// Keeps readers off a key, or off all, because a commit may have changed it elsewhere.
    pub fn block_reads(&self, key: Option<KeyHash>) {
        match key.map(|key| self.bit(key)) {
            Some((word, bit)) => drop(word.fetch_or(bit, SeqCst)),
            None => self.held().iter().for_each(|word| word.store(u64::MAX, SeqCst)),
        }
    }

    /// Ends all holds.
    pub fn unblock_reads(&self) {
        let held = self.held().iter().filter(|word| word.load(Relaxed) != 0);
        held.for_each(|word| word.store(0, SeqCst));
    }

    #[inline]
    pub(super) fn is_held(&self, key: KeyHash) -> bool {
        let (word, bit) = self.bit(key);
        load(word) & bit != 0
    }

    #[inline]
    pub(super) fn slot(&self, index: usize) -> Slot<'_> {
        let words = &self.0.words()[SLOTS + index * SLOT_WORDS..];
        Slot { serial: &words[0], root: &words[1], len: &words[2] }
    }

    #[inline]
    fn held(&self) -> &[AtomicU64] {
        &self.0.words()[HELD..SLOTS]
    }

    #[inline]
    fn bit(&self, key: KeyHash) -> (&AtomicU64, u64) {
        (&self.held()[(key.0 >> 6) as usize % HELD_WORDS], 1 << (key.0 % 64))
    }
}

/// A board in the hands of its daemon.
pub struct ControlFile {
    board: ControlPage,
    path: PathBuf,
    serials: AtomicU64,
}

impl ControlFile {
    /// Makes a board, which `group` may read. It belongs on a ramdisk, where no store can block.
    pub fn create(path: &Path, group: Option<u32>) -> io::Result<Self> {
        let mut file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(&[0; BYTES])?;
        if group.is_some() {
            fchown(&file, None, group)?;
            file.set_permissions(Permissions::from_mode(0o640))?;
        }
        let board = ControlPage(Map::new(&file, BYTES, true)?);
        // No file of an earlier daemon has had these numbers.
        let serials = crate::shared::now().0.into();
        Ok(Self { board, path: std::path::absolute(path)?, serials })
    }

    /// Where it is.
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
        &self.board
    }
}
