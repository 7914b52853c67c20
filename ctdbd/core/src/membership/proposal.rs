//! When a member publishes a new generation, and who is in it.
//!
//! Any member may publish at any time without harm: the compare-and-swap picks one, and leases keep
//! the nodes that are left out from serving. These rules only make it likely that the best
//! proposal comes first.

use std::time::Duration;

use ctdb_protocol::vnnmap::{Nodes, Roster};
use ctdb_protocol::{NodeSet, Peer, Time};

use super::contacts::{Contact, Contacts};
use super::progress::{Progress, STALL_TIMEOUT, StallWatch};
use crate::error::Cause;

/// A member that is silent for this long is excluded.
pub const SILENCE_TIMEOUT: Duration = Duration::from_millis(1500);
/// The delay of a member that would exclude nearly everybody. One that would exclude fewer waits
/// less, so the larger side of a partition wins.
const EXCLUSION_DELAY: Duration = Duration::from_millis(600);
/// The further delay of a member that is in a minority.
const MINORITY_DELAY: Duration = Duration::from_millis(500);
/// How long a member leaves the job to each lower-numbered one that would do the same.
const RANK_DELAY: Duration = Duration::from_millis(300);

/// A reason for a new generation, and when this node should act on it.
pub struct Reason {
    pub cause: Cause,
    pub due: Time,
    /// Whether `due` counts from when this node first noticed the reason.
    pub counts_from_notice: bool,
}

/// What a proposal is worked out from.
pub struct Proposer<'a> {
    pub me: Peer,
    pub roster: &'a Roster,
    pub contacts: &'a Contacts,
    pub stall_watch: &'a StallWatch,
    /// The nodes that held no lock at the last read, and so may use another map.
    pub lockless: NodeSet,
    /// How far this node is, if a recovery is under way.
    pub progress: Option<Progress>,
    pub now: Time,
}

impl<'a> Proposer<'a> {
    /// The most urgent reason for a new generation, among those that no administrator gave.
    /// This node has known of one since `noticed`, and has run without a pause since `awake`.
    pub fn reason(&self, nodes: &Nodes, noticed: Time, awake: Time) -> Option<Reason> {
        let reachable = self.reachable();
        let lower = || reachable.iter().filter(|contact| contact.peer.node < self.me.node);
        let rank_delay = |rank: usize| RANK_DELAY * rank.min(4) as u32;

        // A leaving member goes once it has heard from everybody, perhaps before this node has.
        let finished = self.progress.map_or(NodeSet::EMPTY, |progress| progress.finished);
        let (needed, present) = (self.needed(), nodes_of(&reachable));
        let missing = needed - present - (finished - self.roster.staying());
        let silent = self.roster.members.iter().filter(|member| missing.contains(member.peer.node));
        let silences = silent.map(|member| self.contacts.silent_since(member.peer));
        // Members that are known to have stopped are no other side, which could be the larger.
        if silences.clone().max() == Some(Time::ZERO) {
            let due = noticed + rank_delay(lower().count());
            return Some(Reason { cause: Cause::Stopped(missing), due, counts_from_notice: true });
        }
        if let Some(since) = silences.min() {
            let (out, all) = (missing.len() as u32, needed.len() as u32 + 1);
            let has_lowest = missing.first().is_some_and(|lowest| {
                lowest > self.me.node || present.first().is_some_and(|ours| ours < lowest)
            });
            let is_minority = 2 * out > all || 2 * out == all && !has_lowest;
            let agrees = |contact: &&&Contact| !contact.heartbeat.hears.covers(missing);
            let delay = EXCLUSION_DELAY * (out - 1) / all
                + if is_minority { MINORITY_DELAY } else { Duration::ZERO }
                + rank_delay(lower().filter(agrees).count());
            let has_stopped = since == Time::ZERO;
            let (cause, due) = if has_stopped {
                (Cause::Stopped(missing), noticed)
            } else {
                (Cause::Silent(missing), since.max(awake) + SILENCE_TIMEOUT)
            };
            return Some(Reason { cause, due: due + delay, counts_from_notice: has_stopped });
        }

        if let Some(progress) = self.progress {
            let rank = lower().filter(|contact| !self.lags(contact)).count();
            let due = self.stall_watch.last_progress.max(awake) + STALL_TIMEOUT + rank_delay(rank);
            let cause = Cause::Stalled(self.roster.generation());
            let reason = Reason { cause, due, counts_from_notice: false };
            return (!progress.awaited.is_empty()).then_some(reason);
        }

        let joiners = nodes_of(&self.joiners(&reachable, nodes));
        let due = noticed + rank_delay(lower().count());
        let reason = Reason { cause: Cause::Joined(joiners), due, counts_from_notice: true };
        (!joiners.is_empty()).then_some(reason)
    }

