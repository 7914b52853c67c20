//! The bugs that the simulator of linked sites must catch.

use super::bugs::{Bug, CaughtBy};

const SEEDS: CaughtBy =
    CaughtBy::Scenario("linked::all_sites_agree_no_write_is_lost_silently_and_no_delete_is_undone");

/// The bugs in linked databases that `ctdb-sim planted` tries.
pub const LINKED_BUGS: &[Bug] = &[
    // A write's stamp ignores those that its site has seen.
    Bug {
        name: "wall-clock-only",
        file: "ctdbd/replica/src/store/databases/linking.rs",
        sound: "wall.max(self.linked_mut(db).head.clock + 1)",
        broken: "wall.max(self.linked_mut(db).head.seen.time_of(author) + 1)",
        caught_by: SEEDS,
    },
    // A site that starts from old disks keeps its author.
    Bug {
        name: "no-renewal",
        file: "ctdbd/replica/src/sites/agent.rs",
        sound: "if renewal != 0 {",
        broken: "if false {",
        caught_by: SEEDS,
    },
    // The coordinator takes a merge that another commit has overtaken.
    Bug {
        name: "overtaken-merge",
        file: "ctdbd/replica/src/coordinator.rs",
        sound: "is_next && self.merge.is_none()",
        broken: "self.merge.is_none()",
        caught_by: CaughtBy::Scenario(
            "persistent::linked::tests::an_agent_that_is_not_the_coordinator_merges_over_no_commit_that_it_has_not_judged",
        ),
    },
    // A write that is beaten is not listed.
    Bug {
        name: "silent-loser",
        file: "ctdbd/replica/src/linked/batch.rs",
        sound: "if had_seen_it || agrees {",
        broken: "if true {",
        caught_by: SEEDS,
    },
    // A tombstone goes before every site has it.
    Bug {
        name: "early-collection",
        file: "ctdbd/replica/src/sites/census.rs",
        sound: "common.meet(seen)",
        broken: "common.join(seen)",
        caught_by: SEEDS,
    },
    // A comparison keeps a record that the peer has deleted.
    Bug {
        name: "deleted-record-stays",
        file: "ctdbd/replica/src/sites/comparison.rs",
        sound: "if is_missing && seen.covers(stamp)",
        broken: "if false && seen.covers(stamp)",
        caught_by: SEEDS,
    },
    // A peer is sent what is left of a backlog that no longer reaches it.
    Bug {
        name: "gap-in-backlog",
        file: "ctdbd/replica/src/linked/backlog.rs",
        sound: "seen.includes(&self.floor)",
        broken: "true",
        caught_by: SEEDS,
    },
];
