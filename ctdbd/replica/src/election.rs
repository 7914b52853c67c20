//! Decides from the members' reports whether some copy is known to be current, and which.
//!
//! There is no quorum, so it takes one of two proofs. A member that is still `current` has been in
//! every generation since its last commit, so no term has passed it by. Or else all who were to
//! record the newest term are here, and a later term would have needed one of them. Only a
//! forced term needs none, so the shared storage names the members of each.
//!
//! Which term is the newest rests on generations that only grow. So none starts on a map that has
//! gone back, not even by force.

use std::collections::BTreeMap;

use ctdb_protocol::{NodeId, NodeSet};

use super::format::{Forced, Ledger, Position, ROUND_BITS, Term, VERSION};
use super::message::{Plan, ReplicaMessage, Report};

pub struct Election<'a> {
    pub reports: &'a BTreeMap<NodeId, Report>,
    pub generation: u64,
    /// The nodes in the VNN map.
    pub listed: NodeSet,
    /// An operator has said to go on with the copies that are here.
    pub force: bool,
    /// The lineage to use if a new one starts.
    pub random: u64,
}

impl Election<'_> {
    /// Returns a [`ReplicaMessage::Plan`] or a [`ReplicaMessage::Wait`].
    pub fn decide(&self) -> ReplicaMessage {
        let wait = |why, nodes, brief| ReplicaMessage::Wait { why, nodes, brief };
        let Some(newest) = self.ledgers().map(|it| &it.2.term).max_by_key(|term| term.number)
        else {
            let why = "no member can keep persistent databases; see `ctdb persistent status`";
            return wait(why.into(), NodeSet::EMPTY, false);
        };
        let last = self.forced().map(|forced| forced.term).fold(newest.number, u64::max);
        if last >> ROUND_BITS > self.generation || self.reports.values().any(|it| it.rewound) {
            let why = "the VNN map has gone back behind a generation that a copy has seen, so \
                       nothing shows which copy is the newest; stop every daemon, run `ctdb init \
                       --afresh` on the map, and start them again";
            return wait(why.into(), NodeSet::EMPTY, false);
        }
        let witness = self.ledgers().find(|(_, report, _)| report.current);
        let lineage = witness.map_or(newest.lineage, |(.., ledger)| ledger.lineage);
        let kin = || self.ledgers().filter(|(.., ledger)| ledger.lineage == lineage);
        let loading = self.nodes(|report, _| report.loading);
        if witness.is_none() && !loading.is_empty() {
            return wait(format!("the copy on {loading} is still being read"), loading, true);
        }

        let absent = if witness.is_some() { NodeSet::EMPTY } else { self.absent(newest) };
        let last_joined = kin().map(|(.., ledger)| ledger.joined).max();
        let proven = best(kin()).filter(|&(_, ledger, _)| {
            absent.is_empty() && (witness.is_some() || Some(ledger.joined) == last_joined)
        });
        let Some((source, chosen, target)) = proven.or(best(self.ledgers()).filter(|_| self.force))
        else {
            const OVERRIDE: &str = "or run `ctdb persistent force` to go on with the copies here";
            if !absent.is_empty() {
                let why = format!(
                    "waiting for {absent}, whose copy may be newer; start it with its \
                     `persistent_dir`, {OVERRIDE}"
                );
                return wait(why, absent, false);
            }
            let broken = self.nodes(|report, _| report.head.is_none());
            let why = format!("the newest copy cannot be used; repair {broken}, {OVERRIDE}");
            return wait(why, broken, false);
        };

        let goes_on = proven.is_some() && lineage != 0;
        let group = self.nodes(|report, ledger| {
            let is_close = report.current
                || report.near
                || witness.is_none() && ledger.joined == chosen.joined && !report.apart;
            report.head == Some(target)
                || report.head.is_some() && goes_on && ledger.lineage == lineage && is_close
        });
        let term = Term {
            number: (last + 1).max(self.generation << ROUND_BITS),
            lineage: if goes_on { lineage } else { self.random },
            members: self.ledgers().map(|(node, _, ledger)| (node, ledger.id)).collect(),
        };
        let version = self.reports.values().map(|report| report.version).fold(VERSION, u32::min);
        ReplicaMessage::Plan { plan: Plan { term, group, target, source, refusal: None, version } }
    }

    /// Who may know of a term after `newest`, and is not here with the disk that would show it.
    fn absent(&self, newest: &Term) -> NodeSet {
        let is_here = |member| self.ledgers().any(|(node, _, ledger)| (node, ledger.id) == member);
        let forced = self.forced().filter(|it| it.term > newest.number);
        let needed = newest.members.iter().copied().chain(forced.map(|it| (it.node, it.ledger)));
        let unheard = self.listed - self.nodes(|_, _| true);
        let unheard = unheard.iter().filter(|_| newest.number == 0);
        needed.filter(|&member| !is_here(member)).map(|member| member.0).chain(unheard).collect()
    }

    fn forced(&self) -> impl Iterator<Item = &Forced> {
        self.reports.values().flat_map(|report| &report.forced)
    }

    fn ledgers(&self) -> impl Iterator<Item = (NodeId, &Report, &Ledger)> {
        self.reports
            .iter()
            .filter_map(|(&node, report)| Some((node, report, report.ledger.as_ref()?)))
    }

    fn nodes(&self, test: impl Fn(&Report, &Ledger) -> bool) -> NodeSet {
        self.ledgers().filter(|(_, report, ledger)| test(report, ledger)).map(|it| it.0).collect()
    }
}

/// Of the usable copies that were up to date last, the one with the longest log. Each of them has
/// every commit, but a log whose end is damaged looks short.
fn best<'a>(
    copies: impl Iterator<Item = (NodeId, &'a Report, &'a Ledger)>,
) -> Option<(NodeId, &'a Ledger, Position)> {
    let usable = copies.filter_map(|(node, report, ledger)| Some((node, ledger, report.head?)));
    usable.max_by_key(|(_, ledger, head)| (ledger.joined, head.number))
}
