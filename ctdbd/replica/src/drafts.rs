//! Finds the drafts that interrupted restores have left, and has their records thrown away.
//!
//! A draft belongs to the client that created it for as long as that client is connected, however
//! slow it is. Its node notices when it goes. The loss or restart of that node starts a term, in
//! which every member reports its clients' drafts, and so the others are known to be abandoned.
//!
//! Format 1 has no change that removes a draft. But a new draft replaces its target's earlier one,
//! so a *cleanup* is a transaction that starts an empty draft, which nobody fills.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::message::Failure;
use ctdb_protocol::persistent::{Change, MAX_DATABASES};
use ctdb_protocol::{ClientId, DbId, Time};

use crate::api::ReplyTo;
use crate::disk::{Files, Tables};
use crate::format::{DAEMON, Origin, Transaction};
use crate::linked::SITES;
use crate::message::{Plan, ReplicaMessage};
use crate::outbox::Outbox;
use crate::request::too_many_waiting;
use crate::store::ReplicaStore;
use crate::writes::PendingWrites;

/// Marks a cleanup's serial, whose other bits are the last transaction that its node had applied.
const CLEANUP: u64 = 1 << 63;
/// The least time between two cleanups of one draft.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// No client starts a draft while this many are tracked. At most half of them can exist.
const MAX_TRACKED: usize = 2 * MAX_DATABASES;

/// The drafts of this node's clients, and those that are known to be abandoned.
#[derive(Default)]
pub struct Drafts {
    tracked: BTreeMap<DbId, Draft>,
}

#[derive(Default)]
struct Draft {
    /// `None` if the draft is abandoned.
    client: Option<ClientId>,
    /// The serial of the transaction that creates it, if that came from this node.
    serial: Option<u64>,
    /// The round and the last applied transaction when a cleanup was last sent.
    tried_at: Option<(u64, u64)>,
    retry_at: Time,
}

/// If `transaction` is a cleanup, returns the last transaction that its node had applied.
pub fn cleanup_basis(transaction: &Transaction) -> Option<u64> {
    transaction.origin.serial.checked_sub(CLEANUP)
}

impl Drafts {
    pub fn check_room(&self) -> Result<(), Failure> {
        if self.tracked.len() < MAX_TRACKED { Ok(()) } else { Err(too_many_waiting()) }
    }

    /// A client has asked for a new draft, in the transaction `serial`.
    pub fn add(&mut self, ReplyTo { client, db, .. }: ReplyTo, serial: u64) {
        let (client, serial) = (Some(client), Some(serial));
        self.tracked.insert(db, Draft { client, serial, ..Draft::default() });
    }

    pub fn handle_gone(&mut self, client: ClientId) {
        for draft in self.tracked.values_mut() {
            draft.client.take_if(|owner| *owner == client);
        }
    }

    /// The drafts whose clients are connected to this node.
    pub fn in_use(&self) -> Vec<DbId> {
        self.tracked.iter().filter(|(_, it)| it.client.is_some()).map(|(&db, _)| db).collect()
    }

    /// Notes the drafts that no member uses. The copy must be at the start of the plan's term.
    pub fn start_term<F: Files, T: Tables>(
        &mut self,
        outbox: &Outbox,
        store: &ReplicaStore<F, T>,
        plan: &Plan,
    ) {
        // A member of release 0.1.0 reports nothing, so any draft that it may have begun must stay.
        let silent = (outbox.members - plan.drafts_from.0).without(outbox.me.node);
        for draft in store.databases.catalog().filter(|it| it.target.is_some() && it.id != SITES) {
            let creator = store.databases.draft_creator(draft.id);
            let may_be_used = creator.map_or(!silent.is_empty(), |node| silent.contains(node));
            if !may_be_used && !plan.drafts.0.contains(&draft.id) {
                self.tracked.entry(draft.id).or_default();
            }
        }
    }

    /// Submits a cleanup for each abandoned draft that has records. The copy must be in the group.
    pub fn clean_up<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &ReplicaStore<F, T>,
        writes: &PendingWrites,
        round: u64,
    ) {
        let applied = store.databases.applied().number;
        self.tracked.retain(|&id, draft| {
            let found = store.databases.get(id).and_then(|it| Some((it.target?, it.records)));
            let Some((target, records)) = found else {
                return !store.is_ready() || draft.serial.is_some_and(|it| writes.contains(it));
            };
            // A cleanup is lost only if a round begins or another transaction comes first.
            let is_due = draft.tried_at != Some((round, applied)) && outbox.now >= draft.retry_at;
            if draft.client.is_none() && records > 0 && is_due && !store.is_in_doubt(id, None) {
                draft.tried_at = Some((round, applied));
                draft.retry_at = outbox.now + RETRY_DELAY;
                let transaction = cleanup(outbox.origin(CLEANUP + applied), id, target);
                outbox.send_to_coordinator(round, ReplicaMessage::Submit { transaction });
            }
            true
        });
    }
}

fn cleanup(origin: Origin, abandoned: DbId, target: DbId) -> Transaction {
    // All nodes pick the same id, so a second cleanup is refused. No name has a control character.
    let db = DbId::of(&format!("\n{}", abandoned.0));
    Transaction { origin, user: DAEMON, db, change: Change::Draft { target } }
}
