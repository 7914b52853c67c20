//! Releases what dead clients held.
//!
//! The bypass keeps no list of what a client holds, as that would cost every operation. It keeps a
//! count, and only a client that goes with something left costs a pass over the store. All its
//! pieces are there, in records or in notes, and each is released by an ordinary request.

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, FastSet};
use ltdb::{Guard, Store};

use super::origin::Origin;
use super::site::Site;
use super::walk::{Pace, Walk};

/// The sweep pauses while this many of its releases are under way.
const MAX_RELEASES: usize = 4096;

#[derive(Default)]
pub struct Sweep {
    walk: Walk,
    /// The clients that this pass looks for.
    dead: FastSet<ClientId>,
    /// Those that went after it began.
    next: FastSet<ClientId>,
}

impl Sweep {
    pub fn add(&mut self, client: ClientId) {
        self.next.insert(client);
    }

    pub fn is_idle(&self) -> bool {
        self.dead.is_empty() && self.next.is_empty()
    }

    pub fn work<S: Store>(&mut self, site: &mut Site<S>, origin: &mut Origin) -> Pace {
        if self.is_idle() {
            return Pace::Idle;
        }
        if origin.orphans() >= MAX_RELEASES {
            return Pace::Soon;
        }
        if self.dead.is_empty() {
            (self.walk, self.dead) = (Walk::default(), std::mem::take(&mut self.next));
        }
        let (now, before) = (site.now, origin.orphans());
        let entered = self.walk.step(&mut site.store, now, site.settings.slice, |key, record| {
            if let Guard::Locked(lock) = record.header.guard
                && self.dead.contains(&lock.client)
            {
                origin.release(key.into(), lock.client, lock.ticket, Op::Unlock, now);
            }
            let mut taken = 0;
            for piece in record.pieces().filter(|piece| self.dead.contains(&piece.owner)) {
                let (condition, data) = (piece.condition, Bytes::copy_from_slice(piece.data));
                let op = Op::Remove { condition, data, piece: Some(piece.ticket) };
                origin.release(key.into(), piece.owner, piece.ticket, op, now);
                taken += piece.packed_len();
            }
            taken
        });
        site.counters.released += (origin.orphans() - before) as u64;
        if self.walk.is_over(&site.store) {
            self.dead.clear();
        }
        if entered { Pace::Now } else { Pace::Soon }
    }
}
