//! The bugs in fair locks that the simulator must catch.

use super::bugs::{Bug, CaughtBy};

/// The bugs in order, tokens, times to live and loss that `ctdb-sim planted` tries.
pub const LOCK_BUGS: &[Bug] = &[
    // A reader gets in although a writer is ahead of it.
    Bug {
        name: "reader-passes-writer",
        file: "ltdb/src/condition/fair_lock.rs",
        sound: "if place.shared { exclusive }",
        broken: "if place.shared { None }",
        caught_by: CaughtBy::Seeds(100),
    },
    // A recovery puts a line together by node, and not by age.
    Bug {
        name: "line-out-of-order",
        file: "ltdb/src/record.rs",
        sound: "(piece.rsn, piece.owner, piece.ticket)",
        broken: "(piece.condition != ctdb_protocol::ConditionId::LOCK).then_some(piece.rsn).ok_or(piece.owner)",
        caught_by: CaughtBy::Seeds(1000),
    },
    // Tokens start again in each generation.
    Bug {
        name: "token-without-generation",
        file: "libctdb/src/locks/held.rs",
        sound: "task.record.rsn()",
        broken: "task.record.rsn() & 0xffff_ffff",
        caught_by: CaughtBy::Seeds(200),
    },
    // A holder takes no notice of its node's lease.
    Bug {
        name: "held-without-lease",
        file: "libctdb/src/lease.rs",
        sound: "bypass.lease()",
        broken: "bypass.lease() + Duration::from_secs(60)",
        caught_by: CaughtBy::Scenario(
            "locks::a_holder_whose_daemon_is_stopped_hears_of_it_before_a_rival_is_granted",
        ),
    },
    // A time to live frees nothing.
    Bug {
        name: "lock-never-lapses",
        file: "origin/lapses.rs",
        sound: "now + Duration::from_millis(ttl_ms.into())",
        broken: "NEVER",
        caught_by: CaughtBy::Seeds(200),
    },
    // The daemon lets a lock lapse before its holder expects it.
    Bug {
        name: "lock-lapses-early",
        file: "origin/lapses.rs",
        sound: "from_millis(ttl_ms.into())",
        broken: "from_millis((ttl_ms / 2).into())",
        caught_by: CaughtBy::Seeds(300),
    },
    // A freed queue leaves its place in the line.
    Bug {
        name: "place-stays-in-line",
        file: "libctdb/src/queue/free.rs",
        sound: "task.leave_line(|| Error::Cancelled)",
        broken: "false",
        caught_by: CaughtBy::Seeds(200),
    },
];
