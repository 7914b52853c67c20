//! The node's control file: the view, the client slots, and which files of each shard are current.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use ctdb_protocol::data::PrefixFilter;
use ctdb_protocol::vnnmap::VnnRange;
use ctdb_protocol::{ClientId, Rsn, Time, Vnn};

use super::error::Error;
use super::files::{Directory, Mapped, Shareable};
use super::limits::{CLIENT_SLOTS, Geometry, LAYOUT};
use crate::bypass::View;
use crate::record::Key;

pub const FILE: &str = "node";
/// The first word of the file. It includes the word size, because LMDB's pages depend on that.
const SIGNATURE: u64 =
    u64::from_be_bytes(*b"LTDB\0\0\0\0") | (usize::BITS as u64) << 24 | LAYOUT as u64;

/// The contents of the node's control file.
#[repr(C)]
pub struct NodeControl {
    signature: AtomicU64,
    shard_count: AtomicU64,
    shard_bytes: AtomicU64,
    pub view: PublishedView,
    pub watched: PublishedFilter,
    pub shards: [ShardStatus; Geometry::MAX_SHARDS],
    pub client_slots: [ClientSlot; CLIENT_SLOTS],
}

#[allow(unsafe_code)]
// SAFETY: the struct is `repr(C)`, and atomic integers throughout.
unsafe impl Shareable for NodeControl {}

impl NodeControl {
    pub fn create(directory: &Directory, geometry: Geometry) -> Result<Mapped<Self>, Error> {
        let node = Mapped::<Self>::create(directory, &directory.path().join(FILE))?;
        node.shard_count.store(geometry.shards as u64, Relaxed);
        node.shard_bytes.store(geometry.shard_bytes as u64, Relaxed);
        node.signature.store(SIGNATURE, Release);
        Ok(node)
    }

    /// Ends the lease in `file`, whose daemon is dead.
    pub fn end_lease(file: &File) -> Result<(), Error> {
        Mapped::<Self>::map(file, FILE.as_ref()).map(|node| node.view.publish(View::default()))
    }

    pub fn open(directory: &Path) -> Result<(Mapped<Self>, Geometry), Error> {
        let path = directory.join(FILE);
        let node = Mapped::<Self>::open(&path)?;
        if node.signature.load(Acquire) != SIGNATURE {
            return Err(Error::Layout(path));
        }
        let shards = node.shard_count.load(Relaxed) as usize;
        let shard_bytes = node.shard_bytes.load(Relaxed) as usize;
        let geometry = Geometry { shards, shard_bytes };
        if geometry.is_valid() { Ok((node, geometry)) } else { Err(Error::Geometry(geometry)) }
    }
}

/// The state of a shard that outlasts its epochs.
#[repr(C)]
pub struct ShardStatus {
    /// The number of the shard's current epoch, or zero while it has none.
    pub epoch: AtomicU64,
    garbage: AtomicU32,
}

impl ShardStatus {
    /// Tells the collector that a record is about to be vacant. The caller is inside the shard.
    #[inline]
    pub fn flag_garbage(&self) {
        // Most calls only read, and so leave the cache line shared.
        if self.garbage.load(SeqCst) == 0 {
            self.garbage.store(1, SeqCst);
        }
    }

    pub fn take_garbage(&self) -> bool {
        self.garbage.load(SeqCst) != 0 && self.garbage.swap(0, SeqCst) != 0
    }
}

/// The view, behind a double-buffered sequence lock. The daemon writes the buffer that is not the
/// current one, so it holds up no reader if it stops halfway.
#[repr(C, align(128))]
pub struct PublishedView {
    version: AtomicU64,
    buffers: [ViewBuffer; 2],
}

#[repr(C)]
struct ViewBuffer {
    lease: AtomicU64,
    floor: AtomicU64,
    vnn: AtomicU32,
    first: AtomicU32,
    count: AtomicU32,
}

