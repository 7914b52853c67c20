//! What a recovery means for the requests that it interrupts.
//!
//! A node that survives has sent all its answers before it says that it is frozen, so what it left
//! unanswered was not done. What went to a lost node is in doubt. An append can look for its piece.
//! For a store or a delete, the recovery finds out whether the record's base has moved. It does so
//! for every remove too, since a piece whose note is dropped may go in the recovery itself.

use ctdb_protocol::message::{Entry, Failure, Op, Reply, Status};
use ctdb_protocol::{FastMap, Rsn};
use ltdb::Store;

use super::Origin;
use super::call::{Absence, Call, Stage};
use crate::name::Name;
use crate::site::Site;

impl Origin {
    /// Every answer of earlier generations is in: puts each call back in its line.
    pub fn recall<S: Store>(&mut self, site: &Site<S>, after_loss: bool) {
        for call in self.calls.values_mut() {
            let lost = matches!(call.stage, Stage::Sent(peer) if !site.roster.includes(peer));
            call.route.in_doubt |=
                lost && (call.replaces() || matches!(call.op, Op::Append { .. }));
            if call.is_removing() && (lost || after_loss) {
                call.absence = call.absence.max(Absence::Unknown);
            }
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

    /// The records whose bases the calls need to know, those of stores and deletes first.
    pub fn doubts(&self) -> impl Iterator<Item = &Name> {
        let stores = self.calls.values().filter(|call| call.route.in_doubt && call.replaces());
        let removes = self.calls.values().filter(|call| call.is_removing());
        stores.chain(removes).map(|call| &call.name)
    }

    /// Takes the bases that some records had in a recovery. Even one that is cut short here counts,
    /// as other nodes may have finished it and served.
    pub fn confirm(&mut self, bases: &[Entry<Rsn>]) {
        for entry in bases {
            for reqid in self.lines.get(&entry.into()).into_iter().flat_map(|line| &line.queue) {
                let call = self.calls.get_mut(reqid).expect("the call is under way");
                if call.is_removing() && entry.about <= call.route.known {
                    call.absence = Absence::Removed;
                }
            }
        }
    }

    /// Settles what is in doubt, given the `bases` that the records had in the recovery.
    pub fn settle_doubts<S: Store>(&mut self, site: &mut Site<S>, bases: &FastMap<Name, Rsn>) {
        let is_unasked = |call: &Call| call.is_removing() && !bases.contains_key(&call.name);
        for call in self.calls.values_mut().filter(|call| is_unasked(call)) {
            call.absence = call.absence.max(Absence::Unknown);
        }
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
