//! Decides from the participants' reports whether some copy is known to be current, and which.
//!
//! There is no quorum, so a term needs one of two proofs that no newer copy exists:
//!
//! - A participant is still `current`. It has been in every generation since its last commit, so
//!   no term has started without it. It is called the *witness*.
//! - All members of the newest known term are here, and a later term would have needed one of
//!   them. Only a forced term needs none, so markers on the shared storage name its members.
//!
//! Which term is the newest rests on generations that only grow. So no term starts on a map whose
//! generation has gone back, not even by force.

use std::collections::BTreeMap;

use ctdb_protocol::persistent::{Added, Forced, TermNumber};
use ctdb_protocol::{Generation, NodeId, NodeSet};

use crate::format::{LINKED_VERSION, Ledger, Position, Term};
use crate::message::{Plan, Report};

pub struct Election<'a> {
    pub reports: &'a BTreeMap<NodeId, Report>,
    pub generation: Generation,
    /// The nodes in the VNN map.
    pub listed: NodeSet,
    /// Whether an operator has said to go on with the copies that are here.
    pub force: bool,
    /// A random id, for use if a new lineage starts.
    pub new_lineage: u64,
}

/// Why no term can start.
pub struct Wait {
    pub why: String,
    /// The nodes whose return or repair would end the wait.
    pub nodes: NodeSet,
    /// Whether the wait will end by itself.
    pub brief: bool,
}

impl Election<'_> {
    pub fn decide(&self) -> Result<Plan, Wait> {
        let wait = |why, nodes, brief| Err(Wait { why, nodes, brief });
        let Some(newest) = self.ledgers().map(|it| &it.2.term).max_by_key(|term| term.number())
        else {
            let why = "no member can keep persistent databases; see `ctdb persistent status`";
            return wait(why.into(), NodeSet::EMPTY, false);
        };
        let last = self.forced().map(Forced::term_number).fold(newest.number(), Ord::max);
        if last.generation() > self.generation || self.reports.values().any(|it| it.rewound) {
            let why = "the VNN map has gone back behind a generation that a copy has seen, so \
                       nothing shows which copy is the newest; stop every daemon, run `ctdb init \
                       --afresh` on the map, and start them again";
            return wait(why.into(), NodeSet::EMPTY, false);
        }
        let witness = self.ledgers().find(|(_, report, _)| report.current);
        let lineage = witness.map_or(newest.lineage, |(.., ledger)| ledger.lineage);
        let in_lineage = || self.ledgers().filter(|(.., ledger)| ledger.lineage == lineage);
        let loading = self.nodes(|report, _| report.loading);
        if witness.is_none() && !loading.is_empty() {
            return wait(format!("the copy on {loading} is still being read"), loading, true);
        }

        let absent = if witness.is_some() { NodeSet::EMPTY } else { self.absent(newest) };
        let last_joined = in_lineage().map(|(.., ledger)| ledger.last_joined()).max();
        let proven = best(in_lineage()).filter(|&(_, ledger, _)| {
            absent.is_empty() && (witness.is_some() || Some(ledger.last_joined()) == last_joined)
        });
        let Some((source, chosen, target)) = proven.or(best(self.ledgers()).filter(|_| self.force))
        else {
            const OVERRIDE: &str = "or run `ctdb persistent force` to go on with the copies here";
            if !absent.is_empty() {
                let remedy = match absent - self.listed {
                    NodeSet::EMPTY => "start it with its `persistent_dir`".into(),
                    removed => format!(
                        "the map no longer lists {removed}, so bring that back with `ctdb node add`"
                    ),
                };
                let why =
                    format!("waiting for {absent}, whose copy may be newer; {remedy}, {OVERRIDE}");
                return wait(why, absent, false);
            }
            let broken = self.nodes(|report, _| report.head.is_none());
            let why = format!("the newest copy cannot be used; repair {broken}, {OVERRIDE}");
            return wait(why, broken, false);
        };

        // Commits wait for the group, so it takes only copies that lack few entries or none.
        let keeps_lineage = proven.is_some() && lineage != 0;
        let group = self.nodes(|report, ledger| {
            let is_close = report.current
                || report.near
                || witness.is_none() && ledger.joined == chosen.joined && !report.apart;
            report.head == Some(target)
                || report.head.is_some() && keeps_lineage && ledger.lineage == lineage && is_close
        });
        let term = Term {
            number: last.next().max(TermNumber::first_in(self.generation)).0,
            lineage: if keeps_lineage { lineage } else { self.new_lineage },
            members: self.ledgers().map(|(node, _, ledger)| (node, ledger.id)).collect(),
        };
        let version =
            self.reports.values().map(|report| report.version).fold(LINKED_VERSION, u32::min);
        let lists =
            || self.reports.iter().filter_map(|(&node, it)| Some((node, it.drafts.0.as_ref()?)));
        let drafts = Added(lists().flat_map(|(_, drafts)| drafts).copied().collect());
        let drafts_from = Added(lists().map(|(node, _)| node).collect());
        let renewal = Added(if witness.is_none() { self.new_lineage } else { 0 });
        Ok(Plan {
            term,
            group,
            target,
            source,
            refusal: None,
            version,
            drafts,
            drafts_from,
            renewal,
        })
    }

    /// The nodes that may know of a term after `newest`, and are not here with the same ledger.
    /// Before a cluster's first term, that is every listed node which has not reported.
    fn absent(&self, newest: &Term) -> NodeSet {
        let is_here = |member| self.ledgers().any(|(node, _, ledger)| (node, ledger.id) == member);
        let forced = self.forced().filter(|it| it.term_number() > newest.number());
        let needed = newest.members.iter().copied().chain(forced.map(|it| (it.node, it.ledger)));
        let silent = self.listed - self.nodes(|_, _| true);
        let silent = silent.iter().filter(|_| newest.number() == TermNumber::NONE);
        needed.filter(|&member| !is_here(member)).map(|member| member.0).chain(silent).collect()
    }

    fn forced(&self) -> impl Iterator<Item = &Forced> {
        self.reports.values().flat_map(|report| &report.forced)
    }

    /// The participants that have a ledger. The others take no part in a term.
    fn ledgers(&self) -> impl Iterator<Item = (NodeId, &Report, &Ledger)> {
        self.reports.iter().filter_map(|(&node, it)| Some((node, it, it.ledger.as_ref()?)))
    }

    fn nodes(&self, test: impl Fn(&Report, &Ledger) -> bool) -> NodeSet {
        self.ledgers().filter(|(_, report, ledger)| test(report, ledger)).map(|it| it.0).collect()
    }
}

/// Of the usable copies that were in a group last, the one with the longest log. Each of them has
/// every commit, but a log whose end is damaged looks short.
fn best<'a>(
    copies: impl Iterator<Item = (NodeId, &'a Report, &'a Ledger)>,
) -> Option<(NodeId, &'a Ledger, Position)> {
    let usable = copies.filter_map(|(node, report, ledger)| Some((node, ledger, report.head?)));
    usable.max_by_key(|(_, ledger, head)| (ledger.last_joined(), head.number))
}