impl PublishedView {
    pub fn publish(&self, view: View) {
        let version = self.version.load(Relaxed).wrapping_add(1);
        let buffer = &self.buffers[version as usize % 2];
        // A slow reader that sees one of these stores also sees that the version has moved on.
        fence(Release);
        buffer.lease.store(view.lease.0, Relaxed);
        buffer.floor.store(view.floor.0, Relaxed);
        buffer.vnn.store(view.vnn.0, Relaxed);
        buffer.first.store(view.span.first.0, Relaxed);
        buffer.count.store(view.span.count, Relaxed);
        self.version.store(version, SeqCst);
    }

    #[inline]
    pub fn read(&self) -> View {
        loop {
            let version = self.version.load(SeqCst);
            let buffer = &self.buffers[version as usize % 2];
            let view = View {
                lease: Time(buffer.lease.load(Relaxed)),
                vnn: Vnn(buffer.vnn.load(Relaxed)),
                span: VnnRange {
                    first: Vnn(buffer.first.load(Relaxed)),
                    count: buffer.count.load(Relaxed),
                },
                floor: Rsn(buffer.floor.load(Relaxed)),
            };
            fence(Acquire);
            if self.version.load(Relaxed) == version {
                return view;
            }
        }
    }
}

/// The prefixes that are watched. It needs no lock: a prefix that stays watched keeps its bits
/// throughout a change, and a new one counts only once the daemon has published all of it.
#[repr(C, align(128))]
pub struct PublishedFilter([AtomicU64; PrefixFilter::WORDS]);

impl PublishedFilter {
    pub fn publish(&self, filter: &PrefixFilter) {
        self.0.iter().zip(&*filter.0).for_each(|(word, &bits)| word.store(bits, SeqCst));
    }

    #[inline(always)]
    pub fn covers(&self, key: &Key) -> bool {
        PrefixFilter::words_cover(|index| self.0[index].load(SeqCst), key.db, key.bytes)
    }
}

/// A client's permission to use the bypass, and its count of locks and pieces.
#[repr(C, align(64))]
pub struct ClientSlot {
    /// The assignment in the high half, and the count in the low one. They share a word so that a
    /// dismissed client cannot change the count, neither its own nor its successor's.
    state: AtomicU64,
    client: AtomicU64,
}

/// A serial number that tells one client's use of a slot from the next client's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assignment(u32);

impl ClientSlot {
    pub fn assign(&self, client: ClientId) {
        // The id is inverted, so that no real client matches the zero of a free slot.
        self.client.store(!client.0, SeqCst);
    }

    /// Ends the assignment, and returns its count of locks and pieces.
    pub fn revoke(&self) -> i64 {
        self.client.store(0, SeqCst);
        let next = self.assignment().0.wrapping_add(1);
        match self.state.swap(u64::from(next) << 32, SeqCst) as i32 {
            i32::MAX => i64::MAX / 2,
            count => count.into(),
        }
    }

    /// The current assignment, if the slot is assigned to `client`.
    pub fn assignment_of(&self, client: ClientId) -> Option<Assignment> {
        let assignment = self.assignment();
        (self.client.load(SeqCst) == !client.0).then_some(assignment)
    }

    #[inline]
    pub fn assignment(&self) -> Assignment {
        Assignment((self.state.load(SeqCst) >> 32) as u32)
    }

    /// Adds `step` to the count. Returns false if the assignment is over. A count that reaches the
    /// maximum stays there.
    #[inline]
    pub fn add_held(&self, assignment: Assignment, step: i32) -> bool {
        let add = |state: u64| {
            let count = state as i32;
            let count = if count == i32::MAX { count } else { count.saturating_add(step) };
            (state >> 32 == u64::from(assignment.0))
                .then_some(state >> 32 << 32 | u64::from(count as u32))
        };
        self.state.fetch_update(SeqCst, Relaxed, add).is_ok()
    }
}
