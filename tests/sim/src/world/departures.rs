//! Works out, for the history, when each incarnation ceased to be a member and whether it was lost.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{Generation, Peer};

use crate::history::Departure;

/// A leaving node that stops this long after it was dropped may have given up waiting for the
/// others. In nanoseconds, as are all times here.
const PROMPT_LEAVE: u64 = 2_000_000_000;

#[derive(Default)]
pub struct DepartureTracker {
    /// The newest generation in which any node has served.
    generation: Generation,
    /// The members of that generation, without those that were in it only to leave.
    serving: Vec<Peer>,
    /// When each incarnation stopped, or was first left out of a generation.
    ended: BTreeMap<Peer, u64>,
    /// For each incarnation that left after handing its records over: the members that got them.
    /// Perhaps none of those ever served in that generation.
    successors: BTreeMap<Peer, Vec<Peer>>,
    /// The members that have yet to serve, each with its first generation and the time of that.
    newcomers: BTreeMap<Peer, (Generation, u64)>,
    pub departures: Vec<Departure>,
    pub failed_joins: Vec<RangeInclusive<u64>>,
}

impl DepartureTracker {
    pub fn stopped(&mut self, peer: Peer, now: u64) {
        self.ended.entry(peer).or_insert(now);
    }

    /// `peer` has handed its records to the members that stay in `roster`.
    pub fn handed_over(&mut self, peer: Peer, roster: &Roster) {
        self.successors.insert(peer, staying(roster).collect());
    }

    /// Whether `peer` was dropped from the roster too recently for its leave to have timed out.
    pub fn was_just_dropped(&self, peer: Peer, now: u64) -> bool {
        self.ended.get(&peer).is_some_and(|&ended| now - ended < PROMPT_LEAVE)
    }

    pub fn published(&mut self, roster: &Roster, now: u64) {
        for peer in staying(roster).filter(|peer| !self.serving.contains(peer)) {
            self.newcomers.entry(peer).or_insert((roster.generation(), now));
        }
        for &peer in &self.serving {
            if !staying(roster).any(|stays| stays == peer) {
                self.ended.entry(peer).or_insert(now);
            }
        }
    }

    /// A node serves in the generation of `roster`, so every departure before it is complete.
    pub fn resumed(&mut self, roster: &Roster, now: u64) {
        if roster.generation() <= self.generation {
            return;
        }
        self.generation = roster.generation();
        self.newcomers.retain(|&peer, &mut (first, joined)| {
            let is_decided = first <= roster.generation();
            self.failed_joins
                .extend((is_decided && !roster.includes(peer)).then_some(joined..=now));
            !is_decided
        });
        let before = std::mem::replace(&mut self.serving, staying(roster).collect());
        for peer in before.into_iter().filter(|peer| !self.serving.contains(peer)) {
            let from = self.ended.get(&peer).copied().unwrap_or(now);
            let lost = !self.records_survive(peer, roster);
            let incarnation = peer.incarnation.0;
            self.departures.push(Departure { incarnation, from, until: now, lost });
        }
    }

    /// Whether all records of `peer` are with members of `roster`. A successor may itself have
    /// left, or have died before it served.
    fn records_survive(&self, peer: Peer, roster: &Roster) -> bool {
        let all_survive = |all: &Vec<Peer>| all.iter().all(|&it| self.records_survive(it, roster));
        roster.includes(peer) || self.successors.get(&peer).is_some_and(all_survive)
    }
}

fn staying(roster: &Roster) -> impl Iterator<Item = Peer> {
    roster.members.iter().filter(|member| !member.leaving).map(|member| member.peer)
}
