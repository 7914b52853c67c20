//! The bugs in increments, messages, listings and watches that the simulator must catch.

use super::bugs::{Bug, CaughtBy};

const SEEDS: CaughtBy = CaughtBy::Seeds(400);

/// The bugs that the applications meet, and that `ctdb-sim planted` tries.
pub const APP_BUGS: &[Bug] = &[
    // An increment that was on its way to a lost node is simply sent again.
    Bug {
        name: "increment-repeated",
        file: "origin/call.rs",
        sound: "_ => self.op.is_update(),",
        broken: "_ => false,",
        caught_by: CaughtBy::Scenario(
            "apps::an_increment_counts_at_most_once_whenever_the_node_that_has_its_record_is_lost",
        ),
    },
    // A node keeps no shadow copy of its clients' sums.
    Bug {
        name: "sum-without-shadow",
        file: "origin/routing.rs",
        sound: "if op.is_update() && is_newer(image.rsn)",
        broken: "if op.is_update() && false",
        caught_by: SEEDS,
    },
    // A node publishes before it knows the members.
    Bug {
        name: "publish-while-frozen",
        file: "data/mod.rs",
        sound: "cx.serves() && messages.publish(",
        broken: "messages.publish(",
        caught_by: CaughtBy::Scenario(
            "apps::a_message_that_is_published_before_its_node_has_joined_arrives",
        ),
    },
    // A watch outlasts a recovery, though the other members have forgotten it.
    Bug {
        name: "watch-outlasts-recovery",
        file: "data/mod.rs",
        sound: "self.watches.freeze(cx);\n        feeds.close_watches(cx.outbox);",
        broken: "self.watches.freeze(cx);",
        caught_by: SEEDS,
    },
    // The bypass goes on changing records that are watched.
    Bug {
        name: "bypass-unwatched",
        file: "data/watches.rs",
        sound: "cx.store.show_watched(&cx.outbox.watched);",
        broken: "",
        caught_by: SEEDS,
    },
    // A listing has only the records that their owners see, and so misses one in transit.
    Bug {
        name: "listing-misses-transit",
        file: "data/listing.rs",
        sound: "is_lmaster.then_some(Presence::Unknown)",
        broken: "None",
        caught_by: CaughtBy::Scenario("apps::a_listing_finds_a_record_that_never_stops_moving"),
    },
];
