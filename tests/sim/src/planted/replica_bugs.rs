//! The bugs that the simulator of persistent databases must catch.

use super::bugs::{Bug, CaughtBy};

const SEEDS: CaughtBy = CaughtBy::Scenario(
    "persistent::no_acknowledged_transaction_is_lost_and_no_stale_or_partial_one_is_seen",
);

/// The bugs in `ctdbd/replica` that `ctdb-sim planted` tries.
pub const REPLICA_BUGS: &[Bug] = &[
    // A backup does not wait for the entry in doubt.
    Bug {
        name: "stale-backup",
        file: "ctdbd/replica/src/replica.rs",
        sound: "self.store.may_change(to.db)",
        broken: "false",
        caught_by: SEEDS,
    },
    // A read of one key does not wait for the entry in doubt.
    Bug {
        name: "stale-fetch",
        file: "ctdbd/replica/src/reads.rs",
        sound: "if is_in_doubt {",
        broken: "if false {",
        caught_by: SEEDS,
    },
    // The bypass may read the keys of the entry in doubt.
    Bug {
        name: "bypass-not-blocked",
        file: "ctdbd/replica/src/store/replica_store.rs",
        sound: "self.databases.tables.hold(Some(KeyHash::of(transaction.db, step.key())));",
        broken: "",
        caught_by: SEEDS,
    },
    // A participant acknowledges an entry that it has not synced.
    Bug {
        name: "ack-before-sync",
        file: "ctdbd/replica/src/participant.rs",
        sound: "if store.sync() {",
        broken: "if true {",
        caught_by: SEEDS,
    },
    // A replica that comes back from a hung disk takes its copy to be current still.
    Bug {
        name: "current-after-hang",
        file: "ctdbd/replica/src/replica.rs",
        sound: "self.participant.leave_group(&mut self.store);",
        broken: "",
        caught_by: SEEDS,
    },
    // The draft of a node that was lost or restarted stays.
    Bug {
        name: "lost-draft-stays",
        file: "ctdbd/replica/src/participant.rs",
        sound: "self.drafts.start_term(outbox, store, &plan);",
        broken: "",
        caught_by: SEEDS,
    },
    // A late cleanup throws away the draft of a newer restore.
    Bug {
        name: "cleanup-hits-newer-draft",
        file: "ctdbd/replica/src/coordinator.rs",
        sound: "seen < self.last_draft",
        broken: "false",
        caught_by: CaughtBy::Scenario(
            "persistent::tests::drafts::a_cleanup_spares_a_restore_that_has_overtaken_it",
        ),
    },
];
