//! How a node that is not a member becomes one, and how strangers find out that they are.
//!
//! Normally it just sends heartbeats until a member publishes a generation with it. It publishes
//! one itself only when every member is provably dead.

use std::time::Duration;

use ctdb_protocol::vnnmap::{Member, Snapshot};
use ctdb_protocol::{NodeSet, Time};

use super::Membership;
use super::proposal::Proposal;
use crate::Effect;

/// How long an outsider that finds itself in the map waits for a member to confirm it.
const CONFIRMATION: Duration = Duration::from_secs(3);

impl Membership {
    /// What an outsider makes of the map: a generation to publish, or why it has to wait.
    pub(super) fn take_over(&mut self, snapshot: &Snapshot, now: Time) -> Result<Proposal, String> {
        let (me, roster) = (self.me, &self.map.roster);
        let edited = snapshot.edited.as_ref().unwrap_or(&self.map.nodes);
        if roster.includes(me) && now >= self.learned + CONFIRMATION {
            // Its publisher may have died. As a new incarnation, this node is provably no member.
            self.stop(Effect::Excluded("no member confirmed that this node had joined".into()));
            return Err(String::new());
        }
        // Two lives of a node never overlap, so one that is heard now proves the listed one dead.
        let is_dead = |member: &&Member| {
            let node = member.peer.node;
            match self.contacts.heard(now).find(|contact| contact.peer.node == node) {
                Some(contact) => contact.peer != member.peer && contact.echoed > self.learned,
                None => member.peer != me && !snapshot.running.contains(node),
            }
        };
        let alive = roster.members.iter().filter(|member| !is_dead(member));
        let alive: NodeSet = alive.map(|member| member.peer.node).collect();
        let unheard = alive.without(me.node) - self.contacts.hears(now);
        if !edited.contains_key(&me.node)
            && (alive.is_empty() || !self.map.nodes.contains_key(&me.node))
        {
            self.stop(Effect::Fatal(format!("node {} is not in the VNN map", me.node)));
            return Err(String::new());
        }
        if !self.map.nodes.contains_key(&me.node) && !alive.is_empty() {
            return Err("the cluster has not taken on the edited map: run `ctdb reload`".into());
        }
        if !unheard.is_empty() {
            return Err(format!(
                "no contact with {unheard}: check the network and the cluster key"
            ));
        }
        if !alive.is_empty() {
            return Err(format!("waiting for {alive} to admit this node"));
        }
        Ok(self.propose("the cluster started".into(), edited, snapshot.running, None, now))
    }

    /// Whether a node is heard that belongs to some generation, but not to this node's.
    pub(super) fn hears_strangers(&self, now: Time) -> bool {
        let mut heard = self.contacts.heard(now);
        heard.any(|contact| contact.beat.member && !self.map.roster.includes(contact.peer))
    }

    /// Notes who ran, by its own word, but had no lock on shared storage. If it is still heard
    /// afterwards, its map is another file, and nothing keeps the two from serving the same keys.
    pub(super) fn note_lockless(&mut self, running: NodeSet, asked: Time, now: Time) {
        let is_fellow = |peer| self.is_member && self.map.roster.includes(peer);
        let lockless = self.contacts.heard(now).filter(|contact| {
            contact.met < asked && !running.contains(contact.peer.node) && !is_fellow(contact.peer)
        });
        let lockless: Vec<_> = lockless.map(|contact| contact.peer).collect();
        let since = |peer| self.lockless.get(&peer).copied().unwrap_or(now);
        self.lockless = lockless.into_iter().map(|peer| (peer, since(peer))).collect();
    }

    /// Says so if a node with another map is heard. The side with fewer members stops.
    pub(super) fn check_lockless(&mut self) -> Result<(), String> {
        let proven = self.lockless.iter().filter_map(|(&peer, &since)| {
            self.contacts.get(peer).filter(|contact| contact.echoed > since && !contact.has_gone())
        });
        let Some(other) = proven.max_by_key(|contact| (contact.beat.member, contact.beat.size))
        else {
            return Ok(());
        };
        let complaint = format!(
            "node {} runs, but holds no lock beside this node's VNN map: the two maps are separate \
             files, or their filesystem has no working locks. Put one map on shared storage",
            other.peer.node
        );
        // Every member of a side must come to the same verdict, and the other side to the opposite.
        let roster = &self.map.roster;
        let ours = (self.is_member, roster.staying().len() as u8, roster.nonce);
        if ours < (other.beat.member, other.beat.size, other.beat.nonce) {
            self.stop(Effect::Fatal(complaint.clone()));
        }
        Err(complaint)
    }
}