    /// The members of the next generation, each with whether it is leaving. `nodes` may take part,
    /// and `running` hold their locks on shared storage.
    pub fn members(&self, nodes: &Nodes, running: NodeSet, i_leave: bool) -> Vec<(Peer, bool)> {
        let mut kept = self.reachable();
        // The first stall may have been bad luck. From the second on, somebody has to go.
        let stalls_again = self.stall_watch.stalls > 0 && self.stall_watch.is_stalled(self.now);
        if let Some(progress) = self.progress.filter(|_| stalls_again) {
            if kept.iter().any(|contact| self.lags(contact)) {
                kept.retain(|contact| !self.lags(contact));
            } else {
                kept.retain(|contact| !progress.awaited.contains(contact.peer.node));
            }
        }
        let leaves = |peer: Peer| {
            !nodes.contains_key(&peer.node)
                || self.roster.members.iter().any(|member| member.peer == peer && member.leaving)
                || peer == self.me && i_leave
        };
        let joiners = self.joiners(&kept, nodes).into_iter().map(|contact| contact.peer);
        let joiners = joiners.filter(|peer| running.contains(peer.node)).map(|peer| (peer, false));
        let mut members: Vec<_> = kept.iter().map(|it| (it.peer, leaves(it.peer))).collect();
        let all_leave = members.iter().all(|&(_, leaving)| leaving);
        members.extend(joiners);
        // Newcomers follow only a member that stays. So the last one admits them, and leaves later.
        let must_stay = all_leave && members.iter().any(|&(_, leaving)| !leaving);
        members.push((self.me, leaves(self.me) && !must_stay));
        members
    }

    /// Whether this node hears every member that it needs.
    pub fn hears_everybody(&self) -> bool {
        nodes_of(&self.reachable()) == self.needed()
    }

    /// The other members that this node cannot do without. A leaving one is needed only to recover.
    fn needed(&self) -> NodeSet {
        let all = if self.progress.is_some() { self.roster.nodes() } else { self.roster.staying() };
        all.without(self.me.node)
    }

    /// The needed members that this node hears.
    fn reachable(&self) -> Vec<&'a Contact> {
        let needed = self.needed();
        let is_needed = |peer: Peer| self.roster.includes(peer) && needed.contains(peer.node);
        self.contacts.heard(self.now).filter(|contact| is_needed(contact.peer)).collect()
    }

    /// Whether a member holds up the recovery by itself, rather than by waiting for another.
    fn lags(&self, contact: &Contact) -> bool {
        contact.heartbeat.busy || contact.generation() < self.roster.generation()
    }

    /// The outsiders that may join `members`: those in contact with them all, and with each other.
    fn joiners(&self, members: &[&'a Contact], nodes: &Nodes) -> Vec<&'a Contact> {
        let in_contact = |a: &Contact, b: &Contact| {
            a.heartbeat.hears.contains(b.peer.node) && b.heartbeat.hears.contains(a.peer.node)
        };
        let mut joiners = Vec::new();
        for contact in self.contacts.heard(self.now) {
            if !contact.was_member
                && !self.roster.includes(contact.peer)
                && !self.lockless.contains(contact.peer.node)
                && nodes.contains_key(&contact.peer.node)
                && !self.stall_watch.is_banned(contact.peer.node, self.now)
                && contact.heartbeat.hears.contains(self.me.node)
                && members.iter().chain(&joiners).all(|other| in_contact(contact, other))
            {
                joiners.push(contact);
            }
        }
        joiners
    }
}

fn nodes_of(contacts: &[&Contact]) -> NodeSet {
    contacts.iter().map(|contact| contact.peer.node).collect()
}
