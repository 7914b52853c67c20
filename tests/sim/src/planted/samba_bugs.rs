//! The bugs in the core's support for Samba that the simulator must catch.

use super::bugs::{Bug, CaughtBy};

const SEEDS: CaughtBy = CaughtBy::Seeds(300);
const LEAVE: CaughtBy =
    CaughtBy::Scenario("samba::a_node_that_leaves_hands_over_what_its_files_have");

/// The bugs in checkouts, messages and probes that `ctdb-sim planted` tries.
pub const SAMBA_BUGS: &[Bug] = &[
    // A record becomes writable while other nodes still have read copies.
    Bug {
        name: "write-beside-copies",
        file: "owner/checkout.rs",
        sound: "holders(&header).without(me).without(asker)",
        broken: "NodeSet::EMPTY",
        caught_by: SEEDS,
    },
    // A record goes to another node, and stays in the old owner's file too.
    Bug {
        name: "handover-skips-check-in",
        file: "owner/checkout.rs",
        sound: "asker != me || !header.flags.has(Flags::CHECKED_OUT)",
        broken: "!header.flags.has(Flags::CHECKED_OUT)",
        caught_by: SEEDS,
    },
    // A node that asks for a record keeps its read copy, though the DMASTER counts it as returned.
    Bug {
        name: "asker-keeps-copy",
        file: "origin/routing.rs",
        sound: "read_copies::drop_copy(cx, &borrowed, Some(call.route.client))",
        broken: "Ok::<bool, Time>(false)",
        caught_by: SEEDS,
    },
    // A fetch returns the value that the record was checked out with.
    Bug {
        name: "fetch-ignores-file",
        file: "owner/mod.rs",
        sound: "check_in::update(cx, &borrowed)",
        broken: "Ok(())",
        caught_by: SEEDS,
    },
    // A check-in wakes none of the requests that wait.
    Bug {
        name: "silent-check-in",
        file: "owner/mod.rs",
        sound: "scratch.pinned && check_in::state(cx, &borrowed) != before",
        broken: "false",
        caught_by: SEEDS,
    },
    // A checkout of a locked record stays ahead of the unlock.
    Bug {
        name: "checkout-blocks-unlock",
        file: "origin/routing.rs",
        sound: "queue.waiting.push_back(&mut origin.calls, reqid)",
        broken: "queue.waiting.insert_after(&mut origin.calls, None, reqid)",
        caught_by: SEEDS,
    },
    Bug {
        name: "file-copies-survive-recovery",
        file: "recovery/attempt.rs",
        sound: "cx.files.revoke_all(cx.settings.slice, cx.now)",
        broken: "true",
        caught_by: SEEDS,
    },
    Bug {
        name: "recovery-forgets-checkout",
        file: "recovery/rebuild.rs",
        sound: "owned && old.flags.has(Flags::CHECKED_OUT)",
        broken: "false",
        caught_by: SEEDS,
    },
    // A node that leaves hands over its LTDB's values, without what its files have.
    Bug {
        name: "leaver-skips-check-in",
        file: "recovery/attempt.rs",
        sound: "cx.cluster.roster.staying().contains(me)",
        broken: "true",
        caught_by: LEAVE,
    },
    // The processes of a node that leaves go on writing.
    Bug {
        name: "leaver-keeps-processes",
        file: "node.rs",
        sound: "self.outbox.effects.push_back(Effect::Leaving)",
        broken: "()",
        caught_by: LEAVE,
    },
    // The collector does not look for the records that Samba has emptied.
    Bug {
        name: "hints-ignored",
        file: "collector.rs",
        sound: "mem::take(&mut self.hinted[shard])",
        broken: "false",
        caught_by: SEEDS,
    },
    // A process is called gone before its excluded node is fenced.
    Bug {
        name: "hasty-probe",
        file: "messages.rs",
        sound: "exists || cluster.serves(now)",
        broken: "true",
        caught_by: CaughtBy::Scenario(
            "samba::a_probe_during_a_recovery_waits_until_the_lost_daemon_s_lease_is_over",
        ),
    },
    // A record leaves again before the checkout that it came for has had its turn.
    Bug {
        name: "checkout-overtaken",
        file: "origin/routing.rs",
        sound: "every time.\n            start(origin, cx, key, reqid);",
        broken: "every time.",
        caught_by: CaughtBy::Scenario(
            "samba::a_record_whose_arrival_spends_the_budget_is_checked_out_before_it_moves_on",
        ),
    },
    // A probe whose node is lost is never answered.
    Bug {
        name: "probe-forgotten",
        file: "messages.rs",
        sound: "again.extend(is_mute(*peer).then(|| probe.clone()))",
        broken: "()",
        caught_by: SEEDS,
    },
    // A message that is published during a recovery reaches no other node.
    Bug {
        name: "recovery-drops-messages",
        file: "messages.rs",
        sound: "others().next().is_some()",
        broken: "!cluster.frozen",
        caught_by: SEEDS,
    },
];
