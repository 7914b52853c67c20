//! The bugs that only load or the real library bring out, and that the simulator must catch.

use super::bugs::{Bug, CaughtBy};

/// These seeds end with the first large one.
const CROWD: CaughtBy = CaughtBy::Seeds(500);

/// The bugs in budgets, bounds and the library that `ctdb-sim planted` tries.
pub const LOAD_BUGS: &[Bug] = &[
    // One turn tries all the waiters that a change has woken.
    Bug {
        name: "wake-without-budget",
        file: "owner/mod.rs",
        sound: "!cx.budget.is_spent()",
        broken: "true",
        caught_by: CROWD,
    },
    // One turn refuses all the waiters of a record that Samba needs elsewhere.
    Bug {
        name: "refusals-without-budget",
        file: "owner/mod.rs",
        sound: "if cx.budget.is_spent() {",
        broken: "if false {",
        caught_by: CROWD,
    },
    // The answers to all watchers of a large record go into the link at once.
    Bug {
        name: "unbounded-link",
        file: "owner/fanout.rs",
        sound: "cx.outbox.links.backlog(node) > MAX_BACKLOG",
        broken: "false",
        caught_by: CROWD,
    },
    // A queue that is freed keeps the pieces whose grants its user never took.
    Bug {
        name: "unread-grant-stays",
        file: "libctdb/src/queue/free.rs",
        sound: "undo.client == session.client_id",
        broken: "false",
        caught_by: CaughtBy::Scenario(
            "records::a_freed_queue_takes_back_a_piece_whose_event_is_unread",
        ),
    },
    // The library gives its daemon up after the first slice of the timeout.
    Bug {
        name: "impatient-library",
        file: "libctdb/src/patience.rs",
        sound: "self.left == 0 && !is_new",
        broken: "true",
        caught_by: CROWD,
    },
];
