//! Works out the history's departures from what is published, and who resumes in it.

use std::collections::BTreeMap;

use ctdb_protocol::Peer;
use ctdb_protocol::vnnmap::Roster;

use crate::history::Departure;

#[derive(Default)]
pub struct Ledger {
    /// The members of the newest generation in which anybody has served.
    serving: Vec<Peer>,
    generation: u64,
    /// When each incarnation stopped, or was first left out of a generation.
    ended: BTreeMap<Peer, u64>,
    /// Those that left when their handover was done, though perhaps nobody resumed on it, each
    /// with its heirs.
    heirs: BTreeMap<Peer, Vec<Peer>>,
    pub departures: Vec<Departure>,
}

impl Ledger {
    pub fn stopped(&mut self, peer: Peer, now: u64) {
        self.ended.entry(peer).or_insert(now);
    }

    /// `peer` has handed its records to those that stay in `roster`.
    pub fn handed_over(&mut self, peer: Peer, roster: &Roster) {
        self.heirs.insert(peer, staying(roster).collect());
    }

    /// Whether all that `peer` had is with members of `roster`. An heir may die before it serves.
    fn lives_on(&self, peer: Peer, roster: &Roster) -> bool {
        let heirs = self.heirs.get(&peer);
        roster.includes(peer)
            || heirs.is_some_and(|heirs| heirs.iter().all(|&heir| self.lives_on(heir, roster)))
    }

    /// Whether the end of `peer` was published too lately for it to have run out of patience.
    pub fn is_recent(&self, peer: Peer, now: u64) -> bool {
        self.ended.get(&peer).is_some_and(|&ended| now - ended < 2_000_000_000)
    }

    pub fn published(&mut self, roster: &Roster, now: u64) {
        for peer in self.serving.iter().filter(|&&peer| !staying(roster).any(|stays| stays == peer))
        {
            self.ended.entry(*peer).or_insert(now);
        }
    }

    /// A node serves in this generation. Whoever is in it only to leave has handed everything over.
    pub fn resumed(&mut self, roster: &Roster, now: u64) {
        if roster.generation <= self.generation {
            return;
        }
        self.generation = roster.generation;
        let before = std::mem::replace(&mut self.serving, staying(roster).collect());
        for peer in before.into_iter().filter(|peer| !self.serving.contains(peer)) {
            let from = self.ended.get(&peer).copied().unwrap_or(now);
            let lost = !self.lives_on(peer, roster);
            let life = peer.incarnation.0;
            self.departures.push(Departure { life, from, until: now, lost });
        }
    }
}

fn staying(roster: &Roster) -> impl Iterator<Item = Peer> {
    roster.members.iter().filter(|member| !member.leaving).map(|member| member.peer)
}
