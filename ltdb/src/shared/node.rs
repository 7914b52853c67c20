//! What all shards have in common: the view, the seats, and which files are current.

use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use ctdb_protocol::vnnmap::Span;
use ctdb_protocol::{ClientId, Rsn, Time, Vnn};

use super::files::{Directory, Mapped, Shareable};
use super::{CLIENT_SLOTS, Error, Geometry, LAYOUT};
use crate::View;

const FILE: &str = "node";
/// The word size is part of it, because LMDB's pages depend on that.
const SIGNATURE: u64 =
    u64::from_be_bytes(*b"LTDB\0\0\0\0") | (usize::BITS as u64) << 24 | LAYOUT as u64;

/// The node's control file.
#[repr(C)]
pub struct Node {
    signature: AtomicU64,
    shard_count: AtomicU64,
    shard_bytes: AtomicU64,
    pub view: Window,
    pub shards: [Signpost; Geometry::MAX_SHARDS],
    pub seats: [Seat; CLIENT_SLOTS],
}

#[allow(unsafe_code)]
// SAFETY: it is `repr(C)`, and atomic integers throughout.
unsafe impl Shareable for Node {}

impl Node {
    pub fn create(directory: &Directory, geometry: Geometry) -> Result<Mapped<Self>, Error> {
        let node = Mapped::<Self>::create(directory, &directory.path().join(FILE))?;
        node.shard_count.store(geometry.shards as u64, Relaxed);
        node.shard_bytes.store(geometry.shard_bytes as u64, Relaxed);
        node.signature.store(SIGNATURE, Release);
        Ok(node)
    }

    pub fn open(directory: &Path) -> Result<(Mapped<Self>, Geometry), Error> {
        let path = directory.join(FILE);
        let node = Mapped::<Self>::open(&path)?;
        if node.signature.load(Acquire) != SIGNATURE {
            return Err(Error::Layout(path));
        }
        let shards = node.shard_count.load(Relaxed) as usize;
        let shard_bytes = node.shard_bytes.load(Relaxed) as usize;
        Ok((node, Geometry { shards, shard_bytes }.check()?))
    }
}

/// What outlasts a shard's files.
#[repr(C)]
pub struct Signpost {
    /// The number of its current epoch.
    pub epoch: AtomicU64,
    garbage: AtomicU32,
}

impl Signpost {
    /// Notes that a record is about to be vacant. The caller is inside the shard.
    #[inline]
    pub fn note_garbage(&self) {
        // Most calls only read, and so leave the cache line shared.
        if self.garbage.load(SeqCst) == 0 {
            self.garbage.store(1, SeqCst);
        }
    }

    pub fn take_garbage(&self) -> bool {
        self.garbage.load(SeqCst) != 0 && self.garbage.swap(0, SeqCst) != 0
    }
}

/// The view. The daemon writes the pane that is not on show, so it holds up no reader if it stops.
#[repr(C, align(128))]
pub struct Window {
    version: AtomicU64,
    panes: [Pane; 2],
}

#[repr(C)]
struct Pane {
    lease: AtomicU64,
    floor: AtomicU64,
    vnn: AtomicU32,
    first: AtomicU32,
    count: AtomicU32,
}

impl Window {
    pub fn show(&self, view: View) {
        let version = self.version.load(Relaxed).wrapping_add(1);
        let pane = &self.panes[version as usize % 2];
        // Whoever sees one of these stores also sees that the pane has gone off show.
        fence(Release);
        pane.lease.store(view.lease.0, Relaxed);
        pane.floor.store(view.floor.0, Relaxed);
        pane.vnn.store(view.vnn.0, Relaxed);
        pane.first.store(view.span.first.0, Relaxed);
        pane.count.store(view.span.count, Relaxed);
        self.version.store(version, SeqCst);
    }

    #[inline]
    pub fn read(&self) -> View {
        loop {
            let version = self.version.load(SeqCst);
            let pane = &self.panes[version as usize % 2];
            let view = View {
                lease: Time(pane.lease.load(Relaxed)),
                vnn: Vnn(pane.vnn.load(Relaxed)),
                span: Span {
                    first: Vnn(pane.first.load(Relaxed)),
                    count: pane.count.load(Relaxed),
                },
                floor: Rsn(pane.floor.load(Relaxed)),
            };
            fence(Acquire);
            if self.version.load(Relaxed) == version {
                return view;
            }
        }
    }
}

/// A client's permission to use the bypass, and its count of locks and pieces.
#[repr(C, align(64))]
pub struct Seat {
    /// The tenancy in the high half, and the count in the low one. They share a word so that a
    /// dismissed client cannot change the count, neither its own nor its successor's.
    state: AtomicU64,
    tenant: AtomicU64,
}

/// Tells one client's time on a seat from the next one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenancy(u32);

impl Seat {
    pub fn assign(&self, client: ClientId) {
        // Inverted, so that no real client matches the zero of an empty seat.
        self.tenant.store(!client.0, SeqCst);
    }

    /// Ends the tenancy, and returns its count.
    pub fn vacate(&self) -> i64 {
        self.tenant.store(0, SeqCst);
        let next = self.tenancy().0.wrapping_add(1);
        match self.state.swap(u64::from(next) << 32, SeqCst) as i32 {
            i32::MAX => i64::MAX / 2,
            count => count.into(),
        }
    }

    pub fn claim(&self, client: ClientId) -> Option<Tenancy> {
        let tenancy = self.tenancy();
        (self.tenant.load(SeqCst) == !client.0).then_some(tenancy)
    }

    #[inline]
    pub fn tenancy(&self) -> Tenancy {
        Tenancy((self.state.load(SeqCst) >> 32) as u32)
    }

    /// Adds to the count, unless the tenancy is over. A count that reaches the top stays there.
    #[inline]
    pub fn count(&self, tenancy: Tenancy, step: i32) -> bool {
        let add = |state: u64| {
            let count = state as i32;
            let count = if count == i32::MAX { count } else { count.saturating_add(step) };
            (state >> 32 == u64::from(tenancy.0))
                .then_some(state >> 32 << 32 | u64::from(count as u32))
        };
        self.state.fetch_update(SeqCst, Relaxed, add).is_ok()
    }
}
