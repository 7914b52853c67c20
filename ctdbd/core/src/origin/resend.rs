//! What a recovery means for the calls that it interrupts.
//!
//! A node that survives has sent all its answers before it says that it is frozen, so what it left
//! unanswered was not done, and is sent again. What went to a lost node is *in doubt*:
//!
//! - An append looks for its piece when it is sent again.
//! - For a store, a delete or an update, the recovery finds out whether the record's *base* has
//!   moved. The base is the RSN of the record's last store or delete.
//! - It does so for every remove too, since a piece that is gone from the shadow copy may be
//!   dropped by the recovery itself.

use ctdb_protocol::message::{Entry, Failure, Op, Reply, Status};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{FastMap, Rsn};
use ltdb::Store;

use super::call::{Absence, Call, Stage};
use super::calls::Origin;
use crate::context::Context;
use crate::key::OwnedKey;

/// Makes every call unsent again, once all answers of earlier generations are in. `after_loss` says
/// that some node has gone without handing its records over.
pub fn requeue(origin: &mut Origin, roster: &Roster, after_loss: bool) {
    for call in origin.calls.values_mut() {
        let lost = matches!(call.stage, Stage::Sent(peer) if !roster.includes(peer));
        call.route.in_doubt |= lost && (call.replaces() || matches!(call.op, Op::Append { .. }));
        if call.is_removing() && (lost || after_loss) {
            call.absence = call.absence.max(Absence::Unknown);
        }
        (call.stage, call.is_parked) = (Stage::Unsent, false);
        call.route.hops = 0;
    }
    for queue in origin.queues.values_mut() {
        queue.waiting.prepend(&mut origin.calls, std::mem::take(&mut queue.parked));
        queue.cancels.clear();
        // The record may have rolled back, so whatever arrived before says nothing any more.
        queue.arrived = Rsn(0);
    }
    origin.backoffs.clear();
    origin.pause();
}

/// The records whose bases the calls need to know, those of stores and deletes first.
pub fn doubts(origin: &Origin) -> impl Iterator<Item = &OwnedKey> {
    let stores = origin.calls.values().filter(|call| call.route.in_doubt && call.replaces());
    let removes = origin.calls.values().filter(|call| call.is_removing());
    stores.chain(removes).map(|call| &call.key)
}

/// Takes the bases that some records had in a recovery. A remove whose record had not been replaced
/// by then counts as done. That holds even if this node does not finish that recovery, since other
/// nodes may have finished it and served.
pub fn confirm_removes(origin: &mut Origin, bases: &[Entry<Rsn>]) {
    for entry in bases {
        let mut next = origin.queues.get(&entry.into()).and_then(|queue| queue.waiting.first());
        while let Some(reqid) = next {
            let call = origin.call(reqid);
            next = call.next;
            if call.is_removing() && entry.about <= call.route.known {
                call.absence = Absence::Removed;
            }
        }
    }
}

/// Decides each call that is in doubt, given the `bases` that the records had in the recovery.
pub fn resolve_doubts<S: Store>(
    origin: &mut Origin,
    cx: &mut Context<S>,
    bases: &FastMap<OwnedKey, Rsn>,
) {
    let is_unasked = |call: &Call| call.is_removing() && !bases.contains_key(&call.key);
    for call in origin.calls.values_mut().filter(|call| is_unasked(call)) {
        call.absence = call.absence.max(Absence::Unknown);
    }
    for reqid in origin.find(|call| call.route.in_doubt && call.replaces()) {
        let call = origin.call(reqid);
        if bases.get(&call.key).is_some_and(|&base| base <= call.route.known) {
            call.route.in_doubt = false;
        } else if call.op != Op::Delete {
            let why = "the node that had the record was lost while it was being stored";
            origin.finish(cx, reqid, Reply::Error(Failure::new(Status::OUTCOME_UNKNOWN, why)));
        }
    }
}
