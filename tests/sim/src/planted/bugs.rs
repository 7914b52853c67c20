//! The bugs that the simulator must catch.

use std::path::{Path, PathBuf};

/// A small change to the core that breaks a promise.
pub struct Bug {
    /// The bug's name on the command line.
    pub name: &'static str,
    /// The file to change, under `ctdbd/core/src` unless it starts with `ctdbd/`, `libctdb/` or `ltdb/`.
    pub(super) file: &'static str,
    /// A piece of source that occurs exactly once in that file.
    pub(super) sound: &'static str,
    /// Its replacement.
    pub(super) broken: &'static str,
    /// What must fail once the bug is planted.
    pub caught_by: CaughtBy,
}

/// The part of the simulator that catches a bug.
#[derive(Clone, Copy, Debug)]
pub enum CaughtBy {
    /// One of the first so many seeds.
    Seeds(u64),
    /// The scenario test of this name.
    Scenario(&'static str),
}

impl Bug {
    pub(super) fn path(&self, workspace: &Path) -> PathBuf {
        let is_full = ["ctdbd/", "libctdb/", "ltdb/"].iter().any(|top| self.file.starts_with(top));
        let base = if is_full { "" } else { "ctdbd/core/src" };
        workspace.join(base).join(self.file)
    }
}

/// Every bug that `ctdb-sim planted` tries.
pub const BUGS: &[Bug] = &[
    // A recovery does not wait until a lost node's lease has run out.
    Bug {
        name: "no-fence",
        file: "recovery/attempt.rs",
        sound: "if cx.now < fence {",
        broken: "if false {",
        caught_by: CaughtBy::Seeds(100),
    },
    // A death notice counts for whichever incarnation of its node runs now.
    Bug {
        name: "notice-outlives-its-sender",
        file: "membership/mod.rs",
        sound: "self.contacts.handle_death(peer);",
        broken: "self.contacts.handle_death(self.map.roster.member(peer.node).map_or(peer, |it| it.peer));",
        caught_by: CaughtBy::Scenario(
            "membership::a_late_death_notice_does_not_cut_the_lease_of_the_next_incarnation_short",
        ),
    },
    // A leaving node offers its records again after the others have served without it.
    Bug {
        name: "leaver-offers-twice",
        file: "recovery/mod.rs",
        sound: "|last| last.has_handed_over",
        broken: "|_| false",
        caught_by: CaughtBy::Scenario(
            "recovery::a_leaving_node_that_lingers_into_another_generation_brings_no_collected_record_back",
        ),
    },
    // A promise lasts no longer than a lease, so it leaves no room for clocks to drift.
    Bug {
        name: "no-drift-margin",
        file: "membership/contacts.rs",
        sound: "Duration::from_millis(1530)",
        broken: "LEASE",
        caught_by: CaughtBy::Seeds(100),
    },
    // A newcomer that takes over does not wait for the leases of older generations.
    Bug {
        name: "hasty-newcomer",
        file: "membership/mod.rs",
        sound: "self.older_leases_end = Some(now + PROMISE);",
        broken: "self.older_leases_end = Some(now);",
        caught_by: CaughtBy::Seeds(100),
    },
    // Members serve on without the storage, although an outsider may take over.
    Bug {
        name: "no-storage-lease",
        file: "membership/storage_lease.rs",
        sound: "now < self.own.max(self.shared) || !Self::is_needed(map)",
        broken: "true",
        caught_by: CaughtBy::Scenario(
            "storage::members_that_are_cut_off_stop_before_an_outsider_takes_over",
        ),
    },
    // The first read after a gap renews the storage lease, however stale it is.
    Bug {
        name: "stale-read-renews",
        file: "membership/storage_lease.rs",
        sound: "is_member && asked >= self.trusted_from",
        broken: "is_member",
        caught_by: CaughtBy::Scenario(
            "storage::a_stale_read_just_after_a_challenge_has_succeeded_renews_no_lease",
        ),
    },
    // A challenge is published before the members' storage lease has ended.
    Bug {
        name: "hasty-challenge",
        file: "membership/storage_lease.rs",
        sound: "Duration::from_secs(12)",
        broken: "Duration::from_secs(5)",
        caught_by: CaughtBy::Scenario(
            "storage::members_that_are_cut_off_stop_before_an_outsider_takes_over",
        ),
    },
    // A free lock counts as proof of death.
    Bug {
        name: "free-lock-is-death",
        file: "membership/outsider.rs",
        sound: "survey.dead.contains(node)",
        broken: "!survey.snapshot.running.contains(node)",
        caught_by: CaughtBy::Scenario(
            "storage::members_that_are_cut_off_stop_before_an_outsider_takes_over",
        ),
    },
    // A node challenges a generation that does not expect it to.
    Bug {
        name: "unexpected-challenge",
        file: "membership/outsider.rs",
        sound: "previous == listed.get(&me.node)",
        broken: "true",
        caught_by: CaughtBy::Scenario(
            "storage::a_node_that_a_stalled_publisher_has_added_does_not_challenge",
        ),
    },
    // A node starts a cluster before it could hear that its map is a copy.
    Bug {
        name: "start-unheard",
        file: "membership/outsider.rs",
        sound: "now >= first_seen + START_TIMEOUT",
        broken: "now + START_TIMEOUT >= first_seen",
        caught_by: CaughtBy::Scenario(
            "identity::a_node_with_another_map_never_serves_beside_members",
        ),
    },
    // The old DMASTER keeps no shadow copy of its own clients' pieces.
    Bug {
        name: "handover-drops-pieces",
        file: "owner/handover.rs",
        sound: "|piece| piece.owner.node() == cx.cluster.me.node",
        broken: "|_| false",
        caught_by: CaughtBy::Seeds(100),
    },
    Bug {
        name: "locked-record-migrates",
        file: "owner/handover.rs",
        sound: "&& header.guard.is_free(cx.now)",
        broken: "&& !matches!(header.guard, ltdb::Guard::Lent(_))",
        caught_by: CaughtBy::Seeds(100),
    },
    // A value that was stored on another node does not enter the shadow copy.
    Bug {
        name: "store-not-shadowed",
        file: "origin/routing.rs",
        sound: "shadow::merge(cx, &borrowed, src, Image { rsn, base: rsn, value, pieces: &[] });",
        broken: "",
        caught_by: CaughtBy::Seeds(1000),
    },
    // A remove leaves its piece in the shadow copy.
    Bug {
        name: "remove-keeps-shadow",
        file: "origin/routing.rs",
        sound: "cx.store.cut(&borrowed, header, &places);",
        broken: "",
        caught_by: CaughtBy::Seeds(100),
    },
    // A recovery keeps other nodes' pieces in a copy.
    Bug {
        name: "copy-keeps-foreign-pieces",
        file: "recovery/rebuild.rs",
        sound: " && (header.dmaster == self.vnn || node == self.node)",
        broken: "",
        caught_by: CaughtBy::Seeds(100),
    },
    // The first step of a collection leaves the older copies.
    Bug {
        name: "forget-keeps-copies",
        file: "collector.rs",
        sound: "=> forget(cx, &key, tombstone.about),",
        broken: "=> {}",
        caught_by: CaughtBy::Seeds(100),
    },
    // A node agrees to a collection while an old answer is on its way there.
    Bug {
        name: "forget-while-busy",
        file: "collector.rs",
        sound: "if origin.is_busy_with(&key) =>",
        broken: "if false =>",
        caught_by: CaughtBy::Scenario(
            "records::an_answer_that_arrives_after_its_record_was_deleted_leaves_no_copy_behind",
        ),
    },
    // A new record may start at an RSN below that of a collected one.
    Bug {
        name: "floor-not-raised",
        file: "collector.rs",
        sound: "self.floor.take()",
        broken: "None",
        caught_by: CaughtBy::Seeds(100),
    },
    // A read copy that no client has used outlives its revocation.
    Bug {
        name: "unread-copy-survives",
        file: "owner/read_copies.rs",
        sound: "!header.flags.has(Flags::READ_COPY)",
        broken: "!header.flags.has(Flags::READ_COPY) || header.flags.has(Flags::UNREAD)",
        caught_by: CaughtBy::Seeds(100),
    },
    // The first read copy that comes back ends the loan of all.
    Bug {
        name: "first-return-counts-for-all",
        file: "check_in.rs",
        sound: "holders.without(holder).is_empty()",
        broken: "true",
        caught_by: CaughtBy::Seeds(100),
    },
    Bug {
        name: "read-copy-survives-recovery",
        file: "recovery/rebuild.rs",
        sound: "} else {\n                0\n",
        broken: "} else { old.flags.0 & Flags::READ_COPY.0",
        caught_by: CaughtBy::Seeds(100),
    },
    Bug {
        name: "newest-waiter-first",
        file: "owner/waiters.rs",
        sound: "self.first_of(group, 0).map(",
        broken: "self.by_cause.iter().rfind(|it| it.0 == cause).map(|it| it.1).map(",
        caught_by: CaughtBy::Seeds(100),
    },
    // A new request is served before older ones that the budget has put off.
    Bug {
        name: "newcomer-passes-woken",
        file: "owner/mod.rs",
        sound: "if request.competes() &&",
        broken: "if false &&",
        caught_by: CaughtBy::Scenario(
            "load::a_new_request_does_not_pass_a_waiter_whose_turn_is_put_off",
        ),
    },
    // A recovery takes a lost node's pieces out of a record, and leaves its RSN.
    Bug {
        name: "same-rsn-without-pieces",
        file: "recovery/rebuild.rs",
        sound: "header.rsn = header.rsn.next();",
        broken: "",
        caught_by: CaughtBy::Seeds(100),
    },
    // A record that has rolled back gets an RSN that its lost owner may have given out.
    Bug {
        name: "rollback-reuses-rsn",
        file: "recovery/rebuild.rs",
        sound: "header.rsn.next().max(floor)",
        broken: "header.rsn.next()",
        caught_by: CaughtBy::Seeds(100),
    },
    // A batch release leaves its pieces in the shadow copy.
    Bug {
        name: "batch-keeps-shadow",
        file: "origin/shadow.rs",
        sound: "Some(batch_release::places(copy, packed)).filter(|places| !places.is_empty())",
        broken: "Some(Vec::new())",
        caught_by: CaughtBy::Seeds(100),
    },
    // Any traffic to a member counts as progress of the recovery.
    Bug {
        name: "traffic-hides-stall",
        file: "recovery/attempt.rs",
        sound: ".min(self.sent_until[node.index()])",
        broken: "",
        caught_by: CaughtBy::Scenario(
            "recovery::traffic_that_is_no_part_of_a_recovery_does_not_hide_its_stall",
        ),
    },
    // An append that is in doubt is sent again without looking for its piece.
    Bug {
        name: "append-repeated",
        file: "origin/resend.rs",
        sound: " || matches!(call.op, Op::Append { .. })",
        broken: "",
        caught_by: CaughtBy::Scenario(
            "recovery::an_append_whose_answer_is_lost_with_its_node_finds_its_piece_where_the_record_went",
        ),
    },
    // A store that is in doubt is sent again though the record was replaced since.
    Bug {
        name: "store-repeated",
        file: "origin/resend.rs",
        sound: "|&base| base <= call.route.known",
        broken: "|_| true",
        caught_by: CaughtBy::Scenario(
            "recovery::a_store_whose_answer_is_lost_with_its_node_is_not_repeated_over_a_later_one",
        ),
    },
    // A member votes for a creation, and still lets clients attach the name as temporary.
    Bug {
        name: "vote-reserves-nothing",
        file: "catalog/mod.rs",
        sound: "self.persistent.is_taken(DbId::of(&name), now)",
        broken: "self.persistent.contains(DbId::of(&name))",
        caught_by: CaughtBy::Scenario(
            "catalog::an_attach_at_each_step_of_a_creation_either_defeats_it_or_finds_the_name_persistent",
        ),
    },
    // A newcomer keeps a name that it has attached as temporary, though it is persistent.
    Bug {
        name: "newcomer-keeps-temporary",
        file: "catalog/mod.rs",
        sound: "self.emit(Effect::NameBecamePersistent(name));",
        broken: "",
        caught_by: CaughtBy::Seeds(100),
    },
    // A recovery does not tell newcomers the names of temporary databases.
    Bug {
        name: "names-not-resent",
        file: "catalog/mod.rs",
        sound: "in self.temporary.listed.clone() {",
        broken: "in BTreeSet::<String>::new() {",
        caught_by: CaughtBy::Seeds(100),
    },
];
