//! The sweep: each node reads all of its copy and its files, and the asker's node compares them.

use std::collections::BTreeMap;

use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{NodeId, NodeSet};
use ltdb::persistent::stored::checksum;

use super::ReplyTo;
use super::disk::{Fault, Files, Tables};
use super::format::{Item, Origin};
use super::message::{Finding, ReplicaMessage};
use super::post::Post;
use super::report::{self, CheckedCopy, SweepReport};
use super::volume::{Purpose, Scrub, Volume};

/// A check of this node's copy.
pub struct Audit {
    /// Whom to tell.
    origins: Vec<Origin>,
    finding: Finding,
    epoch: u64,
    stage: Stage,
}

enum Stage {
    Tables,
    Files(Option<Scrub>),
}

impl Audit {
    /// Starts as of the last commit, and takes over from an `earlier` one.
    pub fn start<F: Files, T: Tables>(
        volume: &mut Volume<F, T>,
        earlier: Option<Self>,
        origin: Origin,
    ) -> Self {
        let origins = earlier.into_iter().flat_map(|audit| audit.origins).chain([origin]).collect();
        let catalog: Vec<_> = volume.state.catalog.values().cloned().collect();
        let (number, checksum) = (volume.state.applied.number, checksum(&[&catalog.to_bytes()]));
        volume.state.snapshot(Purpose::Audit, None);
        let finding = Finding { number, checksum, damage: None };
        Self { origins, finding, epoch: volume.epoch, stage: Stage::Tables }
    }

    /// Checks a slice, and says whether there are more.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        post: &mut Post,
        volume: &mut Volume<F, T>,
    ) -> bool {
        if self.epoch == volume.epoch && volume.is_ready() {
            let step = self.step(volume);
            match volume.heed(step) {
                Some(true) => return true,
                Some(false) => {}
                None => self.finding.damage = volume.incident.clone(),
            }
        } else {
            self.finding.damage = volume.incident.clone().or(Some("it was being replaced".into()));
        }
        for &Origin { node, serial, .. } in &self.origins {
            post.send(node, 0, ReplicaMessage::Finding { serial, finding: self.finding.clone() });
        }
        false
    }

    fn step<F: Files, T: Tables>(&mut self, volume: &mut Volume<F, T>) -> Result<bool, Fault> {
        match &mut self.stage {
            Stage::Tables => match volume.state.next_item(Purpose::Audit)? {
                Some(Item::End { .. }) => self.stage = Stage::Files(None),
                Some(_) => {}
                None => {
                    self.finding.damage = Some("it changed too much to be checked".into());
                    return Ok(false);
                }
            },
            Stage::Files(scrub) => {
                *scrub = volume.scrub(scrub.take())?;
                return Ok(scrub.is_some());
            }
        }
        Ok(true)
    }
}

/// A sweep that a client of this node waits for.
pub struct Sweep {
    pub serial: u64,
    /// Who asked, and which copies are checked. Known once the request is committed here.
    pub committed: Option<(ReplyTo, NodeSet)>,
    pub findings: BTreeMap<NodeId, Finding>,
}

impl Sweep {
    /// Answers if all findings are in, and says whether it has.
    pub fn conclude(&self, post: &mut Post) -> bool {
        let is_in = |group: &NodeSet| group.iter().all(|node| self.findings.contains_key(&node));
        let Some((asker, group)) = self.committed.filter(|(_, group)| is_in(group)) else {
            return false;
        };
        let mut copies = Vec::new();
        for (&node, finding) in &self.findings {
            let peers = || self.findings.values().filter(|other| other.number == finding.number);
            let votes = |sum| peers().filter(|other| other.checksum == sum).count();
            let mut damage = finding.damage.clone();
            if peers()
                .any(|it| it.checksum != finding.checksum && 2 * votes(it.checksum) > group.len())
            {
                post.send(node, 0, ReplicaMessage::Condemn);
                damage = Some("it differs from most copies; one of those replaces it".into());
            } else if 2 * votes(finding.checksum) <= group.len()
                && votes(finding.checksum) < peers().count()
            {
                damage =
                    Some("the copies differ, and none has a majority; restore a backup".into());
            }
            let (transaction, checksum) = (finding.number, report::hex(finding.checksum));
            copies.push(CheckedCopy { node: node.get(), transaction, checksum, damage });
        }
        let unchecked = (post.members - group).iter().map(NodeId::get).collect();
        post.answer(asker, Ok(report::body(&SweepReport { copies, unchecked })));
        true
    }

    pub fn abandon(self, post: &mut Post) {
        if let Some((asker, _)) = self.committed {
            Self::refuse(asker, post);
        }
    }

    pub fn refuse(asker: ReplyTo, post: &mut Post) {
        let why = "the cluster has changed during the sweep; run it again";
        post.answer(asker, Err(Failure::new(Status::UNAVAILABLE, why)));
    }
}
