//! What a recovery means for the requests that it interrupts.
//!
//! A node that survives has sent all its answers before it says that it is frozen, so what it left
//! unanswered was not done. What went to a lost node is in doubt. An append can look for its piece,
//! and a remove for the lack of it. For a store or a delete, the recovery finds out whether the
//! record's base has moved.

use ctdb_protocol::message::{Failure, Op, Reply, Status};
use ctdb_protocol::{FastMap, Rsn};
use ltdb::Store;

use super::Origin;
use super::call::Stage;
use crate::core::name::Name;
use crate::core::site::Site;

impl Origin {
    /// Every answer of earlier generations is in: puts each call back in its line.
    pub fn recall<S: Store>(&mut self, site: &Site<S>) {
        for call in self.calls.values_mut() {
            let lost = matches!(call.stage, Stage::Sent(peer) if !site.roster.includes(peer));
            call.route.in_doubt |= match call.op {
                // Its note is gone, so the recovery itself may remove the piece.
                Op::Remove { .. } => call.begun,
                Op::Append { .. } => lost,
                _ => lost && call.replaces(),
            };
            call.stage = Stage::Unsent;
            call.route.hops = 0;
        }
        for line in self.lines.values_mut() {
            line.parked.append(&mut line.queue);
            line.queue = std::mem::take(&mut line.parked);
            line.cancels.clear();
            // A rollback makes earlier RSNs meaningless.
            line.arrived = Rsn(0);
        }
        self.resting.clear();
        self.pause();
    }

    /// The records that a store or a delete is in doubt about.
    pub fn doubts(&self) -> impl Iterator<Item = &Name> {
        let doubted = self.calls.values().filter(|call| call.route.in_doubt && call.replaces());
        doubted.map(|call| &call.name)
    }

    /// Settles what is in doubt, given the `bases` that the records had in the recovery.
    pub fn settle_doubts<S: Store>(&mut self, site: &mut Site<S>, bases: &FastMap<Name, Rsn>) {
        for reqid in self.find(|call| call.route.in_doubt && call.replaces()) {
            let call = self.call(reqid);
            if bases.get(&call.name).is_some_and(|&base| base <= call.route.known) {
                call.route.in_doubt = false;
            } else if call.op != Op::Delete {
                let why = "the node that had the record was lost while it was being stored";
                self.finish(site, reqid, Reply::Error(Failure::new(Status::OUTCOME_UNKNOWN, why)));
            }
        }
    }
}
