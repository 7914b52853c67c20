//! Finds out whether a temporary database has records here, when a node wants its name.
//!
//! Clients write by the bypass, unseen by the daemon, so it takes a scan of the store to know.

use std::collections::BTreeSet;

use ctdb_protocol::{DbId, NodeId};
use ltdb::Store;

use crate::context::Context;
use crate::scan::{Resume, Scan};

/// This node's answer to `creator`, which wants to make `db` persistent.
pub struct Verdict {
    pub db: DbId,
    pub creator: NodeId,
    pub is_temporary: bool,
}

#[derive(Default)]
pub struct VacancyCheck {
    scan: Scan,
    /// The names in question, each with a node that waits for the answer.
    asked: BTreeSet<(DbId, NodeId)>,
}

impl VacancyCheck {
    /// Starts to check `db`, which must have no clients on this node.
    pub fn start(&mut self, db: DbId, creator: NodeId) {
        self.asked.insert((db, creator));
        self.restart();
    }

    pub fn is_idle(&self) -> bool {
        self.asked.is_empty()
    }

    pub fn restart(&mut self) {
        self.scan = Scan::default();
    }

    /// Ends the checks of `db`, since it has turned out to be in use.
    pub fn found(&mut self, db: DbId) -> Vec<Verdict> {
        let ended = self.asked.iter().filter(|(it, _)| *it == db);
        let ended =
            ended.map(|&(db, creator)| Verdict { db, creator, is_temporary: true }).collect();
        self.asked.retain(|(it, _)| *it != db);
        ended
    }

    /// Does a slice of the scan, and returns the verdicts that it has reached.
    pub fn work<S: Store>(&mut self, cx: &mut Context<S>) -> (Resume, Vec<Verdict>) {
        if self.is_idle() {
            return (Resume::Later, Vec::new());
        }
        let mut used = BTreeSet::new();
        let entered = self.scan.step(cx.store, cx.now, cx.settings.slice, |key, record| {
            used.extend((!record.is_vacant()).then_some(key.db));
            0
        });
        let mut verdicts: Vec<_> = used.into_iter().flat_map(|db| self.found(db)).collect();
        if self.scan.is_over(cx.store) {
            let vacant = std::mem::take(&mut self.asked).into_iter();
            verdicts.extend(vacant.map(|(db, creator)| Verdict {
                db,
                creator,
                is_temporary: false,
            }));
        }
        (if entered { Resume::Now } else { Resume::Soon }, verdicts)
    }
}
