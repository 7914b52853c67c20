//! Decides when a client may work on a record without its daemon.

use ctdb_protocol::message::Op;
use ctdb_protocol::vnnmap::VnnRange;
use ctdb_protocol::{ConditionId, Rsn, Time, Vnn};

use crate::condition::{Conditions, FairLock};
use crate::operation::{Blocker, Call, Step, Verdict, execute};
use crate::record::{Change, Flags, Header, Key, Record};

/// A node's place in the cluster, as its daemon publishes it to its clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// No other node will serve this node's records before this time, unless a later view cuts it
    /// short. It is zero while this node does not serve.
    pub lease: Time,
    /// This node's VNN.
    pub vnn: Vnn,
    /// The VNNs of the current generation.
    pub span: VnnRange,
    /// No collected record had a higher RSN. A new record starts here, above any tombstone of it.
    pub floor: Rsn,
}

impl View {
    /// Whether a record at `rsn` has used up `sixteenths` of the RSNs that this generation has.
    /// The floor is always among those RSNs, so it tells where they start.
    #[inline(always)]
    pub fn has_used(&self, rsn: Rsn, sixteenths: u64) -> bool {
        rsn.0 >= (self.floor.0 >> 32 << 32) + (sixteenths << 28)
    }

    /// Whether a record at `rsn` calls for a new generation, before it runs out of RSNs.
    #[inline(always)]
    pub fn is_short_of_rsns(&self, rsn: Rsn) -> bool {
        self.has_used(rsn, 12)
    }

    /// Returns the record if this node is its DMASTER. An LMASTER owns every key that it stores
    /// nothing for, and gets a vacant record for it.
    #[inline(always)]
    pub fn owned<'r>(&self, key: &Key, stored: Option<Record<'r>>) -> Option<Record<'r>> {
        match stored {
            Some(record) => (record.header.dmaster == self.vnn).then_some(record),
            None => (self.span.lmaster(key.hash) == self.vnn).then(|| {
                let Self { floor, vnn, .. } = *self;
                let header = Header { rsn: floor, base: floor, dmaster: vnn, ..Header::default() };
                Record { header, ..Record::default() }
            }),
        }
    }
}

/// Works out what `call` does without the daemon. `None` means that the bypass cannot do it, and
/// that the call must be sent to the daemon.
///
/// The caller keeps the daemon away from the record from before it reads `now`, and other clients
/// from before it reads `view`, until it has applied the change. The operation then takes effect
/// inside the lease, however long the caller is paused afterwards.
#[inline(always)]
pub fn bypass<'c, 'r>(
    view: &View,
    now: Time,
    key: &Key,
    stored: Option<Record<'r>>,
    call: &Call<'c>,
    conditions: &(impl Conditions + ?Sized),
) -> Option<Step<'c, 'r>> {
    // The daemon keeps the time of a lock that has a time to live.
    if now >= view.lease || FairLock::with_ttl_in(&call.op).is_some() {
        return None;
    }
    let Some(record) = view.owned(key, stored) else { return fetch_from_read_copy(stored?, call) };
    if record.header.flags.has(Flags::CHECKED_OUT) {
        return None;
    }
    if stored.is_none() && matches!(call.op, Op::Delete) {
        return Some(Step { change: Change::None, verdict: Verdict::Done(Rsn(0)) });
    }
    if record.is_crowded() && needs_index(&call.op) {
        return None;
    }
    let mut step = execute(&record, call, now, conditions);
    if matches!(step.verdict, Verdict::Blocked(Blocker::Lent(_))) {
        return None;
    }
    // Each use by the owner starts the count towards a migration again.
    match step.change.header_mut() {
        Some(_) if record.header.flags.has(Flags::PINNED) => return None,
        // The daemon must see such a record, since only it can start a generation.
        Some(header) if view.is_short_of_rsns(header.rsn) => return None,
        Some(header) => (header.laccessor, header.lacount) = (view.vnn, 0),
        None if record.header.lacount == 0 => {}
        None => {
            step.change =
                Change::Header(Header { laccessor: view.vnn, lacount: 0, ..record.header });
        }
    }
    Some(step)
}

/// Whether `op` on a crowded record is for the daemon, whose index it would use or make invalid.
/// A program's own condition reads all pieces in any case, and the daemon may not have it.
#[inline(always)]
fn needs_index(op: &Op<&[u8]>) -> bool {
    match *op {
        Op::Fetch { .. } | Op::FetchLocked { .. } | Op::Unlock => false,
        Op::Append { condition, .. } => condition >= ConditionId::FIRST_BUILT_IN,
        Op::Store { .. } | Op::StoreUnlock { .. } | Op::Delete | Op::Remove { .. } => true,
    }
}

/// Serves a plain fetch from a record that another node owns, if `copy` is a read copy.
#[inline(always)]
fn fetch_from_read_copy<'c, 'r>(copy: Record<'r>, call: &Call) -> Option<Step<'c, 'r>> {
    let mut header = copy.header;
    if !header.flags.has(Flags::READ_COPY) || !matches!(call.op, Op::Fetch { after: None }) {
        return None;
    }
    header.flags.set(Flags::UNREAD, false);
    let first = copy.header.flags.has(Flags::UNREAD);
    let change = if first { Change::Header(header) } else { Change::None };
    Some(Step { change, verdict: Verdict::Read(copy.image()) })
}
