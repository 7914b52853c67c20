//! When a member publishes a new generation, and who is in it.
//!
//! Any member may publish at any time without harm: the compare-and-swap picks one, and leases keep
//! those who are left out from serving. These rules only make the right one likely to come first.

use std::time::Duration;

use ctdb_protocol::vnnmap::Nodes;
use ctdb_protocol::{NodeSet, Peer, Time};

use super::contacts::Contact;
use super::{Membership, Progress};

/// A member that is silent for this long is excluded.
pub const SUSPICION: Duration = Duration::from_millis(1500);
/// The wait of a member that would exclude nearly everybody. Who would exclude fewer waits less.
const SPREAD: Duration = Duration::from_millis(600);
/// The further wait of a minority.
const MINORITY: Duration = Duration::from_millis(500);
/// How long a member leaves the job to each lower one that would do the same.
const STAGGER: Duration = Duration::from_millis(300);
/// A recovery in which no member does anything for this long is started again.
pub const STALL: Duration = Duration::from_secs(5);

/// A generation that this node would publish.
pub struct Proposal {
    /// Each member, and whether it is leaving.
    pub members: Vec<(Peer, bool)>,
    pub cause: String,
}

impl Membership {
    /// Why a new generation is due, if one is.
    pub(super) fn grounds(&mut self, progress: Option<Progress>, now: Time) -> Option<String> {
        let noticed = self.noticed.take().unwrap_or(now);
        let (due, cause, is_fresh) = self.next_grounds(progress, noticed, now)?;
        self.noticed = is_fresh.then_some(noticed);
        (now >= due).then_some(cause)
    }

    /// When a new generation will be due and why, and whether that counts from `noticed`.
    fn next_grounds(
        &self,
        progress: Option<Progress>,
        noticed: Time,
        now: Time,
    ) -> Option<(Time, String, bool)> {
        let roster = &self.map.roster;
        let (needed, mut company) = (self.needed(progress.is_some()), self.company(now));
        company.retain(|contact| needed.contains(contact.peer.node));
        let group = company.iter().map(|contact| contact.peer.node).collect::<NodeSet>();
        let lower = || company.iter().filter(|contact| contact.peer.node < self.me.node);
        let turn = |rank: usize| STAGGER * rank.min(4) as u32;

        // One that is leaving goes once it has heard from everybody, perhaps before this node has.
        let left = progress.map_or(NodeSet::EMPTY, |progress| progress.finished - roster.staying());
        let missing = needed - group - left;
        let silences = roster.members.iter().filter(|member| missing.contains(member.peer.node));
        if let Some(since) = silences.map(|member| self.contacts.silent_since(member.peer)).min() {
            let (out, all) = (missing.len() as u32, needed.len() as u32 + 1);
            let has_lowest = missing.first().is_some_and(|lowest| {
                lowest > self.me.node || group.first().is_some_and(|ours| ours < lowest)
            });
            let is_minority = 2 * out > all || 2 * out == all && !has_lowest;
            let agrees = |contact: &&&Contact| !contact.beat.hears.covers(missing);
            let wait = SPREAD * (out - 1) / all
                + if is_minority { MINORITY } else { Duration::ZERO }
                + turn(lower().filter(agrees).count());
            let is_gone = since == Time::ZERO;
            let due = if is_gone { noticed } else { since.max(self.awake) + SUSPICION };
            let how = if is_gone { "stopped" } else { "stopped answering" };
            return Some((due + wait, format!("{missing} {how}"), is_gone));
        }

        if let Some(progress) = progress {
            let able = lower().filter(|contact| !self.lags(contact)).count();
            let due = self.moved.max(self.awake) + STALL + turn(able);
            let cause = format!("generation {} did not recover", roster.generation);
            return (!progress.awaited.is_empty()).then_some((due, cause, false));
        }

        let joiners = self.joiners(&company, &self.map.nodes, now);
        let joiners: NodeSet = joiners.iter().map(|contact| contact.peer.node).collect();
        let due = noticed + turn(lower().count());
        (!joiners.is_empty()).then(|| (due, format!("{joiners} joined"), true))
    }

    /// The generation to publish, given the nodes that may take part and those that run.
    pub(super) fn propose(
        &self,
        cause: String,
        nodes: &Nodes,
        running: NodeSet,
        progress: Option<Progress>,
        now: Time,
    ) -> Proposal {
        let roster = &self.map.roster;
        let needed = self.needed(progress.is_some());
        let mut company = self.company(now);
        company.retain(|contact| needed.contains(contact.peer.node));
        // The first stall may have been bad luck. From the second on, somebody has to go.
        if let Some(progress) = progress.filter(|_| self.stalls > 0 && self.is_stalled(now)) {
            if company.iter().any(|contact| self.lags(contact)) {
                company.retain(|contact| !self.lags(contact));
            } else {
                company.retain(|contact| !progress.awaited.contains(contact.peer.node));
            }
        }
        let leaves = |peer: Peer| {
            !nodes.contains_key(&peer.node)
                || roster.members.iter().any(|member| member.peer == peer && member.leaving)
                || peer == self.me && self.wishes.leave.is_some()
        };
        let joiners = self.joiners(&company, nodes, now).into_iter().map(|contact| contact.peer);
        let joiners = joiners.filter(|peer| running.contains(peer.node)).map(|peer| (peer, false));
        let mut members: Vec<_> = company.iter().map(|c| (c.peer, leaves(c.peer))).collect();
        let all_leave = members.iter().all(|&(_, leaving)| leaving);
        members.extend(joiners);
        // Newcomers follow only a member that stays. So the last one admits them first, then leaves.
        let must_stay = all_leave && members.iter().any(|&(_, leaving)| !leaving);
        members.push((self.me, leaves(self.me) && !must_stay));
        Proposal { members, cause }
    }

    pub(super) fn is_stalled(&self, now: Time) -> bool {
        now >= self.moved + STALL / 2
    }

    /// The other members that this node cannot do without. One that leaves is needed only to recover.
    pub(super) fn needed(&self, recovering: bool) -> NodeSet {
        let roster = &self.map.roster;
        (if recovering { roster.nodes() } else { roster.staying() }).without(self.me.node)
    }

    /// The members that this node hears.
    pub(super) fn company(&self, now: Time) -> Vec<&Contact> {
        self.contacts.heard(now).filter(|contact| self.map.roster.includes(contact.peer)).collect()
    }

    /// Whether a member holds up the recovery by itself.
    fn lags(&self, contact: &Contact) -> bool {
        contact.beat.busy || contact.beat.generation < self.map.roster.generation
    }

    /// The outsiders that may join `company`: those in contact with all of it, and with each other.
    fn joiners<'a>(
        &'a self,
        company: &[&'a Contact],
        nodes: &Nodes,
        now: Time,
    ) -> Vec<&'a Contact> {
        let meet = |a: &Contact, b: &Contact| {
            a.beat.hears.contains(b.peer.node) && b.beat.hears.contains(a.peer.node)
        };
        let mut joiners = Vec::new();
        for contact in self.contacts.heard(now) {
            let Peer { node, .. } = contact.peer;
            if !contact.was_member
                && !self.map.roster.includes(contact.peer)
                && nodes.contains_key(&node)
                && self.bans.get(&node).is_none_or(|ban| ban.until <= now)
                && contact.beat.hears.contains(self.me.node)
                && company.iter().chain(&joiners).all(|other| meet(contact, other))
            {
                joiners.push(contact);
            }
        }
        joiners
    }
}
