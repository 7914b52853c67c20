//! The sweep, which is `ctdb persistent verify`. It is committed like a transaction, so that every
//! node checks its copy as of the same entry. The requesting node then compares the findings.

use std::collections::BTreeMap;

use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{NodeId, NodeSet};
use ltdb::persistent::stored::checksum;

use crate::api::ReplyTo;
use crate::disk::{Fault, Files, Tables};
use crate::format::{Item, Origin};
use crate::message::{Checksum, Finding, ReplicaMessage};
use crate::outbox::Outbox;
use crate::report::{self, CheckedCopy, SweepReport};
use crate::request::{MAX_JOBS, too_many_jobs};
use crate::store::{Databases, ReplicaStore, Scrub, SnapshotOwner};
use crate::writes::PendingWrites;

/// The sweeps that this node's clients wait for.
#[derive(Default)]
pub struct PendingSweeps {
    sweeps: Vec<Sweep>,
}

#[derive(Default)]
struct Sweep {
    /// The serial of the sweep's transaction.
    serial: u64,
    /// Whom to reply to, and which copies are checked. Known once the transaction is applied here.
    committed: Option<(ReplyTo, NodeSet)>,
    findings: BTreeMap<NodeId, Finding>,
}

impl PendingSweeps {
    pub fn check_room(&self) -> Result<(), Failure> {
        if self.sweeps.len() < MAX_JOBS { Ok(()) } else { Err(too_many_jobs()) }
    }

    pub fn add(&mut self, serial: u64) {
        self.sweeps.push(Sweep { serial, ..Sweep::default() });
    }

    /// The sweep's transaction is applied. There is no `group` if this copy has left it meanwhile.
    pub fn commit(
        &mut self,
        outbox: &mut Outbox,
        serial: u64,
        to: ReplyTo,
        group: Option<NodeSet>,
    ) {
        match self.find(serial).zip(group) {
            Some((sweep, group)) => sweep.committed = Some((to, group)),
            None => outbox.reply(to, Err(interrupted())),
        }
    }

    pub fn receive_finding(&mut self, from: NodeId, serial: u64, finding: Finding) {
        if let Some(sweep) = self.find(serial) {
            sweep.findings.insert(from, finding);
        }
    }

    /// Replies to the sweeps that have all their findings, and drops those whose transactions
    /// failed.
    pub fn conclude(&mut self, outbox: &mut Outbox, writes: &PendingWrites) {
        self.sweeps.retain(|sweep| match sweep.committed {
            None => writes.is_awaited(sweep.serial),
            Some((_, group)) if group.iter().any(|it| !sweep.findings.contains_key(&it)) => true,
            Some((reply_to, group)) => {
                let report = sweep.compare(outbox, group);
                outbox.reply(reply_to, Ok(report::body(&report)));
                false
            }
        });
    }

    /// Fails all sweeps, because a new generation has begun.
    pub fn abandon(&mut self, outbox: &mut Outbox) {
        for (reply_to, _) in self.sweeps.drain(..).filter_map(|sweep| sweep.committed) {
            outbox.reply(reply_to, Err(interrupted()));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.sweeps.is_empty()
    }

    fn find(&mut self, serial: u64) -> Option<&mut Sweep> {
        self.sweeps.iter_mut().find(|sweep| sweep.serial == serial)
    }
}

fn interrupted() -> Failure {
    Failure::new(Status::UNAVAILABLE, "the cluster has changed during the sweep; run it again")
}

impl Sweep {
    /// Compares the findings, and tells each copy that differs from a majority to replace itself.
    fn compare(&self, outbox: &mut Outbox, group: NodeSet) -> SweepReport {
        let mut copies = Vec::new();
        for (&node, finding) in &self.findings {
            let peers = || self.findings.values().filter(|other| other.number == finding.number);
            let has_majority =
                |sum| 2 * peers().filter(|it| it.checksum == sum).count() > group.len();
            let others = || peers().map(|it| it.checksum).filter(|&sum| sum != finding.checksum);
            let damage = if others().any(has_majority) {
                outbox.send(node, 0, ReplicaMessage::Condemn);
                Some("it differs from most copies; one of those replaces it".into())
            } else if others().next().is_some() && !has_majority(finding.checksum) {
                Some("the copies differ, and none has a majority; restore a backup".into())
            } else {
                finding.damage.clone()
            };
            let (transaction, checksum) = (finding.number, report::hex(finding.checksum));
            copies.push(CheckedCopy { node: node.get(), transaction, checksum, damage });
        }
        SweepReport { copies, unchecked: report::numbers(outbox.members - group) }
    }
}

/// What the named databases of a copy add up to.
pub fn checksum_of<T: Tables>(databases: &Databases<T>) -> Checksum {
    let catalog = Vec::from_iter(databases.named().cloned()).to_bytes();
    Checksum { position: databases.applied(), sum: checksum(&[&catalog]) }
}

/// This node's part in a sweep: it reads all its records, and then all its files.
pub struct CopyCheck {
    /// The sweeps that get the finding.
    origins: Vec<Origin>,
    finding: Finding,
    /// [`ReplicaStore::resets`] when the check began.
    resets: u64,
    /// `None` while the records are being read.
    scrub: Option<Scrub>,
}

impl CopyCheck {
    /// Starts a check as of the last commit, for the sweep of any `origin` and those of an `earlier`
    /// check.
    pub fn start<F: Files, T: Tables>(
        store: &mut ReplicaStore<F, T>,
        earlier: Option<Self>,
        origin: Option<Origin>,
    ) -> Self {
        let origins = earlier.into_iter().flat_map(|check| check.origins).chain(origin).collect();
        let catalog = Vec::from_iter(store.databases.catalog().cloned()).to_bytes();
        let number = store.databases.applied().number;
        store.databases.start_snapshot(SnapshotOwner::Sweep, None);
        let finding = Finding { number, checksum: checksum(&[&catalog]), damage: None };
        Self { origins, finding, resets: store.resets, scrub: None }
    }

    /// Checks a slice, and returns whether there are more. After the last, it sends the finding.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
    ) -> bool {
        if self.resets == store.resets && store.is_ready() {
            let has_more = self.check_slice(store);
            match store.ok_or_repair(has_more) {
                Some(true) => return true,
                Some(false) => {}
                None => self.finding.damage = store.incident.clone(),
            }
        } else {
            self.finding.damage = store.incident.clone().or(Some("it was being replaced".into()));
        }
        for &Origin { node, serial, .. } in &self.origins {
            outbox.send(node, 0, ReplicaMessage::Finding { serial, finding: self.finding.clone() });
        }
        false
    }

    fn check_slice<F: Files, T: Tables>(
        &mut self,
        store: &mut ReplicaStore<F, T>,
    ) -> Result<bool, Fault> {
        if let Some(scrub) = &mut self.scrub {
            return scrub.check_slice(store);
        }
        match store.databases.read_snapshot(SnapshotOwner::Sweep)? {
            Some(Item::End { .. }) => self.scrub = Some(Scrub::Start),
            Some(_) => {}
            None => self.finding.damage = Some("it changed too much to be checked".into()),
        }
        Ok(self.finding.damage.is_none())
    }
}
