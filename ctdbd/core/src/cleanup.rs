//! Releases what dead clients held.
//!
//! The bypass keeps no list of what a client holds, as that would cost every operation. It keeps a
//! count, and only a client that goes with something left costs a pass over the store. All its
//! pieces are there, in records or in shadow copies, and requests like a client's own release them.

use std::collections::BTreeMap;

use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, FastSet};
use ltdb::{Guard, Store};

use crate::batch_release;
use crate::context::Context;
use crate::origin::Origin;
use crate::scan::{Resume, Scan};

/// The cleanup pauses while this many of its releases are under way.
const MAX_RELEASES: usize = 4096;

#[derive(Default)]
pub struct Cleanup {
    scan: Scan,
    /// The clients that this pass looks for.
    dead: FastSet<ClientId>,
    /// The clients that went after this pass began.
    next: FastSet<ClientId>,
}

impl Cleanup {
    pub fn add(&mut self, client: ClientId) {
        self.next.insert(client);
    }

    pub fn is_idle(&self) -> bool {
        self.dead.is_empty() && self.next.is_empty()
    }

    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, origin: &mut Origin) -> Resume {
        if self.is_idle() {
            return Resume::Later;
        }
        if origin.orphans() >= MAX_RELEASES {
            return Resume::Soon;
        }
        if self.dead.is_empty() {
            (self.scan, self.dead) = (Scan::default(), std::mem::take(&mut self.next));
        }
        let (now, mut released) = (cx.now, 0);
        if self.dead.iter().any(|&client| origin.release_remote_locks(client, now)) {
            return Resume::Now;
        }
        let entered = self.scan.step(cx.store, now, cx.settings.slice, |key, record| {
            if let Guard::Locked(lock) = record.header.guard
                && self.dead.contains(&lock.client)
            {
                origin.release(key.into(), lock.client, lock.ticket, Op::Unlock, now);
                released += 1;
            }
            cx.budget.charge_bytes(record.pieces.len());
            let mut held = BTreeMap::new();
            for piece in record.pieces().filter(|piece| self.dead.contains(&piece.owner)) {
                held.entry(piece.owner).or_insert((piece, 0usize)).1 += 1;
            }
            let mut copied = 0;
            for (client, (first, count)) in held {
                released += count;
                copied += first.packed_len();
                for _ in 0..count.div_ceil(batch_release::MAX_PIECES) {
                    let is_batch = count > 1;
                    let op = if is_batch {
                        batch_release::unfilled()
                    } else {
                        batch_release::single(&first)
                    };
                    origin.release(key.into(), client, first.ticket, op, now);
                }
            }
            copied
        });
        cx.counters.released += released as u64;
        if self.scan.is_over(cx.store) {
            self.dead.clear();
        }
        if entered { Resume::Now } else { Resume::Soon }
    }
}
